"""Dimensionless links for tests of the solver's pieces, and an independent solution of them."""

import numpy as np
from scipy import linalg

from mcident.channel.physics.across import Disc
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.link import Link
from mcident.channel.physics.path import Path

SMOOTH = AxialProfile(1.0, 0.4, True)
WINDOW = AxialProfile(3.0, 0.5, False)
WHOLE_DISC = Disc()


def link(peclet=20.0, source=WHOLE_DISC, probe=WHOLE_DISC, start=SMOOTH, end=WINDOW, **more):
    fields = {"plug": False, "length": None, "angle": 0.0, **more}
    return Link(peclet=peclet, source=source, probe=probe, start=start, end=end, **fields)


def path(one, decay=0.0):
    """Return the path whose seconds and signal are the link's own time and response."""
    return Path(one, radius=1.0, D=1.0, size=1.0, decay=decay)


def samples(profile, count=200):
    """Return positions along an axial profile, and their weights, by the midpoint rule."""
    x = (np.arange(count) + 0.5) / count - 0.5
    weights = np.cos(np.pi * x) ** 2 if profile.smooth else np.ones(count)
    return profile.z + profile.width * x, weights / weights.sum()


def rings(count):
    """Return the centres and areas of equally wide rings, and their finite-volume Laplacian."""
    edges = np.linspace(0, 1, count + 1)
    areas = np.diff(edges**2)
    differences = np.diff(np.eye(count), axis=0)
    laplacian = -(differences.T * (2 * edges[1:-1] * count)) @ differences / areas[:, None]
    return (edges[1:] + edges[:-1]) / 2, areas, laplacian


def by_finite_volumes(one, step, steps, count=24, period=16.0, waves=64):
    """Return the response of a section to a uniform release at multiples of the time `step`.

    It has finite volumes across the open tube, and a plain Fourier series along it.
    """
    centres, areas, laplacian = rings(count)
    speeds = one.peclet * (1 - centres**2 - 1 / (4 * count**2))  # the mean over each ring
    k = 2 * np.pi / period * np.arange(waves)
    diagonal = k[:, None] ** 2 + 1j * np.outer(k, speeds)
    propagators = linalg.expm(step * (laplacian - diagonal[:, :, None] * np.eye(count)))
    sent, seen = (np.exp(1j * np.outer(k, z)) @ w for z, w in map(samples, (one.start, one.end)))
    weights = np.where(k > 0, 2, 1) / period * seen * sent.conj()
    state = np.ones((waves, count, 1), complex)
    curve = []
    for _ in range(steps):
        state = propagators @ state
        curve.append((weights @ state[:, :, 0] @ areas).real)
    return np.array(curve)
