"""Random valid experiments give a result or a clear refusal, and never another error."""

import pytest
from support import ROOT


@pytest.mark.parametrize("seed", range(106, 120))
def test_a_random_rig_gives_a_result_or_a_refusal(seed, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from random_rigs import drawn, outcomes

    # The slowest kinds are left to the longer run in benchmarks/.
    rig = drawn(seed, 0.3)
    verbs = ("fit", "track") if rig.channel.steady and rig.wall.inert and seed % 2 else ()
    found = {verb: outcome for _, verb, _, outcome in outcomes(seed, 0.3, verbs)}
    assert found["simulate"] == found.get("fit", "result") == "result"
