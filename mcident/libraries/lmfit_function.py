"""The function inside an lmfit model of the channel: the readings for given times and parameters.

Every way of using the model ends in this function, be it `Model.fit`, `lmfit.minimize` on
`model.eval`, or a model from `load_model`. So it is also the one place that can notice an optimiser
that is unfit for SI values. SciPy takes derivatives over an absolute step of 1.5e-8, which is a
hundred times a typical D, and then reports success at a wrong value.
"""

import inspect
import traceback
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident.channel.model import Model
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import kind_for, unit_of
from mcident.experiment.recording import checked_times, in_unit
from mcident.threads import single_threaded

# Values in these units can be as small as SciPy's step.
_SMALL_UNITS = ("m^2/s", "m^3", "m/s")
# The largest share of a value over which a difference is still a derivative to about 1%.
_LONGEST_STEP = 0.02


def _scipy_is_differencing() -> bool:
    """Return whether this call comes from SciPy's routine for finite differences."""
    frames = (frame for frame, _ in traceback.walk_stack(None))
    return any(frame.f_code.co_name == "approx_derivative" for frame in frames)


class ChannelFunction:
    """The readings as a function of `t` and of the parameters, in SI units.

    Parameters
    ----------
    experiment : Experiment
        The rig, which gives every value that is not an argument.
    names : mapping
        The name of each parameter in the experiment, keyed by its name in lmfit.
    """

    __name__ = "channel"

    def __init__(self, experiment: Experiment, names: Mapping[str, str]) -> None:
        self._experiment = experiment
        self._names = names
        # lmfit takes differences across changes of the solver's plan, so it must solve finely.
        self._solver = Model(max(experiment.solver.tolerance / 10, 1e-7), experiment.fit.free)
        self._latest: Mapping[str, float] = {}
        named = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(name, named) for name in ("t", *names)]
        )

    def _refuse_coarse_differences(self, values: Mapping[str, float]) -> None:
        if not _scipy_is_differencing():
            self._latest = values
            return
        for key, centre in self._latest.items():
            step = abs(values[key] - centre)
            if unit_of(self._names[key]) in _SMALL_UNITS and step > _LONGEST_STEP * abs(centre):
                raise InputError(
                    f"this method takes the derivative by {key} = {centre:.3g} over a step of "
                    f"{step:.3g}, so its result would be wrong; use method='leastsq', or the `fit` "
                    "of the model from mcident.lmfit_model, which scales the parameters"
                )

    def __call__(self, t: ArrayLike, **values: float) -> Array:
        """Return the readings, with shape (times,) or (times, receivers)."""
        self._refuse_coarse_differences(values)
        # An unbounded search may step to values that mean nothing. It gets the nearest that do.
        usable = {
            name: np.clip(values[key], *kind_for(name).defined) for key, name in self._names.items()
        }
        times, where = np.unique(in_unit(t, "s"), return_inverse=True)
        with single_threaded():
            solved = self._solver.solve(
                self._experiment.with_values(usable), checked_times(times, "t")
            )
        readings = solved.readings[where]
        return np.asarray(readings if readings.shape[-1] > 1 else readings[..., 0])
