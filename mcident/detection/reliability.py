"""Whether a decoding can be believed."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.detection.adaptive import Decoded
from mcident.errors import Notice

_LOST = 0.05  # from about this share of errors on, wrong decisions teach the decoder wrongly
_CLOCK = 0.02  # no transmitter's clock is off by more
_STRETCH = 24  # symbols


def doubts(decoded: Decoded, pilots: Array, error_rate: float) -> tuple[list[str], float]:
    """The reasons to distrust it, and the least share of errors that they imply."""
    reasons = []
    least = 0.0
    ones = np.clip(decoded.pilots, 1e-3, 1 - 1e-3)
    right = np.where(pilots[len(pilots) - len(ones) :], ones, 1 - ones)
    expected = -np.sum(ones * np.log(ones) + (1 - ones) * np.log(1 - ones))
    if -np.log(right).sum() > 2 * expected + 10:
        wrong = int(np.sum(right < 0.5))
        reasons.append(
            f"decoded like the other symbols, {wrong} of {len(ones)} pilots come out otherwise"
        )
        least = min(wrong / len(ones), 0.5)
    if error_rate > _LOST:
        reasons.append(
            f"about {error_rate:.0%} of the symbols are wrong by the decoder's own estimate"
        )
    if abs(decoded.drift) > _CLOCK:
        reasons.append(f"the symbols come {decoded.drift:+.1%} from release.symbol_interval")
    # A median, since one bubble loses no timing.
    lasting = ndimage.median_filter(decoded.misfit, _STRETCH, mode="mirror")[len(pilots) :]
    if len(lasting) and lasting.max() > 8:
        at = len(pilots) + int(np.argmax(lasting > 8))
        reasons.append(
            f"round symbol {at + 1} the signal is not what was learnt, so the timing may "
            "have slipped"
        )
    return reasons, least


def unreliable(reasons: Sequence[str]) -> Notice:
    return Notice(
        "unreliable",
        f"the signal or the timing is lost: {'; '.join(reasons)}. Check detect.pilots, "
        "release.symbol_interval and the column",
    )
