"""Long jobs say how far they have come, also where standard error is a log."""

import queue
import re

from support import noisy, rig

import mcident
from mcident.cli import progress


def test_a_job_that_lasts_says_so_in_lines(monkeypatch):
    lines = queue.Queue()
    monkeypatch.setattr(progress, "_FIRST_WORD", 0.01)
    monkeypatch.setattr(progress, "tell", lines.put)
    with progress.shown_progress("fitting") as advance:
        assert re.fullmatch(r"fitting: \d+ s so far", lines.get(timeout=30))
        advance(1, 10**6)
        while "of about" not in (line := lines.get(timeout=30)):
            pass
    assert re.fullmatch(r"fitting: \d+ s so far, of about \d+ s", line)


def test_a_fit_reports_its_stages():
    truth = rig(free=["v0"])
    calls = []
    mcident.fit(truth, noisy(truth), progress=lambda *call: calls.append(call))
    assert calls == [(1, 3), (2, 3), (3, 3)]
