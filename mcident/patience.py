"""Saying, before a job starts, that it will take long.

The message goes to the logger "mcident", which prints it on standard error unless the program has
set up logging in another way.
"""

import logging

PATIENCE = 30.0  # seconds


def expect(seconds: float, job: str) -> None:
    """Say that this job will take about so many seconds, if that is more than `PATIENCE`."""
    if seconds > PATIENCE:
        duration = f"{seconds:.0f} s" if seconds < 4 * PATIENCE else f"{seconds / 60:.0f} minutes"
        logging.getLogger("mcident").warning("%s will take about %s", job, duration)
