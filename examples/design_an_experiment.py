"""Where should the receiver stand to measure D best? Simulated fits then check the prediction."""

from pathlib import Path

import mcident

PLAN = {
    "channel": {"radius": "100 um", "D": "1e-10 m^2/s", "v0": "200 um/s"},
    "release": {"shape": "uniform", "z": 0, "z_width": "100 um", "amount": 50_000},
    "receivers": [{"name": "rx", "shape": "section", "z": "1 mm", "length": "100 um"}],
    "sampling": {"interval": "0.5 s", "duration": "60 s"},
    "noise": {"model": "poisson"},
    "fit": {"free": ["D", "v0"], "bounds": {"D": ["1e-12 m^2/s", "1e-9 m^2/s"]}},
}


def main(out=Path("out"), check=200):
    out.mkdir(exist_ok=True)
    design = mcident.design(
        mcident.load(PLAN), {"rx.z": ["0.2 mm", "8 mm"]}, targets=["D"], check=check
    )
    print(f"best position: {design.best['rx.z'] * 1e3:.2f} mm")
    for name, predicted in design.stderr.items():
        print(
            f"{name}: predicted error {predicted:.3g}, in {check} fits {design.observed[name]:.3g}"
        )
    mcident.plot(design, out / "design.png")
    return design


if __name__ == "__main__":
    main()
