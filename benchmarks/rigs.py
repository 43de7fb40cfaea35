"""The simulated rigs that the studies share, and how their tables are printed."""

import argparse

import mcident

RADIUS, SPEED, DISTANCE = 100e-6, 50e-6, 200e-6
REGIMES = {"flow-dominant": 0.01, "mixed": 0.1, "dispersive": 2.0}


def diffusion(alpha, distance=DISTANCE):
    return alpha * SPEED * RADIUS**2 / (2 * distance)


def uniform(alpha, noise):
    """A section 200 um downstream, sampled 100 times. Gaussian noise is 1% of the peak."""
    release = {"shape": "uniform", "z": 0.0, "z_width": 30e-6, "amount": 20_000}
    receiver = {"name": "rx", "shape": "section", "z": DISTANCE, "length": 50e-6}
    return _rig(alpha, noise, release, [receiver], ["D", "v0", "release.z"])


def point(alpha, noise):
    """A release at 60 um from the axis, seen by cubes at 30 and 70 um."""
    widths = {"r_width": 40e-6, "phi_width": "45 deg", "z_width": 40e-6}
    release = {"shape": "point", "r": 60e-6, "z": 0.0, "amount": 200_000, **widths}
    cube = {"shape": "box", "z": DISTANCE, "side": 40e-6}
    receivers = [{"name": "inner", "r": 30e-6, **cube}, {"name": "outer", "r": 70e-6, **cube}]
    return _rig(alpha, noise, release, receivers, ["D", "v0", "release.r", "release.z"])


def _rig(alpha, noise, release, receivers, free):
    rig = mcident.load(
        {
            "channel": {"radius": RADIUS, "D": diffusion(alpha), "v0": SPEED},
            "release": release,
            "receivers": receivers,
            "sampling": {"interval": 0.16, "duration": 16.0},
            "noise": {"model": noise},
            "fit": {"free": free},
        }
    )
    if noise != "gaussian":
        return rig
    peak = max(signal.max() for signal in mcident.simulate(rig).signals.values())
    return rig.replace(noise={"sigma": 0.01 * float(peak)})


def blind(rig):
    """Without the values of the free parameters."""
    return rig.replace(dict.fromkeys(rig.fit.free))


def runs(default):
    parser = argparse.ArgumentParser()
    parser.add_argument("--runs", type=int, default=default, help="seeded runs in each cell")
    return parser.parse_args().runs


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))
