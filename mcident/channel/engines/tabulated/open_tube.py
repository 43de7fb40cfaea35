"""The impulse response of an open tube, as a Fourier series over the waves of a table.

With the wave numbers p = q / Pe and the period L, the response at the time t is

    Re sum_p (2 / L) exp(p span) S(-p) E(-p) exp(p² t) sum_n a_n table[n, p, t].

S and E are the transforms of the axial profiles of the release and the receiver, and a_n is the
weight of the angular order n at the angle between them.
"""

import numpy as np

from mcident._types import Array
from mcident.channel.engines.tabulated.tables import TableKey, released
from mcident.channel.numerics.series import COARSER_TAPER, Truncated, taper
from mcident.channel.physics.across import Bump
from mcident.channel.physics.link import BY_PECLET, BY_PHI, BY_R, BY_Z, COLUMNS, VALUE, Link

_LEAST_EXPONENT = -300  # smaller ones would lead to subnormal numbers, which are slow


def _axial_diffusion(p: Array, key: TableKey) -> Array | float:
    """Return exp(p² t), shape (waves, times), or 1 if the table already holds that factor."""
    if key.wall:
        return 1.0
    times = key.grid.times
    # Im p² grows in equal steps, so a running product replaces most complex exponentials.
    factors = np.empty((len(p), len(times)), complex)
    factors[0] = 1.0
    factors[1:] = np.exp(2j * p[0].real * p[1].imag * times)
    np.multiply.accumulate(factors, out=factors)
    exponents = (p * p).real[:, None] * times
    factors *= np.exp(np.maximum(exponents, _LEAST_EXPONENT, out=exponents), out=exponents)
    return factors


def _travel(link: Link, key: TableKey, p: Array) -> Array:
    """Return (2 / L) exp(p span) for each wave."""
    return np.asarray(np.exp(p * link.span) * (key.spacing / link.peclet / np.pi))


def _weights(link: Link, key: TableKey, p: Array) -> Array:
    """Return the weight of each wave in the series, before the taper."""
    weights = _travel(link, key, p)
    for profile in (link.start, link.end):
        if profile.width:
            weights *= profile.exponential_mean(-p)
    return weights


def _terms(link: Link, key: TableKey, angular: Array, slope: bool = False) -> Array:
    """Sum the table over its orders, with each row of the weights `angular` (sums, orders + 1).

    The result has the shape (sums, waves, times). With `slope`, it is the derivative by r.
    """
    entries = released(key, link.source, slope)
    sums = angular @ entries.reshape(len(entries), -1).view(float)
    return np.asarray(sums.view(complex).reshape(-1, *entries.shape[1:]))


def response(link: Link, key: TableKey, derivatives: bool = False) -> Array:
    """Return the response at the table's times, shape (times, 1).

    With `derivatives` it has the columns that `physics.link` names. The derivative by r needs a
    table that keeps every mode, and is zero otherwise.
    """
    if derivatives:
        return _with_derivatives(link, key)
    p = key.q / link.peclet
    weights = _weights(link, key, p)
    if key.orders or key.patch.fold > 1:
        terms = _terms(link, key, link.angular_weights(key.orders, key.patch.fold)[0][None])[0]
    else:  # the only order has the weight 1
        terms = released(key, link.source)[0]
    curve = (weights * taper(key.waves)) @ (terms * _axial_diffusion(p, key))
    return np.asarray(curve.real[:, None])


def _with_derivatives(link: Link, key: TableKey) -> Array:
    """Return the response and its derivatives, which are those of the series term by term."""
    times = key.grid.times
    p = key.q / link.peclet
    start, start_slope = link.start.transform(-p)
    end, end_slope = link.end.transform(-p)
    travel = _travel(link, key, p) * taper(key.waves)
    weights = travel * start * end
    weights_by_p = link.span * weights - travel * (start_slope * end + start * end_slope)
    angular = np.array(link.angular_weights(key.orders, key.patch.fold))
    diffusion = _axial_diffusion(p, key)
    terms = _terms(link, key, angular if key.orders else angular[:1])
    terms *= diffusion
    sums = np.array([weights, p * weights_by_p, p * p * weights, p * weights]) @ terms[0]
    value, by_log_p, curvature, gradient = sums.real

    result = np.zeros((len(times), COLUMNS))
    result[:, VALUE] = value
    # Both 1 / L and p go with 1 / Pe, and p acts through the weights and through exp(p² t).
    result[:, BY_PECLET] = -value - by_log_p - 2 * times * curvature
    result[:, BY_Z] = -gradient
    if key.orders:
        result[:, BY_PHI] = (weights @ terms[1]).real
    if key.source is None and isinstance(link.source, Bump):
        terms_by_r = _terms(link, key, angular[:1], slope=True)[0]
        result[:, BY_R] = (weights @ (terms_by_r * diffusion)).real
    return result


def diagnose(link: Link, key: TableKey, fewer_orders: int) -> Truncated:
    """Return the response with the contributions from which its truncation error is estimated.

    Those of the orders above `fewer_orders` are taken at the angle 0, where none of them cancel.
    """
    p = key.q / link.peclet
    weights = _weights(link, key, p)
    angular = [link.angular_weights(key.orders, key.patch.fold)[0]]
    if key.orders:
        angular.append(np.where(np.arange(key.orders + 1) > fewer_orders, 2.0 * key.patch.fold, 0))
    terms = _terms(link, key, np.array(angular))
    terms *= _axial_diffusion(p, key)
    curves = (weights * taper(key.waves) @ terms).real
    coarser = (weights * taper(key.waves, COARSER_TAPER) @ terms[0]).real
    top_orders = curves[1] if key.orders else np.zeros_like(coarser)
    return Truncated(curves[0], curves[0] - coarser, top_orders)
