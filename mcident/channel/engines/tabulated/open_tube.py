"""The open tube's impulse response, summed from a table over its wave numbers."""

import numpy as np

from mcident._types import Array
from mcident.channel.engines.tabulated.tables import TableKey, released
from mcident.channel.numerics.series import taper
from mcident.channel.physics.across import Bump
from mcident.channel.physics.link import BY_PECLET, BY_PHI, BY_R, BY_Z, VALUE, Link


def _spread(p: Array, key: TableKey) -> Array | float:
    """exp(p² t), shape (waves, times). p² is quadratic in the index, so products build it."""
    if key.wall:
        return 1.0
    times = key.grid.times
    phase = np.empty((len(p), len(times)), complex)
    phase[0] = 1.0
    phase[1:] = np.exp(2j * p[0].real * p[1].imag * times)
    np.cumprod(phase, axis=0, out=phase)
    phase *= np.exp(np.maximum(np.outer((p * p).real, times), -300))
    return phase


def _weights(link: Link, key: TableKey) -> tuple[Array, Array, Array]:
    """Wave numbers, the weight of each in the series, and the weights' derivative by p."""
    p = key.q / link.peclet
    start, start_slope = link.start.transform(-p)
    end, end_slope = link.end.transform(-p)
    shift = np.exp(p * link.span) * (key.spacing / link.peclet / np.pi)
    weights = shift * start * end
    return p, weights, link.span * weights - shift * (start_slope * end + start * end_slope)


def _combine(link: Link, key: TableKey, weights: Array, slope: bool = False) -> Array:
    """Sum the table over orders, for weights (sums, orders); gives (sums, q, t)."""
    entries = released(key, link.source, slope)
    if key.orders == 0:
        return np.asarray(weights[:, :, None] * entries[0])
    sums = weights @ entries.reshape(len(entries), -1).view(float)
    return np.asarray(sums.view(complex).reshape(-1, *entries.shape[1:]))


def response(link: Link, key: TableKey, derivatives: bool = False) -> Array:
    """The response on the table's times, shape (times, 1), or (times, 5) with derivatives.

    The derivative by r needs a table that keeps every mode, and is zero otherwise.
    """
    times = key.grid.times
    p, weights, slope = _weights(link, key)
    roll = taper(key.waves)
    weights = weights * roll
    slope = slope * roll
    angular = np.array(link.angular_weights(key.orders, key.patch.fold))
    spread = _spread(p, key)
    terms = _combine(link, key, angular[: 2 if derivatives and key.orders else 1])
    terms *= spread
    if not derivatives:
        return np.asarray((weights @ terms[0]).real[:, None])
    value, by_p, by_spread, by_shift = (
        np.array([weights, p * slope, p * p * weights, p * weights]) @ terms[0]
    ).real
    result = np.zeros((len(times), 5))
    result[:, VALUE] = value
    result[:, BY_PECLET] = -value - by_p - 2 * times * by_spread
    result[:, BY_Z] = -by_shift
    if key.orders:
        result[:, BY_PHI] = (weights @ terms[1]).real
    if key.source is None and isinstance(link.source, Bump):
        result[:, BY_R] = (weights @ (_combine(link, key, angular[:1], True)[0] * spread)).real
    return result


def diagnose(link: Link, key: TableKey, fewer_orders: int) -> tuple[Array, Array, Array]:
    """The response, what its top waves add, and what its top orders add at the worst angle."""
    p, weights, _ = _weights(link, key)
    top = np.where(np.arange(key.orders + 1) > fewer_orders, 2.0 * key.patch.fold, 0.0)
    sums = [link.angular_weights(key.orders, key.patch.fold)[0], top]
    terms = _combine(link, key, np.array(sums[: 2 if key.orders else 1])) * _spread(p, key)
    curves = (weights * taper(key.waves) @ terms).real
    by_waves = curves[0] - (weights * taper(key.waves, 0.7) @ terms[0]).real
    return curves[0], by_waves, curves[1] if key.orders else np.zeros_like(by_waves)
