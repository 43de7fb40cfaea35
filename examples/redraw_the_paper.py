"""The results of Schäfer et al. (arXiv:2007.01799), beside simulated particles.

Their receiver is a 4 um cube, which few particles enter. The particles are therefore counted in a
12 um cube, and the solver is drawn for that cube too.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mcident

SIDE = 12e-6
# Truncations [N, M, L] with the paper's numbers Q = M L of eigenvalues.
TRUNCATIONS = [(0, 2, 10), (0, 5, 20), (0, 10, 50), (0, 20, 150), (0, 30, 200)]


def rig(alpha, r=None, duration=10.0, modes=None):
    """A uniform release seen on the axis, or a point release at r seen at half the radius."""
    release = {"shape": "uniform", "z_width": "30 um"}
    if r:
        release = {"shape": "point", "r": r, "phi": "90 deg", "phi_width": "45 deg"}
        release |= {"r_width": "40 um", "z_width": "40 um"}
    place = {"r": "50 um" if r else 0, "phi": "90 deg", "z": "200 um"}
    return mcident.load(
        {
            "channel": {"radius": "100 um", "length": "1 mm", "D": alpha * 2.5e-9, "v0": "50 um/s"},
            "release": {**release, "z": "100 um"},
            "receivers": [
                {"name": "point", "shape": "point", "volume": SIDE**3, **place},
                {"name": "cube", "shape": "box", "side": SIDE, **place},
            ],
            "sampling": {"interval": 0.05, "duration": duration},
            "solver": {"modes": modes},
        }
    )


def alone(experiment):
    return experiment.replace(receivers=experiment.receivers[:1])


def panels(rows, columns):
    figure = Figure(figsize=(4.2 * columns, 3 * rows), layout="constrained")
    figure.supxlabel("time (s)")
    figure.supylabel("share of particles seen")
    return figure, figure.subplots(rows, columns, squeeze=False).flat


def beside_particles(axes, experiment, count, colour="C0", label="point"):
    """Draw solver and particles, and return their largest difference in standard deviations."""
    solved = mcident.simulate(experiment)
    walked = mcident.simulate(experiment, solved.time[::4], particle_count=count)
    axes.plot(solved.time, solved["point"], color=colour, label=label)
    axes.plot(solved.time, solved["cube"], ":", color=colour)
    axes.plot(walked.time, walked["cube"], ".", color=colour, markersize=4)
    expected = solved["cube"][::4] * count
    return np.max(np.abs(walked["cube"] * count - expected) / np.sqrt(np.maximum(expected, 10)))


def uniform_release(out, count, alphas=(1e-3, 1e-2, 0.1, 0.3, 0.5, 2)):
    (figure, axes), misses = panels(2, 3), []
    for one, alpha in zip(axes, alphas, strict=False):
        misses.append(beside_particles(one, rig(alpha), count))
        form = "flow-dominant" if alpha < 0.2 else "dispersive"
        closed = mcident.simulate(alone(rig(alpha)), form=form)
        one.plot(closed.time, closed["point"], "k--", linewidth=1, label=f"{form} formula")
        one.legend(title=f"alpha = {alpha:g}", frameon=False)
    figure.suptitle("Uniform release. Dots: particles in a cube; dotted: the solver for that cube")
    figure.savefig(out / "paper-uniform.png")
    return max(misses)


def point_release(out, count, alphas=(0.01, 0.1, 0.5)):
    (figure, axes), misses = panels(1, 3), []
    for one, alpha in zip(axes, alphas, strict=False):
        for i, r in enumerate((25, 50, 75)):
            misses.append(
                beside_particles(one, rig(alpha, f"{r} um"), count, f"C{i}", f"r = {r} µm")
            )
        one.legend(title=f"alpha = {alpha:g}", frameon=False)
    figure.savefig(out / "paper-point.png")
    return max(misses)


def slices(out):
    for name, r in (("uniform", None), ("point", "50 um")):
        mcident.plot_slices(
            rig(0.1, r), [0, 2, 4], out / f"paper-slices-{name}.png", z_range=(0, 4e-4)
        )
    mcident.animate(rig(0.1), np.linspace(0, 6, 25), out / "paper-slices.gif", z_range=(0, 4e-4))


def truncation(out):
    """Accuracy against Q, then the two artefacts. Returns each curve's error over the peak."""
    (figure, axes), errors = panels(1, 3), {}
    cases = {
        "accuracy, alpha = 0.1": (0.1, 10.0, TRUNCATIONS),
        "ringing, alpha = 1e-5": (1e-5, 10.0, TRUNCATIONS[-1:]),
        "re-entry, alpha = 0.01": (0.01, 60.0, TRUNCATIONS[-1:]),
    }
    for one, (title, (alpha, duration, truncations)) in zip(axes, cases.items(), strict=True):
        for modes in truncations:
            fixed = mcident.simulate(alone(rig(alpha, None, duration, modes)))
            one.plot(fixed.time, fixed["point"], linewidth=1, label=f"Q = {modes[1] * modes[2]}")
            errors[title, modes[1] * modes[2]] = fixed.error
        chosen = mcident.simulate(alone(rig(alpha, None, duration)))
        one.plot(chosen.time, chosen["point"], "k--", linewidth=1, label="mcident's default")
        one.legend(title=title, frameon=False, fontsize="small", loc="upper right")
    one.set_ylim(np.array([-0.01, 0.03]) * chosen["point"].max())
    figure.savefig(out / "paper-truncation.png")
    return errors


def main(out=Path("out"), count=200_000):
    out.mkdir(exist_ok=True)
    worst = max(uniform_release(out, count), point_release(out, count))
    print(f"solver and particles differ by at most {worst:.1f} standard deviations")
    slices(out)
    for (title, q), error in truncation(out).items():
        print(f"{title}, Q = {q}: error {error:.1e} of the peak")


if __name__ == "__main__":
    main()
