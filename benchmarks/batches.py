"""One batch of simulated files on one core and on two, and the memory that it takes as it goes."""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from rigs import blind, print_header, print_row, runs, uniform

import mcident


def megabytes():
    """Of this process and its workers."""
    own = psutil.Process()
    return sum(process.memory_info().rss for process in (own, *own.children(True))) / 1e6


def main():
    rig, count = uniform(0.1, "gaussian"), runs(1000)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{seed}.txt" for seed in range(count)]
        for seed, file in enumerate(files):
            data = mcident.simulate(rig, noise=True, seed=seed)
            np.savetxt(file, np.column_stack([data.time, data["rx"]]))
        print_header("Cores", "Fitted", "Time", "Memory after a quarter, half and all (MB)")
        for jobs in (1, 2):
            memory, start = {}, time.perf_counter()

            def watch(done, total, memory=memory):
                if done in (total // 4, total // 2, total):
                    memory[done] = f"{megabytes():.0f}"

            table = mcident.batch(
                blind(rig),
                files,
                Path(folder) / f"{jobs}.csv",
                workers=mcident.Workers(jobs),
                progress=watch,
            )
            print_row(
                jobs,
                table["status"].count("ok"),
                f"{time.perf_counter() - start:.0f} s",
                ", ".join(memory.values()),
            )


if __name__ == "__main__":
    main()
