"""Deciding which of the fitted explanations count. The rules need only a few numbers of each."""

from collections.abc import Sequence
from typing import NamedTuple

# A model whose Akaike criterion is worse than the best by this much has essentially no support.
SUPPORTED = 10.0
_CLOSE = 2**0.5  # the ratio of two misfits whose chi-squares differ by a factor of two


class Standing(NamedTuple):
    """How well one explanation fits."""

    score: float  # Akaike's criterion
    passed: bool  # whether its residuals pass their tests
    as_written: bool = False  # whether it is the user's experiment, with no cause added
    inflation: float = 1.0  # the factor by which correlated noise widens chance differences
    misfit: float = 0.0  # if it failed: the smooth residuals, as a share of the signal


def plausible(standings: Sequence[Standing]) -> list[bool]:
    """Mark the explanations that the data support. There are none if none passes the tests.

    The leader is the best one that passes. A rival that scores nearly as well is plausible even if
    it fails a test, because two fits that are so alike can differ in a test only by chance.
    """
    best_failed = min((one.score for one in standings if not one.passed), default=float("inf"))
    # One that passes while it fits clearly worse than one that fails is only hiding its misfit.
    honest = [
        one.passed and (one.as_written or one.score < best_failed + SUPPORTED) for one in standings
    ]
    if not any(honest):
        return honest
    leader = min(one for one, is_honest in zip(standings, honest, strict=True) if is_honest)
    return [
        one.score < leader.score + SUPPORTED * leader.inflation
        if is_honest
        else one.score < leader.score + SUPPORTED and not one.as_written
        for one, is_honest in zip(standings, honest, strict=True)
    ]


def closest(standings: Sequence[Standing]) -> list[bool]:
    """Mark the explanations that come closest, for data that none of them explains.

    Differences of score then measure misfit and not chance, so they can be huge. A rival counts if
    it misses by at most twice the chi-square of the best one.
    """
    best = min(standings)
    return [
        one.score < best.score + SUPPORTED or (not one.passed and one.misfit < _CLOSE * best.misfit)
        for one in standings
    ]
