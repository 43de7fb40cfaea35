"""Three closed forms on which molecular communication relies, as derived in docs/validation.md.

Each function returns mcident's error, so that running this file prints the figures of that page.
"""

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import GAP, PROBE, SECTION, UNIFORM, V0, R, curve, miss, rig

import mcident

AMOUNT = UNIFORM["amount"]
IDEAL_POINT = {"shape": "point", "r": 6e-5, "phi": 0.5, "z": UNIFORM["z"], "amount": AMOUNT}
NEAR, FAR = GAP - SECTION["length"] / 2, GAP + SECTION["length"] / 2  # the section's two faces
TIMES = np.arange(1.0, 12.0, 0.25)


def flow_dominant_error():
    """Without diffusion, the particles of each slice are spread evenly over the next v0 t."""
    width = UNIFORM["z_width"]
    start = np.linspace(-width / 2, width / 2, 2001)
    raised_cosine = np.cos(np.pi * start / width) ** 2
    reach = V0 * TIMES[:, None]
    share_inside = (np.clip(start + reach, NEAR, FAR) - NEAR) / reach
    exact = AMOUNT * np.average(share_inside, axis=1, weights=raised_cosine)
    return miss(curve(rig(1e-7, solver={"tolerance": 1e-5}), TIMES), exact)


def robin_roots(order, biot, largest=40.0):
    """Return the roots of x J'(x) + biot J(x), for the Bessel function J of this order."""

    def wall_condition(x):
        return x * special.jvp(order, x) + biot * special.jv(order, x)

    grid = np.arange(order + 0.01, largest, 0.5)
    changes = np.flatnonzero(np.diff(np.sign(wall_condition(grid))))
    return np.array([optimize.brentq(wall_condition, grid[i], grid[i + 1]) for i in changes])


def reactive_wall_error(biot):
    """In plug flow the concentration is a moving Gaussian in z times a Bessel series across."""
    D, decay = 1e-9, 0.1
    across = np.zeros_like(TIMES)
    for order in range(16):
        roots = robin_roots(order, biot)
        norm = np.pi * R**2 * (1 + (biot**2 - order**2) / roots**2) * special.jv(order, roots) ** 2
        at_release = special.jv(order, roots * IDEAL_POINT["r"] / R)
        at_receiver = special.jv(order, roots * PROBE["r"] / R)
        angular = 2 * np.cos(order * IDEAL_POINT["phi"]) if order else 1
        fading = np.exp(-D * np.outer(TIMES, roots**2) / R**2)
        across += angular * fading @ (at_release * at_receiver / norm)
    along = stats.norm.pdf(GAP, V0 * TIMES, np.sqrt(2 * D * TIMES))
    exact = AMOUNT * PROBE["volume"] * np.exp(-decay * TIMES) * along * across

    experiment = rig(
        release=IDEAL_POINT,
        receiver=PROBE,
        channel={"profile": "plug", "D": D, "decay": decay},
        wall={"loss": biot * D / R},
        solver={"tolerance": 1e-5},
    )
    return miss(curve(experiment, TIMES), exact)


def distance_bound_error():
    """The Fisher information of Poisson counts is the sum of slope² / mean over the samples."""
    D = 2e-10
    experiment = rig(
        release=IDEAL_POINT,
        channel={"profile": "plug", "D": D},
        free=["release.z"],
        noise={"model": "poisson"},
        solver={"tolerance": 1e-5},
    )
    times = experiment.sampling.times()[1:]
    cloud = stats.norm(V0 * times, np.sqrt(2 * D * times))
    mean = AMOUNT * (cloud.sf(NEAR) - cloud.sf(FAR))
    slope = AMOUNT * (cloud.pdf(FAR) - cloud.pdf(NEAR))
    seen = mean > 0
    bound = np.sum(slope[seen] ** 2 / mean[seen]) ** -0.5

    predicted = mcident.design(experiment, {}, workers=mcident.Workers(1)).stderr["release.z"]
    return abs(predicted / bound - 1)


def test_a_uniform_release_without_diffusion_follows_the_streamlines():
    assert flow_dominant_error() < 2e-5


@pytest.mark.parametrize("biot", [0.3, 5.0])
def test_a_reactive_wall_with_decay_in_plug_flow_gives_the_bessel_series(biot):
    assert reactive_wall_error(biot) < 2e-5


def test_the_predicted_error_of_a_distance_is_the_poisson_cramer_rao_bound():
    assert distance_bound_error() < 1e-3


if __name__ == "__main__":
    print(f"flow-dominant response: {flow_dominant_error():.1e} of the peak")
    print(f"reactive wall: {max(map(reactive_wall_error, [0.3, 5.0])):.1e} of the peak")
    print(f"bound on the distance: {distance_bound_error():.1e} of the bound")
