"""A plot in characters, for a first look in the terminal."""

import numpy as np

from mcident.experiment.recording import Recording

_WIDTH, _HEIGHT = 72, 9


def sketch(recording: Recording) -> str:
    """Of the first signal that has readings."""
    name, values = next((n, y) for n, y in recording.signals.items() if np.isfinite(y).any())
    time, values = recording.time[np.isfinite(values)], values[np.isfinite(values)]
    row, column = (
        ((x - x.min()) / (np.ptp(x) or 1.0) * (n - 1)).round().astype(int)
        for x, n in ((values, _HEIGHT), (time, _WIDTH))
    )
    canvas = np.full((_HEIGHT, _WIDTH), " ")
    canvas[row, column] = "*"
    lines = ["|" + "".join(line).rstrip() for line in canvas[::-1]]
    return "\n".join(
        [name, *lines, f"{time[0]:<{_WIDTH // 2}.4g}{time[-1]:>{_WIDTH // 2 - 1}.4g} s"]
    )
