"""Comparing the pulses that the receivers saw with an atlas: every place, alpha and distance.

For each of those, the time of transit, the release time and the amount follow in closed form.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.estimation.prepare.features import HALF, Features
from mcident.estimation.search.atlas import LEVEL_RATIO, MIXED_ALPHA, Atlas, Outlines
from mcident.experiment.experiment import Experiment
from mcident.experiment.receiver import Receiver
from mcident.experiment.release import Release

Range = tuple[float, float]

_ALPHAS = MIXED_ALPHA / LEVEL_RATIO ** np.arange(1, 17)  # a descent goes on from the last, 5e-4
_ALPHA_STEP = math.log(LEVEL_RATIO)
_DISTANCES = (1.0, 2000.0)  # in radii of the tube
_DISTANCE_STEP = 0.3  # e-folds
_OUTLINE_ERROR = 0.3  # of a height or a width: the grids' steps, and the atlas' own error
_SEEN = 5.0  # deviations of the noise, from which on a pulse has a time and a width
_OUTLIER = 9.0  # a receiver's cost grows only slowly beyond this, as it may see another source
_FAINT = 0.003  # of the highest pulse, that the atlas may miss altogether
_APART = 0.2  # radii of the tube, between places that are worth a descent each


@dataclass(frozen=True)
class Sighting:
    """The pulse at one receiver without its sensor, in seconds and in the unit of its signal.

    `height` is 0 if it saw none, and None if its gain is not known.
    """

    index: int
    z: float
    is_flux: bool
    height: float | None
    floor: float
    centre: float
    width: float
    error: float  # of the centre and the width; infinite if it saw nothing


def sighting(
    index: int, receiver: Receiver, release: Release, seen: Features, gain_free: bool
) -> Sighting:
    pulse = seen.outline
    centre = pulse.onset + pulse.width / 2
    # The first pulse of a train is measured low on its flanks.
    width = pulse.width * math.sqrt(math.log(HALF) / math.log(pulse.share))
    delay = (
        receiver.delay + receiver.lag + release.duration / 2 + release.pulses()[0][0] - release.time
    )
    blur = receiver.lag**2 + receiver.smoothing**2 + release.duration**2
    own_width = math.sqrt(max(width**2 - blur, (width / 3) ** 2))
    gain = abs(receiver.gain) or 1.0
    clear = seen.clarity > _SEEN
    height = pulse.height / gain * width / own_width if clear else 0.0
    return Sighting(
        index=index,
        z=receiver.z or 0.0,
        is_flux=receiver.is_flux,
        height=None if gain_free else height,
        floor=_SEEN / 2 * seen.noise / gain,
        centre=centre - delay,
        width=own_width,
        error=width * math.hypot(_OUTLINE_ERROR, 3 / seen.clarity) if clear else math.inf,
    )


class Match(NamedTuple):
    """`values` holds "D", "v0", and the release's "r", "phi", "z", "time" and "amount", in SI."""

    cost: float
    alpha: float
    place: complex  # in radii of the tube
    values: dict[str, float]


def _outside(values: Array, allowed: Range, step: float) -> Array:
    """The cost of lying outside a range, where the grid has this step in the logarithm."""
    return np.asarray((np.log(values / np.clip(values, *allowed)) / step) ** 2)


