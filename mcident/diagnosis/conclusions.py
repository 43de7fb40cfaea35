"""What follows from the ranked explanations: one interval for D, and advice."""

import itertools
import math
from collections.abc import Iterator, Sequence

from mcident.diagnosis.causes import CAUSES
from mcident.diagnosis.result import Explanation
from mcident.estimation.result import Estimate
from mcident.experiment.parameters import KINDS

_NORMAL_95 = 1.96


def spanning_estimate(explanations: Sequence[Explanation]) -> Estimate:
    """Return the best explanation's D, with an interval that spans all those that count."""
    best = explanations[0].D or math.nan
    explained = explanations[0].plausible
    unit = KINDS["D"].unit
    intervals = [one.interval for one in explanations if one.plausible or one.closest]
    lows, highs = zip(*intervals, strict=True)
    low = None if None in lows else min(lows)
    high = None if None in highs else max(highs)
    if not (low and high and math.log(high / low) < KINDS["D"].useful):
        verdict = (
            "Under some plausible explanation the data do not tell D."
            if explained
            else "Nothing that was tried comes close enough to the data to tell D."
        )
        return Estimate(None, None, (low, high), unit, False, verdict, best)
    verdict = (
        "The interval spans every plausible explanation."
        if explained
        else "An effective value. The interval spans the closest explanations, and allows for "
        "their misfit."
    )
    stderr = max(high - best, best - low) / _NORMAL_95
    return Estimate(best, stderr, (low, high), unit, True, verdict, best)


def advice(explanations: Sequence[Explanation]) -> Iterator[str]:
    """Name the measurements that would separate the plausible causes, or say what to check."""
    plausible = [set(one.causes) for one in explanations if one.plausible]
    if not plausible:
        yield (
            "No cause that was tried explains the data down to their noise. A small misfit is "
            "usual in a precise recording. If it is large, check the geometry, the units and the "
            "release."
        )
        return
    disputed = set.union(*plausible) - set.intersection(*plausible)
    undecided = sorted(code for code in disputed if CAUSES[code].check)
    for one, other in itertools.combinations(undecided, 2):
        yield f"These data cannot tell '{one}' from '{other}'. {CAUSES[one].check}"
