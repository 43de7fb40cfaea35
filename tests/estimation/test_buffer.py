"""A buffer mismatch: a species with a negative fraction."""

import numpy as np
import pytest
from support import assert_recovers, capillary, curve, miss, noisy

import mcident

PROTEIN = {"name": "protein", "D": 1e-10}
SALT = {"name": "salt", "D": 1.5e-9, "fraction": -0.06}
SCALES = ["v0", "rx.gain", "rx.offset"]


def mixture(*species, free=(), bounds=None):
    fit = {"free": free, "bounds": bounds or {}}
    return capillary(channel={"D": None, "fluid": "liquid"}, species=species, fit=fit)


def test_the_signal_is_the_sum_of_the_species_with_their_signs():
    protein = curve(capillary(channel={"D": 1e-10}))
    salt = curve(capillary(channel={"D": 1.5e-9}))
    assert miss(curve(mixture(PROTEIN, SALT)), 1.06 * protein - 0.06 * salt) < 1e-4


@pytest.mark.parametrize("fraction", [-0.06, -0.5, 0.05])
def test_a_fit_finds_a_dip_of_any_depth_and_a_surplus(fraction):
    free = ["protein.D", "salt.D", "salt.fraction", *SCALES]
    truth = mixture(PROTEIN, {**SALT, "fraction": fraction}, free=free)
    plan = mixture({"name": "protein"}, {"name": "salt", "fraction": -0.1}, free=free)
    assert_recovers(mcident.fit(plan, noisy(truth, 0.002)), truth, free[:3])


@pytest.mark.parametrize(("bounds", "found"), [({}, 0.0), ({"salt.fraction": (-1, 1)}, -0.06)])
def test_a_fraction_turns_negative_only_if_its_value_or_its_bound_is(bounds, found):
    plan = mixture(PROTEIN, {**SALT, "fraction": 0.1}, free=["salt.fraction"], bounds=bounds)
    result = mcident.fit(plan, noisy(mixture(PROTEIN, SALT), 0.002))
    assert result["salt.fraction"].best == pytest.approx(found, abs=0.002)


def test_the_mean_D_weighs_a_deficit_by_its_size():
    expected = np.exp((1.06 * np.log(1e-10) + 0.06 * np.log(1.5e-9)) / 1.12)
    assert mixture(PROTEIN, SALT).mean_D == pytest.approx(expected)


def test_a_negative_fraction_is_not_the_one_that_takes_the_rest():
    stated = {**PROTEIN, "fraction": 1.06}
    dye = {"name": "dye", "D": 4e-10, "fraction": 0.0}
    changed = mixture(stated, dye, SALT).replace({"dye.fraction": 0.2})
    assert [one.share for one in changed.components()] == pytest.approx([0.86, 0.2, -0.06])
    with pytest.raises(mcident.InputError, match='free "salt.fraction"'):
        mixture(stated, SALT, free=["protein.fraction"])


def test_particles_are_not_walked_in_a_negative_number():
    with pytest.raises(mcident.InputError, match="salt.fraction"):
        mcident.simulate(mixture(PROTEIN, SALT).replace(noise={"model": "particles"}), noise=True)
