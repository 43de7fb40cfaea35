"""What the checks of the pilots and of the locks have found, and the decodings that follow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.detection.joint.learner import Learner
from mcident.detection.joint.lock import pilots_show, settle_locks
from mcident.detection.joint.transmission import Transmission
from mcident.detection.reliability import LOST, PILOTS_NOT_FOUND, UNUSUAL, Decoded

_PILOTS_MISFIT = 2 * UNUSUAL  # misfit of the pilots above which they count as not found
_LOCK_IN_DOUBT = "it fits about as well when it is shifted by a symbol or two, or inverted"


def symbol_misfits(sent: Transmission, misfit: Array, first_bin: int) -> Array:
    """Return the mean misfit during the pilots and then each symbol, over the usual misfit.

    `misfit` holds a squared innovation for each bin from `first_bin` on, or NaN.
    """
    known = np.isfinite(misfit)
    onsets = sent.onsets()
    edges = np.concatenate([onsets[:1], sent.symbol_onsets(), onsets[-1:] + sent.bins_per_slot])
    edges = np.clip(edges - first_bin, 0, len(misfit)).astype(int)
    # The silence round a transmission is left out, since counts of 0 have no noise at all.
    during = misfit[edges[0] : edges[-1]][known[edges[0] : edges[-1]]]
    if not len(during):
        return np.zeros(sent.sender.length + 1)
    sums = np.diff(np.append(0.0, np.nancumsum(misfit))[edges])
    counts = np.diff(np.append(0, np.cumsum(known))[edges])
    usual = 2 * np.median(during) + 1e-300  # a squared normal has a median of about 1 / 2
    return np.asarray(sums / np.maximum(counts, 1) / usual)


class Checks:
    """Checks a `learner`'s senders. The results are keyed by their numbers, once there are any."""

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self.pilots_shown: dict[int, bool] = {}
        self.lock_doubts: dict[int, float] = {}

    def check_pilots(self) -> None:
        """Check the pilots of each sender for whom the window has just passed their end."""
        learner = self._learner
        for s, sent in enumerate(learner.transmissions):
            if s not in self.pilots_shown and learner.window.stop >= int(sent.pilots_end):
                self.pilots_shown[s] = pilots_show(learner, s)

    def check_locks(self, senders: Sequence[int]) -> None:
        """Move these senders to their likeliest locks, and note the doubt about each."""
        self.lock_doubts |= settle_locks(self._learner, senders)

    def decoded(self, s: int, misfit: Array, first_bin: int = 0) -> Decoded:
        """Return one sender's message with its faults. `misfit` is as for `symbol_misfits`."""
        sent = self._learner.transmissions[s]
        misfits = symbol_misfits(sent, misfit, first_bin)
        probabilities = self._learner.symbols.probabilities_of(s)
        decoded = Decoded(probabilities, misfits[1:], sent.drift, sent.delays.copy(), sent.strain)
        # The last few pilots of a sliding window are too few to be judged.
        misfitting = misfits[0] > _PILOTS_MISFIT and not first_bin
        if misfitting or not self.pilots_shown.get(s):
            return replace(decoded, faults=(PILOTS_NOT_FOUND,), guessed=1.0)
        doubt = self.lock_doubts.get(s, 0.0)
        return replace(decoded, faults=(_LOCK_IN_DOUBT,) if doubt > LOST else (), guessed=doubt)
