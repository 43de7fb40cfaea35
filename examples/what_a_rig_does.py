"""What a wall, a mixture, parts in series and a step do to a simulated Taylor peak."""

from pathlib import Path

from matplotlib.figure import Figure

import mcident

CHANNEL = {"radius": "25 um", "mean_velocity": "2 mm/s"}
RELEASE = {"shape": "uniform", "z": 0, "z_width": "2 mm"}
IDEAL = {
    "channel": {**CHANNEL, "D": "1e-10 m^2/s"},
    "release": RELEASE,
    "receivers": [{"name": "uv", "shape": "section", "z": "50 cm", "length": "0.2 mm"}],
    "sampling": {"interval": "0.5 s", "duration": "350 s"},
}
MIXTURE = [{"name": "small", "D": 5e-10, "fraction": 0.4}, {"name": "large", "D": 2e-11}]
EFFECTS = {
    "A sticky wall": {"wall": {"retention": 0.05, "desorption": "0.08 1/s"}},
    "A leaky wall": {"wall": {"loss": "30 nm/s"}},
    "Two species": {"channel": CHANNEL, "species": MIXTURE},
    "A dead volume": {"parts": [{"name": "cell", "kind": "mixer", "volume": "50 nL"}]},
    "A further tube": {
        "parts": [{"name": "line", "kind": "tube", "radius": "50 um", "length": "2 cm"}]
    },
    "A step input": {"release": {**RELEASE, "rate": "0.05 1/s"}},
}


def main(out=Path("out")):
    ideal, figure = mcident.simulate(mcident.load(IDEAL)), Figure((8, 4), layout="constrained")
    peak, curves = ideal["uv"].max(), {}
    panels = figure.subplots(2, 3, sharex=True, sharey=True).flat
    for axes, (title, tables) in zip(panels, EFFECTS.items(), strict=True):
        curves[title] = mcident.simulate(mcident.load({**IDEAL, **tables}))["uv"] / peak
        axes.plot(ideal.time, ideal["uv"] / peak, color="0.7", label="ideal tube")
        axes.plot(ideal.time, curves[title])
        axes.set(title=title, xlim=(200, 350))
    figure.axes[0].legend(frameon=False)
    figure.supxlabel("time (s)")
    figure.supylabel("signal over the ideal peak")
    out.mkdir(exist_ok=True)
    figure.savefig(out / "rigs.png", dpi=90)
    return curves


if __name__ == "__main__":
    main()