class Matcher:
    """`ranges` holds what is allowed for each of a match's values but "r" and "phi"."""

    def __init__(
        self,
        atlas: Atlas,
        experiment: Experiment,
        sightings: Sequence[Sighting],
        ranges: Mapping[str, Range],
    ) -> None:
        self._atlas = atlas
        self._channel = experiment.channel
        self._sightings = sightings
        self._clear = [one for one in sightings if one.error < math.inf]
        self._ranges = ranges
        self._nearest = min(one.z for one in self._clear or sightings)
        self._places = (atlas.radii[:, None] * np.exp(1j * atlas.angles)).ravel()
        self._length = experiment.release.z_width or 0.0
        self._floor = _FAINT * max(one.height or 0.0 for one in sightings)

    def _distances(self) -> Array:
        """To the nearest receiver that saw a pulse."""
        allowed = self._nearest - np.array(self._ranges["z"][::-1])
        usual = np.clip(self._channel.radius * np.array(_DISTANCES), *allowed)
        if usual[0] <= 0:
            return np.zeros(0)
        count = 1 + math.ceil(math.log(usual[1] / usual[0]) / _DISTANCE_STEP)
        return np.geomspace(usual[0], usual[1], count)

    def _alphas(self, distances: Array) -> Array:
        channel = self._channel
        per_D = distances[[0, -1]] / (np.array(self._ranges["v0"][::-1]) * channel.mean_ratio)
        low, high = np.clip(per_D * self._ranges["D"] / channel.radius**2, _ALPHAS[-1], _ALPHAS[0])
        margin = math.exp(_ALPHA_STEP)
        return np.asarray(_ALPHAS[(low / margin < _ALPHAS) & (high * margin > _ALPHAS)])

    def _worth_trying(self, alpha: float, distance: float) -> Array:
        """The places that the clearest receiver sees, thinned out as the plume gets wider."""
        stride = int(np.clip(25 * math.sqrt(alpha), 1, 6))  # half the plume's deviation
        grid = np.arange(len(self._places)).reshape(len(self._atlas.radii), -1)
        places = grid[::stride, ::stride].ravel()
        clearest = min(self._clear, key=lambda one: one.error / one.width)
        at = np.array([alpha]), np.array([distance])
        height = self._atlas.outlines(clearest.index, *at, self._length, places).height[0]
        return np.asarray(places[height >= _FAINT * height.max()])

    def _timing(self, models: Mapping[int, Outlines]) -> tuple[Array, Array]:
        """The time of transit and the release time, by weighted least squares."""
        weights = np.array([one.error**-2 for one in self._clear])
        centres = np.array([one.centre for one in self._clear])
        widths = np.array([one.width for one in self._clear])
        c = np.array([models[one.index].centre for one in self._clear])
        w = np.array([models[one.index].width for one in self._clear])
        squares = np.tensordot(weights, c**2 + w**2, 1)
        mixed = np.tensordot(weights, c, 1)
        pull = np.tensordot(weights * centres, c, 1) + np.tensordot(weights * widths, w, 1)
        time = (weights @ centres * squares - mixed * pull) / (weights.sum() * squares - mixed**2)
        time = np.clip(time, *self._ranges["time"])
        return np.maximum((pull - time * mixed) / squares, 1e-3 * widths.min()), time

    def _amount(self, heights: Mapping[int, Array]) -> Array:
        known = [one for one in self._clear if one.height]
        logs = [np.log((one.height or 0.0) / heights[one.index]) for one in known]
        # The highest pulse is the surest guide.
        mean = np.average(logs, 0, [one.height or 0.0 for one in known]) if known else np.zeros(1)
        return np.asarray(np.clip(np.exp(mean), *self._ranges["amount"]))

    def _costs(
        self, alpha: float, distances: Array, places: Array
    ) -> tuple[Array, dict[str, Array]]:
        """Return the cost and the values of each match, all of shape (distances, places)."""
        models = {}
        for one in self._sightings:
            # One that lies upstream sees nothing, like one that is very near.
            ratios = np.maximum(1 + (one.z - self._nearest) / distances, 1 / 3)
            found = self._atlas.outlines(
                one.index, alpha * ratios, distances * ratios, self._length, places
            )
            ratio = ratios[:, None]
            models[one.index] = Outlines(found.height, ratio * found.centre, ratio * found.width)
        transit, time = self._timing(models)
        heights = {
            one.index: models[one.index].height / (transit if one.is_flux else 1.0)
            for one in self._sightings
        }
        amount = self._amount(heights)
        distance = distances[:, None]
        v0 = distance / transit
        D = alpha * v0 * self._channel.mean_ratio * self._channel.radius**2 / distance
        total = _outside(v0, self._ranges["v0"], _DISTANCE_STEP) + _outside(
            D, self._ranges["D"], _ALPHA_STEP
        )
        for one in self._sightings:
            model = models[one.index]
            cost = ((time + transit * model.centre - one.centre) / one.error) ** 2
            cost += (np.log(transit * model.width / one.width) * one.width / one.error) ** 2
            if one.height is not None:
                floor = max(one.floor, self._floor)
                excess = (amount * heights[one.index] + floor) / (one.height + floor)
                cost += (np.log(excess) / _OUTLINE_ERROR) ** 2
            total += _OUTLIER * np.log1p(cost / _OUTLIER)
        z = self._nearest - np.clip(v0, *self._ranges["v0"]) * transit
        values = {"D": D, "v0": v0, "z": z, "time": time, "amount": amount + 0 * z}
        return total, values

    def _at_alpha(self, alpha: float, distances: Array) -> list[Match]:
        """The best match, and the best ones from elsewhere in the cross-section."""
        places = self._worth_trying(alpha, distances[-1])
        table, found = self._costs(alpha, distances, places)
        costs = table.min(axis=0)
        matches: list[Match] = []
        while len(matches) < 3 and np.isfinite(costs).any():
            k = int(costs.argmin())
            place = self._places[places[k]]
            best_distance = table[:, k].argmin()
            values = {key: float(value[best_distance, k]) for key, value in found.items()}
            values |= {"r": abs(place) * self._channel.radius, "phi": float(np.angle(place))}
            matches.append(Match(float(costs[k]), alpha, place, values))
            costs = np.where(np.abs(self._places[places] - place) < _APART, np.inf, costs)
        return matches

    def matches(self) -> list[Match]:
        """The best ones, of which none is near a better one. Empty if no receiver saw a pulse."""
        distances = self._distances()
        if not self._clear or not len(distances):
            return []
        found = (
            m for alpha in self._alphas(distances) for m in self._at_alpha(float(alpha), distances)
        )
        kept: list[Match] = []
        for match in sorted(found, key=lambda match: match.cost):
            if not any(_is_near(match, better) for better in kept):
                kept.append(match)
        return kept


def _is_near(one: Match, other: Match) -> bool:
    """Whether a descent from one would find what a descent from the other does."""
    return (
        abs(one.place - other.place) < _APART
        and abs(math.log(one.alpha / other.alpha)) < 2.5 * _ALPHA_STEP
    )
