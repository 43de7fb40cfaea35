"""Recover D, v0 and the release position from simulated counts, and compare to the truth."""

from pathlib import Path

import mcident

FOLDER = Path(__file__).parent.parent / "datasets" / "mixed-point-particles"


def main(out=Path("out")):
    out.mkdir(exist_ok=True)
    result = mcident.fit(mcident.load(FOLDER / "experiment.toml"), FOLDER / "data.csv")
    truth = mcident.load(FOLDER / "truth.toml")
    for name, estimate in result.parameters.items():
        print(f"{name:12} {estimate.summary():30} truth {truth[name]:.4g}")
    mcident.plot(result, out / "fit.png")
    return result, truth


if __name__ == "__main__":
    main()
