"""The observed pulses are matched to an atlas, on a grid of place, alpha and distance.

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
# An unknown distance is sought in this range, in radii of the tube.
_DISTANCES = (1.0, 2000.0)
# The grid of distances has this step in the logarithm.
_DISTANCE_STEP = 0.3
# The grids' steps and the atlas itself put a height or a width off by about this share.
_OUTLINE_ERROR = 0.3
# A pulse has a usable time and width from this signal-to-noise ratio on.
_SEEN = 5.0
# A receiver's cost grows only slowly beyond this (Cauchy loss), as it may see another source.
_OUTLIER = 9.0
# The atlas may altogether miss a pulse below this share of the highest one.
_FAINT = 0.003
# Places that are this many radii of the tube apart are worth a descent each.
_APART = 0.2
# Removing the sensor's blur narrows a pulse by at most this factor, as deconvolution is unsure.
_MAX_SHARPENING = 3
# Noise puts a centre or a width off by about this many widths over the signal-to-noise ratio.
_NOISE_ERROR = 3
# This times the root of alpha is half the plume's deviation, in steps of the grid of places.
_STRIDE = 25
# Even a wide plume is tried at places that are at most this many steps apart.
_MAX_STRIDE = 6
# Each alpha offers this many places, since a mirror image or another source may match as well.
_MATCHES_PER_ALPHA = 3
# A descent bridges this many steps of alpha, so that matches two levels apart count as one.
_NEAR_ALPHA = 2.5


@dataclass(frozen=True)
class Sighting:
    """A sighting is the pulse at one receiver, corrected for the sensor's gain, delay and blur.

    Times are in seconds, and heights in the unit of the signal.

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
    """Return what a receiver saw, as an ideal sensor would have after an instantaneous release."""
    pulse = seen.outline
    centre = pulse.onset + pulse.width / 2
    # The first pulse of a train is measured low on its flanks.
    width = pulse.width * math.sqrt(math.log(HALF) / math.log(pulse.share))
    delay = (
        receiver.delay + receiver.lag + release.duration / 2 + release.pulses()[0][0] - release.time
    )
    blur = receiver.lag**2 + receiver.smoothing**2 + release.duration**2
    own_width = math.sqrt(max(width**2 - blur, (width / _MAX_SHARPENING) ** 2))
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
        error=width * math.hypot(_OUTLINE_ERROR, _NOISE_ERROR / seen.clarity)
        if clear
        else math.inf,
    )


class Match(NamedTuple):
    """A match is one entry of the atlas, with the parameter values that fit it to the data.

    `values` holds "D", "v0", and the release's "r", "phi", "z", "time" and "amount", in SI units.
    """

    cost: float
    alpha: float
    place: complex  # in radii of the tube
    values: dict[str, float]


def _outside(values: Array, allowed: Range, step: float) -> Array:
    """Return the squared distance of each value from the allowed range, in steps of a log grid."""
    return np.asarray((np.log(values / np.clip(values, *allowed)) / step) ** 2)


class Matcher:
    """A matcher finds the entries of an atlas that best explain the sightings.

    `ranges` holds the allowed range of each of a match's values, except "r" and "phi".
    """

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
        """Return the grid of distances from the release to the nearest receiver with a pulse."""
        allowed = self._nearest - np.array(self._ranges["z"][::-1])
        usual = np.clip(self._channel.radius * np.array(_DISTANCES), *allowed)
        if usual[0] <= 0:
            return np.zeros(0)
        count = 1 + math.ceil(math.log(usual[1] / usual[0]) / _DISTANCE_STEP)
        return np.geomspace(usual[0], usual[1], count)

    def _alphas(self, distances: Array) -> Array:
        """Return the levels of alpha that the ranges of D and v0 allow at these distances."""
        channel = self._channel
        per_D = distances[[0, -1]] / (np.array(self._ranges["v0"][::-1]) * channel.mean_ratio)
        low, high = np.clip(per_D * self._ranges["D"] / channel.radius**2, _ALPHAS[-1], _ALPHAS[0])
        margin = math.exp(_ALPHA_STEP)
        return np.asarray(_ALPHAS[(low / margin < _ALPHAS) & (high * margin > _ALPHAS)])

    def _worth_trying(self, alpha: float, distance: float) -> Array:
        """Return the places that the clearest receiver sees, more sparsely for a wider plume."""
        stride = int(np.clip(_STRIDE * math.sqrt(alpha), 1, _MAX_STRIDE))
        grid = np.arange(len(self._places)).reshape(len(self._atlas.radii), -1)
        places = grid[::stride, ::stride].ravel()
        clearest = min(self._clear, key=lambda one: one.error / one.width)
        at = np.array([alpha]), np.array([distance])
        height = self._atlas.outlines(clearest.index, *at, self._length, places).height[0]
        return np.asarray(places[height >= _FAINT * height.max()])

    def _timing(self, models: Mapping[int, Outlines]) -> tuple[Array, Array]:
        """Return the transit time and the release time, by weighted least squares.

        The equations are centre = time + transit × model centre, and width = transit × model width.
        """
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
        """Return the weighted geometric mean of the ratios of seen to modelled heights."""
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
        """Return the best few matches at one alpha, each from another part of the section."""
        places = self._worth_trying(alpha, distances[-1])
        table, found = self._costs(alpha, distances, places)
        costs = table.min(axis=0)
        matches: list[Match] = []
        while len(matches) < _MATCHES_PER_ALPHA and np.isfinite(costs).any():
            k = int(costs.argmin())
            place = self._places[places[k]]
            best_distance = table[:, k].argmin()
            values = {key: float(value[best_distance, k]) for key, value in found.items()}
            values |= {"r": abs(place) * self._channel.radius, "phi": float(np.angle(place))}
            matches.append(Match(float(costs[k]), alpha, place, values))
            costs = np.where(np.abs(self._places[places] - place) < _APART, np.inf, costs)
        return matches

    def matches(self) -> list[Match]:
        """Return the matches in order of cost, without those that are near a better one.

        The list is empty if no receiver saw a pulse.
        """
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
    """Return whether descents from these two matches would find the same minimum."""
    return (
        abs(one.place - other.place) < _APART
        and abs(math.log(one.alpha / other.alpha)) < _NEAR_ALPHA * _ALPHA_STEP
    )
