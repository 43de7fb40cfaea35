"""A command finishes its work although nobody reads its output."""

import os
import subprocess
import sys

from support import ROOT


def test_a_file_is_written_after_the_output_has_been_closed(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    network = ROOT / "docs/tutorials/vessels/one.toml"
    words = [sys.executable, "-m", "mcident", "inspect", network, "--out", tmp_path / "flows.csv"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "flows.csv").read_text().startswith("name,from,to,share,")
