"""A pipeline: fit every recording in a folder into one table. Run it again and it resumes."""

from pathlib import Path

import numpy as np

import mcident

RIG = Path(__file__).parent.parent / "datasets" / "mixed-uniform-gaussian"


def simulate_a_days_work(folder):
    """Five samples with different D, and one file that the instrument left unfinished."""
    folder.mkdir(parents=True, exist_ok=True)
    truth = mcident.load(RIG / "truth.toml")
    for i in range(1, 6):
        data = mcident.simulate(truth.replace({"D": i * 1e-10}), noise=True, seed=i)
        np.savetxt(folder / f"sample-{i}.txt", np.column_stack([data.time, data["rx"]]))
    (folder / "sample-6.txt").write_text("acquisition aborted\n")


def main(out=Path("out")):
    simulate_a_days_work(out / "recordings")
    files = sorted((out / "recordings").glob("*.txt"))
    table = mcident.batch(mcident.load(RIG / "experiment.toml"), files, out / "samples.csv")
    for row in table.rows:
        print(
            row["file"],
            f"D = {row['D']:.3g} ± {row['D_stderr']:.1g}" if row["D"] else row["message"],
        )
    return table


if __name__ == "__main__":
    main()
