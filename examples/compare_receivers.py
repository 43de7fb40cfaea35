"""How fast can this link send, and which detector does it need?"""

from pathlib import Path

import mcident

LINK = {
    "channel": {"radius": "100 um", "D": "2.5e-10 m^2/s", "v0": "50 um/s"},
    "release": {
        "shape": "uniform",
        "z": 0,
        "z_width": "30 um",
        "amount": 300,
        "symbol_interval": "2 s",
    },
    "receivers": [{"name": "rx", "shape": "section", "z": "200 um", "length": "50 um"}],
    "sampling": {"interval": "0.25 s", "duration": "20 s"},
    "noise": {"model": "poisson"},
}


def main(out=Path("out"), symbols=20_000):
    out.mkdir(exist_ok=True)
    sweep = {"release.symbol_interval": ["1 s", "1.5 s", "2 s", "3 s", "4 s"]}
    rates = mcident.error_rates(mcident.load(LINK), sweep, symbols=symbols, seed=1)
    for row in rates.rows:
        print(
            "{:g} s {detector:10} {rate:.4f} ({low:.4f} to {high:.4f})".format(
                row["release.symbol_interval"], **row
            )
        )
    rates.save(out / "error-rates.csv")
    mcident.plot(rates, out / "error-rates.png")
    return rates


if __name__ == "__main__":
    main()
