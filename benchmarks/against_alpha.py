"""The bias of the classical formulas, against alpha."""

from rigs import RADIUS, SPEED, diffusion, print_header, print_row

import mcident


def classical_bias():
    """On a noise-free signal 100 radii downstream."""
    print_header("alpha", "Taylor-Aris: D", "Taylor-Aris: v0", "Flow-dominant: v0")
    distance = 100 * RADIUS
    for alpha in (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3):
        D = diffusion(alpha, distance)
        rig = mcident.load(
            {
                "channel": {"radius": RADIUS, "D": D, "v0": SPEED},
                "release": {"shape": "uniform", "z": 0.0, "z_width": distance / 10},
                "receivers": [
                    {"name": "rx", "shape": "section", "z": distance, "length": distance / 10}
                ],
                "sampling": {"interval": 4.0, "duration": 1200.0},
                "noise": {"sigma": 1e-3},
                "fit": {"free": ["D", "v0"], "bounds": {"D": [1e-15, diffusion(14, distance)]}},
            }
        )
        formulas = mcident.fit(rig, mcident.simulate(rig), classical=True).classical
        taylor, flow = formulas["dispersive"].values, formulas["flow-dominant"].values
        biases = taylor["D"] / D, taylor["v0"] / SPEED, flow["v0"] / SPEED
        print_row(alpha, *(f"{bias - 1:+.1%}" for bias in biases))


if __name__ == "__main__":
    classical_bias()
