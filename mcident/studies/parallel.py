"""The one way in which many tasks run: on the local cores by joblib, or on a Dask cluster.

A task carries all that it needs, its seed included, so where it runs makes no difference.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

from mcident._types import Progress
from mcident.errors import ComputationError, InputError
from mcident.experiment.table import whole_number
from mcident.threads import as_worker, cores

T = TypeVar("T")
Task = tuple[Any, ...]


def _work(function: Callable[..., T], index: int, task: Task) -> tuple[int, T]:
    with as_worker():
        return index, function(*task)


def _locally(
    function: Callable[..., T], tasks: Iterable[Task], jobs: int
) -> Iterator[tuple[int, T]]:
    import joblib

    # It renews a worker whose caches have grown, which loses nothing.
    warnings.filterwarnings("ignore", "A worker stopped while", module="joblib")
    calls = (joblib.delayed(_work)(function, i, task) for i, task in enumerate(tasks))
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        pool = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    try:
        yield from pool(calls)
    except BrokenExecutor:
        raise ComputationError(
            "a worker was killed, perhaps for lack of memory; use fewer jobs"
        ) from None


def _on_cluster(
    function: Callable[..., T], tasks: Iterable[Task], address: str
) -> Iterator[tuple[int, T]]:
    try:
        import distributed
    except ImportError:
        raise InputError("a cluster needs Dask; run: pip install 'mcident[cluster]'") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); check the address"
        ) from None
    with client:
        futures = (
            client.submit(_work, function, i, task, pure=False) for i, task in enumerate(tasks)
        )
        # Only a few tasks for each thread are in flight, which keeps memory flat. The scheduler
        # hands those of a worker that dies to another.
        running = distributed.as_completed(
            islice(futures, 4 * sum(client.nthreads().values()) + 4), loop=client.loop
        )
        for done in running:
            try:
                yield done.result()
            except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
                raise ComputationError(f"the cluster lost a task ({error}); run it again") from None
            done.release()
            running.update(list(islice(futures, 1)))


@dataclass(frozen=True)
class Workers:
    """`jobs` local processes, by default one for each core, or the Dask cluster at `scheduler`."""

    jobs: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None:
            whole_number("jobs", self.jobs, 1, 1024)

    def unordered(
        self, function: Callable[..., T], tasks: Iterable[Task]
    ) -> Iterator[tuple[int, T]]:
        """The index and the result of each task, as they finish. Tasks are drawn as needed."""
        if self.scheduler:
            return _on_cluster(function, tasks, self.scheduler)
        return _locally(function, tasks, self.jobs or cores())

    def map(
        self, function: Callable[..., T], tasks: Iterable[Task], progress: Progress | None = None
    ) -> list[T]:
        """function(*task) for each task, in order."""
        listed = list(tasks)
        results = {}
        for index, result in self.unordered(function, listed):
            results[index] = result
            if progress:
                progress(len(results), len(listed))
        return [results[i] for i in range(len(listed))]
