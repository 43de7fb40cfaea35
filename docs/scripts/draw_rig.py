"""Draw docs/rig.png, which labels the coordinates, the flow, and the shapes in an experiment."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Circle, Rectangle

RELEASE, RECEIVER, FLOW, INK, FLUID = "#c8501e", "#1b7f5c", "#2a6fb0", "#222222", "#eef4fa"

# All lengths are in radii of the tube.
TUBE_LENGTH, RELEASE_Z, PROFILE_Z, RECEIVER_Z = 10.6, 1.3, 3.0, 8.8
SKETCH_LENGTH = 2.6


def label(axes, x, y, text, colour=INK, **style):
    axes.text(x, y, text, color=colour, **{"ha": "center", "va": "center", **style})


def arrow(axes, start, end, colour=INK, heads="->"):
    style = {"arrowstyle": heads, "color": colour, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=style, annotation_clip=False)


def tube(axes, length):
    """Draw a stretch of the tube from the side, with its walls and its axis."""
    axes.add_patch(Rectangle((0, -1), length, 2, color=FLUID, linewidth=0))
    axes.hlines([-1, 1], 0, length, INK, linewidth=2, zorder=4)
    axes.hlines(0, 0, length, "grey", linewidth=0.6, linestyles="dashdot")


def slab(axes, z, width, colour):
    axes.add_patch(Rectangle((z - width / 2, -1), width, 2, color=colour, alpha=0.45, linewidth=0))


def side_view(axes):
    tube(axes, TUBE_LENGTH)
    slab(axes, RELEASE_Z, 0.5, RELEASE)
    slab(axes, RECEIVER_Z, 0.7, RECEIVER)
    for z, width, name, key, colour in [
        (RELEASE_Z, 0.5, "release", "z_width", RELEASE),
        (RECEIVER_Z, 0.7, "receiver", "length", RECEIVER),
    ]:
        arrow(axes, (z - width / 2, 1.17), (z + width / 2, 1.17), colour, "<->")
        label(axes, z, 1.42, key, colour, family="monospace")
        label(axes, z, 1.8, name, colour, weight="bold")
        axes.vlines(z, -1.6, -1, colour, linewidth=0.8)
        label(axes, z, -1.8, f"the {name}'s z", colour)

    r = np.linspace(-1, 1, 101)
    fastest = 2.0
    axes.plot(PROFILE_Z + fastest * (1 - r**2), r, color=FLOW)
    axes.vlines(PROFILE_Z, -1, 1, FLOW, linewidth=0.8)
    for height in np.linspace(-0.75, 0.75, 7):
        arrow(axes, (PROFILE_Z, height), (PROFILE_Z + fastest * (1 - height**2), height), FLOW)
    label(axes, PROFILE_Z + fastest + 0.15, 0.22, "v0, the speed on the axis", FLOW, ha="left")
    label(axes, PROFILE_Z + fastest + 0.15, -0.25, "mean speed = v0 / 2", FLOW, ha="left")
    label(axes, PROFILE_Z + 1.7, 1.42, "speed = v0 (1 − r²/R²)", FLOW)
    label(axes, PROFILE_Z + 1.7, 1.8, "laminar flow", FLOW, weight="bold")

    arrow(axes, (RELEASE_Z, -1.35), (RECEIVER_Z, -1.35), heads="<->")
    label(axes, (RELEASE_Z + RECEIVER_Z) / 2, -1.6, "distance d")
    arrow(axes, (TUBE_LENGTH - 0.2, 0), (TUBE_LENGTH + 0.5, 0))
    label(axes, TUBE_LENGTH + 0.7, 0, "z")
    arrow(axes, (9.8, 0), (9.8, 1), heads="<->")
    label(axes, 10.02, 0.5, "R")
    axes.set(xlim=(-0.1, TUBE_LENGTH + 1), ylim=(-2.1, 2.1))


def cross_section(axes):
    r, phi = 0.75, np.radians(55)
    place = r * np.cos(phi), r * np.sin(phi)
    axes.add_patch(Circle((0, 0), 1, facecolor=FLUID, edgecolor=INK, linewidth=2))
    axes.plot([0, 1.15], [0, 0], color="grey", linewidth=0.8)
    label(axes, 1.2, 0, "phi = 0", "grey", ha="left")
    arrow(axes, (0, 0), place)
    axes.plot(*place, "o", color=RELEASE, zorder=1)
    axes.add_patch(Arc((0, 0), 0.7, 0.7, theta2=np.degrees(phi), color=INK))
    label(axes, 0.05, 0.42, "r")
    label(axes, 0.6, 0.22, "phi")
    label(axes, 0, 1.8, "cross-section", weight="bold")
    axes.set(xlim=(-1.2, 2.2), ylim=(-2.1, 2.1))


def shapes(sketches):
    """Draw each shape of release and of receiver in a short stretch of tube."""
    uniform, point, section, outlet, box, sphere, probe = sketches
    middle, height = SKETCH_LENGTH / 2, 0.42
    captions = [
        ("uniform", "fills the\ncross-section", RELEASE),
        ("point", "starts at\nr, phi, z", RELEASE),
        ("section", "counts what is\nin a slice", RECEIVER),
        ("outlet", "counts what\nflows through", RECEIVER),
        ("box", "counts what is\nin a cube", RECEIVER),
        ("sphere", "counts what is\nin a sphere", RECEIVER),
        ("point", "reads the local\nconcentration", RECEIVER),
    ]
    for axes, (shape, meaning, colour) in zip(sketches, captions, strict=True):
        tube(axes, SKETCH_LENGTH)
        label(axes, middle, 1.35, f'"{shape}"', colour, family="monospace")
        label(axes, middle, -1.2, meaning, va="top", size=10)
        axes.set(xlim=(-0.1, SKETCH_LENGTH + 0.1), ylim=(-2.1, 2.3))
    label(uniform, 0, 2, "shapes of a release", RELEASE, ha="left", weight="bold")
    label(section, 0, 2, "shapes of a receiver", RECEIVER, ha="left", weight="bold")

    slab(uniform, middle, 0.5, RELEASE)
    point.plot(middle, height, "o", color=RELEASE)
    slab(section, middle, 0.7, RECEIVER)
    outlet.vlines(middle, -1, 1, RECEIVER, linewidth=2.5)
    for r in (-0.6, 0, 0.6):
        reach = 0.8 * (1 - r**2)
        arrow(outlet, (middle - reach, r), (middle + reach, r), RECEIVER)
    box.add_patch(Rectangle((middle - 0.3, height - 0.3), 0.6, 0.6, color=RECEIVER, alpha=0.45))
    sphere.add_patch(Circle((middle, height), 0.33, color=RECEIVER, alpha=0.45))
    probe.plot(middle, height, "o", color=RECEIVER)


def main():
    figure = Figure(figsize=(10, 5), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[1.25, 1])
    side, across = top.subplots(1, 2, width_ratios=[TUBE_LENGTH + 1.1, 3.4])
    sketches = bottom.subplots(1, 7)
    side_view(side)
    cross_section(across)
    shapes(sketches)
    for axes in (side, across, *sketches):
        axes.set_aspect("equal")
        axes.set_axis_off()
        for text in axes.texts:
            text.set_in_layout(False)  # a heading may reach over the next sketch
    figure.savefig(Path(__file__).parents[1] / "rig.png", dpi=130)


if __name__ == "__main__":
    main()
