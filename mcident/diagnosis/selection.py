"""Choosing which additions to fit. A score test predicts each one's gain far faster than a fit."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from mcident._types import Progress
from mcident.diagnosis import ranking
from mcident.diagnosis.attempts import Attempt
from mcident.diagnosis.cause import Addition
from mcident.diagnosis.causes import CAUSES
from mcident.errors import ComputationError, InputError

# Once one cause explains most of the misfit, another is fitted only if it promises this share of
# that one's gain.
_RIVAL = 0.25
# A second cause is fitted only if it is among this many that promise most, and promises at least
# this share of the best one's gain.
_SECOND_CAUSES = 3
_PROMISING = 0.5
_USUAL_MISFIT = 0.01  # share of the signal, to within which few real rigs are known


class Proposal(NamedTuple):
    """An addition, and the fall in chi-square that it promises."""

    gain: float
    addition: Addition


def _is_explained(attempts: Sequence[Attempt]) -> bool:
    """Return whether any of these attempts is plausible."""
    return any(ranking.plausible([attempt.standing for attempt in attempts]))


def _is_mostly_explained(attempts: Sequence[Attempt]) -> bool:
    """Return whether one is plausible, or misses by under half as much as the first one does."""
    best = min(attempt.standing for attempt in attempts)
    return _is_explained(attempts) or best.misfit < attempts[0].standing.misfit / 2


class Selection:
    """Fits an experiment as it is written, and with each cause that may explain its misfit.

    Attributes
    ----------
    attempts : list of Attempt
        The fits that were made. The first is that of the experiment as written.
    tried : set of str
        The codes of the causes on which the data have been heard, by a fit or by a score test.
    """

    def __init__(self, written: Attempt, data: Any, progress: Progress | None) -> None:
        self._data = data
        self._progress = progress or (lambda done, total: None)
        self.attempts = [written]
        self.tried = set(CAUSES)
        if written.standing.passed:
            return
        self.tried = {code for code, cause in CAUSES.items() if cause.applies(written)}
        self._try_single_causes(written)
        best = min(self.attempts, key=lambda attempt: attempt.score)
        if best.added and not _is_explained(self.attempts):
            self._try_second_causes(best)

    def _proposals(self, base: Attempt, additions: Iterable[Addition]) -> list[Proposal]:
        """Return those that the model can hold, the most promising first."""
        proposals = []
        for addition in additions:
            with suppress(ComputationError, InputError):
                proposals.append(Proposal(base.promise(addition, self._data), addition))
        return sorted(proposals, key=lambda proposal: -proposal.gain)

    def _fit(self, base: Attempt, addition: Addition) -> None:
        with suppress(ComputationError, InputError):  # then the cause has not been tried
            self.attempts.append(base.extended(addition, self._data))
            self.tried.add(addition.cause.code)

    def _try_single_causes(self, written: Attempt) -> None:
        additions = _additions(written)
        self.tried -= {addition.cause.code for addition in additions}
        proposals = self._proposals(written, additions)
        to_match = 0.0  # the gain of the first cause that explains most of the misfit
        for done, (gain, addition) in enumerate(proposals, 1):
            # A score test looks only near the fit, so it says nothing if that has gone astray.
            if gain >= _RIVAL * to_match or written.is_astray:
                self._fit(written, addition)
            else:
                self.tried.add(addition.cause.code)
            if not to_match and _is_mostly_explained(self.attempts):
                to_match = min(gain, written.excess())
            self._progress(done, len(proposals))

    def _try_second_causes(self, base: Attempt) -> None:
        best = self._proposals(base, _additions(base))[:_SECOND_CAUSES]
        needed = _PROMISING * max((gain for gain, _ in best), default=0.0)
        if base.standing.misfit < _USUAL_MISFIT:  # only a full explanation would then be news
            needed = max(needed, base.excess(times_the_noise=2.0))
        chosen = [addition for gain, addition in best if gain >= needed]
        for done, addition in enumerate(chosen, 1):
            self._fit(base, addition)
            self._progress(done, len(chosen))


def _additions(base: Attempt) -> list[Addition]:
    causes = (cause for cause in CAUSES.values() if cause.applies(base))
    return [addition for cause in causes for addition in cause.additions(base)]
