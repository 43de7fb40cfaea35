import os
import subprocess
import sys

import psutil
import pytest

WAITING_PARENT = """
import os, sys, mcident
print(*mcident.Workers(2).map(os.getpid, [()] * 4), flush=True)
sys.stdin.read()
"""


@pytest.mark.skipif(os.name != "posix", reason="only POSIX gives an orphan a new parent")
def test_workers_end_when_their_parent_is_killed():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WAITING_PARENT], **pipes) as parent:
        assert parent.stdout.readline()
        children = psutil.Process(parent.pid).children(recursive=True)
        parent.kill()
        try:
            parent.communicate(timeout=60)  # the pipe closes only when its last holder has ended
        except subprocess.TimeoutExpired:
            for child in children:
                child.kill()
            raise
    assert len(children) >= 2
