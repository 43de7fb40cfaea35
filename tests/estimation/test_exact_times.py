"""Injections that came a little off their stated times."""

from support import capillary, noisy

import mcident


def test_a_misfit_of_exactly_timed_injections_asks_for_their_uncertainty():
    stated = capillary(["D", "v0"], release={"times": [0.0, 100.0]})
    late = capillary(release={"times": [0.0, 102.0]})
    messages = {w.code: w.message for w in mcident.fit(stated, noisy(late, 0.002)).warnings}
    assert "release.times are taken as exact" in messages["model-mismatch"]
