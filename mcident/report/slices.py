"""The concentration in the y-z plane, as pictures and as an animation."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from mcident._types import Array
from mcident.channel.analysis.fields import concentration
from mcident.channel.physics.path import require_single_tube
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import in_unit
from mcident.experiment.settings import SolverSettings
from mcident.io.files import PathLike, replacing
from mcident.report.canvas import drawing_on, finished
from mcident.report.figures import panels, render, saved

_MAX_FRAMES = 400


def _plane(
    experiment: Experiment, times: Array, z_range: tuple[float, float] | None
) -> tuple[Array, Array, Array]:
    """Return y, z and the concentration of shape (times, y, z), to 3% of its peak."""
    require_single_tube(experiment)
    if len(times) > _MAX_FRAMES:
        raise InputError(f"the limit is {_MAX_FRAMES} pictures; ask for fewer times")
    places = [
        experiment.release.z or 0.0,
        *(experiment[f"{r.name}.z"] for r in experiment.receivers),
    ]
    reach = np.ptp(places) + experiment.width_of(experiment.release)
    length = experiment.channel.length
    low, high = z_range or (min(places) - reach / 2, max(places) + reach)
    z = np.linspace(max(low, 0) if length else low, min(high, length or np.inf), 240)
    y = experiment.channel.radius * np.linspace(-1, 1, 81)[:, None]
    solver = SolverSettings(
        tolerance=max(experiment.solver.tolerance, 0.03), modes=experiment.solver.modes
    )
    field = concentration(
        experiment.with_tables(solver=solver),
        times,
        np.abs(y),
        np.copysign(np.pi / 2, y),
        z,
    )
    return y[:, 0], z, field.values


def _draw(axes: Any, y: Array, z: Array, values: Array, time: float) -> None:
    extent = (z[0] * 1e3, z[-1] * 1e3, y[0] * 1e3, y[-1] * 1e3)
    axes.imshow(
        values,
        origin="lower",
        extent=extent,
        aspect="auto",
        vmin=0,
        cmap="magma",
        interpolation="bilinear",
    )
    axes.set_title(f"t = {time:.3g} s, peak {values.max():.2g} per m³", fontsize="medium")
    axes.set_ylabel("y (mm)")


def plot_slices(
    experiment: Experiment,
    times: ArrayLike,
    path: PathLike | None = None,
    *,
    z_range: tuple[float, float] | None = None,
    width: str | float | None = None,
    axes: Any = None,
) -> Figure:
    """Draw the concentration in a lengthwise cut through the tube, at several times.

    The cut holds the axis, and its coordinate y points to phi = 90 degrees. Each picture's colours
    are scaled to its own peak.

    Parameters
    ----------
    experiment : Experiment
        The rig, with all of its values.
    times : array_like
        At most 400 times, in seconds.
    path : str or path, optional
        A .png, .svg or .pdf file in which to save the figure.
    z_range : (float, float), optional
        The stretch of the tube to show, in metres; by default from before the release to beyond
        the receivers.
    width : str or float, optional
        A width for print, as for `plot`.
    axes : matplotlib.axes.Axes or a list of them, optional
        Your own axes to draw on, as for `plot`.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for each time.

    Raises
    ------
    InputError
        If a value is missing, there are too many times, or the file cannot be written.
    ComputationError
        If the concentration cannot be computed within the limit of work.

    Examples
    --------
    >>> figure = mcident.plot_slices(link, [1.0, 2.0], "cloud.png")
    """
    at = np.atleast_1d(in_unit(times, "s"))
    y, z, values = _plane(experiment, at, z_range)
    with drawing_on(width, axes):
        figure, rows = panels(len(at), size=(7, 2), sharex=True)
        for one, picture, time in zip(rows[:, 0], values, at, strict=True):
            _draw(one, y, z, picture, time)
        rows[-1, 0].set_xlabel("z (mm)")
        return saved(finished(figure), path)


def animate(
    experiment: Experiment,
    times: ArrayLike,
    path: PathLike,
    *,
    z_range: tuple[float, float] | None = None,
) -> None:
    """Write an animated GIF of the concentration in a lengthwise cut through the tube.

    Each frame is a picture as `plot_slices` draws it, and is shown for 0.1 s.

    Parameters
    ----------
    experiment : Experiment
        The rig, with all of its values.
    times : array_like
        At most 400 times, in seconds.
    path : str or path
        The GIF file to write.
    z_range : (float, float), optional
        The stretch of the tube to show, in metres; by default from before the release to beyond
        the receivers.

    Raises
    ------
    InputError
        If a value is missing, there are too many times, or the file cannot be written.
    ComputationError
        If the concentration cannot be computed within the limit of work.

    Examples
    --------
    >>> mcident.animate(link, [1.0, 2.0], "cloud.gif")
    """
    at = np.atleast_1d(in_unit(times, "s"))
    y, z, values = _plane(experiment, at, z_range)
    figure, [[axes]] = panels(1, size=(6, 2.2))
    frames = []
    for picture, time in zip(values, at, strict=True):
        axes.clear()
        _draw(axes, y, z, picture, time)
        axes.set_xlabel("z (mm)")
        render(figure, frame := io.BytesIO(), "png")
        figure.set_layout_engine("none")
        frames.append(Image.open(frame).convert("RGB"))
    with replacing(path) as file:
        frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=100, loop=0)
