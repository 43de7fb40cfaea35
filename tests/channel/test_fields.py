"""The limits of work for fields."""

import numpy as np
import pytest
from support import rig

import mcident
from mcident.channel.analysis import fields


def test_a_flux_that_the_limit_of_work_cannot_resolve_is_refused(monkeypatch):
    monkeypatch.setattr(fields, "_WORK_FOR_A_FLUX", 2e8)
    closed = rig(0.01, channel={"length": 4e-4})
    with pytest.raises(mcident.ComputationError, match="absorbing end"):
        mcident.flux(closed, np.linspace(0.2, 30, 150), r=0, phi=0, z=4e-4)
