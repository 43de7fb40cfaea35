"""Follow the flow speed sample by sample, as a testbed's own software would, on simulated data."""

from pathlib import Path

import numpy as np

import mcident

FOLDER = Path(__file__).parent.parent / "datasets" / "drifting-pump"


def main(out=Path("out")):
    out.mkdir(exist_ok=True)
    experiment, data = mcident.load(FOLDER / "experiment.toml"), mcident.read(FOLDER / "data.csv")
    truth = mcident.load(FOLDER / "truth.toml").channel.speed(data.time)

    tracker, speeds = mcident.Tracker(experiment), []
    for time, reading, true in zip(data.time, data["rx"], truth, strict=True):
        now = tracker.update(time, reading)
        speeds.append(now.values["v0"])
        if time % 40 == 0:
            print(
                f"{time:4.0f} s: v0 = {speeds[-1] * 1e6:.1f} ± {now.stderr['v0'] * 1e6:.1f} "
                f"um/s, truth {true * 1e6:.0f}"
            )

    # Afterwards, the smoother lets later samples inform each estimate too.
    smoothed = mcident.track(experiment, data, smooth=True)
    figure = mcident.plot(smoothed)
    figure.axes[0].plot(data.time, truth, "k--", linewidth=1)
    figure.savefig(out / "pump.png")
    return [np.sqrt(np.mean((v0 / truth - 1) ** 2)) for v0 in (speeds, smoothed.values["v0"])]


if __name__ == "__main__":
    print("rms error: filter {:.1%}, smoother {:.1%}".format(*main()))
