"""Small networks for the tests."""

import numpy as np

from mcident import Experiment

RADIUS = 100e-6
AREA = np.pi * RADIUS**2


def tube(name, start, end, length=None, **keys):
    sizes = {"length": length} if length else {}
    return {"name": name, "from": start, "to": end, **sizes, **keys}


def outlet(name, place, z=None, **keys):
    return {"name": name, "shape": "outlet", "tube": place, **({"z": z} if z else {}), **keys}


def network(tubes, receivers, release=None, channel=None, **tables):
    """A network with a mean speed of 1 mm/s in its first tube, near whose inlet the release is."""
    source = {"shape": "uniform", "tube": tubes[0]["name"], "z": 1e-3, "z_width": 0.5e-3}
    stated = {**source, "amount": 1e4, **(release or {})}
    return Experiment(
        channel={"radius": RADIUS, "v0": 2e-3, "D": 2e-9, **(channel or {})},
        tubes=tubes,
        release={key: value for key, value in stated.items() if value is not None},
        receivers=receivers,
        **tables,
    )


# The branches take 3/4 and 1/4 of the flow, as their lengths are as 1 to 3.
FORK = [
    tube("feed", "in", "split", 8e-3),
    tube("short", "split", "merge", 6e-3),
    tube("long", "split", "merge", 18e-3),
    tube("drain", "merge", "out", 6e-3),
]
LOOP = [tube("pump", "a", "b", 10e-3), tube("back", "b", "a", 15e-3)]
# A tank with a mean time of 12 s, of whose outflow as much is pumped back as is fed.
RECYCLE = [
    tube("feed", "in", "mix", 5e-3),
    tube("tank", "mix", "split", volume=24e-3 * AREA),
    tube("return", "split", "mix", 8e-3, flow_rate=1e-3 * AREA),
    tube("drain", "split", "out", 5e-3),
]
