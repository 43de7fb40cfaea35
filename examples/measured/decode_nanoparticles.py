"""Decode the testbed's five bit sequences from their first 40 bits, with the same settings for all.

Give it the folder that holds "180911_Overlapping pulses.xlsx" and "input_string.csv".
"""

import sys
from pathlib import Path

import mcident

SHEETS = [(10, 1.0), (20, 1.5), (20, 1.0), (30, 1.0), (20, 0.5)]


def errors(folder, distance, interval):
    sent = "".join(c for c in (folder / "input_string.csv").read_text() if c in "01")
    experiment = mcident.load(
        {
            "channel": {"radius": "0.75 mm"},
            "release": {
                "shape": "uniform",
                "z": 0,
                "z_width": "10 mm",
                "beta": 1.3,
                "symbol_interval": interval,
            },
            "receivers": [
                {"name": "coil", "shape": "section", "z": f"{distance} cm", "length": "20 mm"}
            ],
            "detect": {"pilots": sent[:40], "count": len(sent)},
            "data": {"sheet": f"{distance} cm seq {interval}s".replace(".", ",")},
        }
    )
    decoded = mcident.detect(experiment, folder / "180911_Overlapping pulses.xlsx").symbols
    return sum(a != b for a, b in zip(decoded, sent, strict=True))


if __name__ == "__main__":
    counts = mcident.Workers().map(errors, [(Path(sys.argv[1]), *sheet) for sheet in SHEETS])
    for (distance, interval), count in zip(SHEETS, counts, strict=True):
        print(f"{distance} cm, {interval} s: {count} errors in 400")
