"""`Workers` runs many tasks, on the local cores by joblib or on a Dask cluster.

A task carries all that it needs, its seed included, so where it runs makes no difference.
"""

import os
import threading
import time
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

_WATCH_SECONDS = 0.5
_TASKS_PER_THREAD = 4
# A scheduler that is silent for this long is reported, since the address is probably wrong.
_CONNECT_SECONDS = 10


def _work(function: Callable[..., T], index: int, task: Task) -> tuple[int, T]:
    with as_worker():
        return index, function(*task)


def _end_with(parent: int) -> None:
    """Make this worker process end when its parent does.

    A parent that is killed outright cannot tell its workers. On POSIX they then get a new parent.
    """

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _locally(
    function: Callable[..., T], tasks: Iterable[Task], jobs: int
) -> Iterator[tuple[int, T]]:
    import joblib

    # joblib renews a worker whose caches have grown, which loses nothing.
    warnings.filterwarnings("ignore", "A worker stopped while", module="joblib")
    calls = (joblib.delayed(_work)(function, i, task) for i, task in enumerate(tasks))
    with joblib.parallel_config(
        "loky", inner_max_num_threads=1, initializer=_end_with, initargs=(os.getpid(),)
    ):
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
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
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
        in_flight = _TASKS_PER_THREAD * (sum(client.nthreads().values()) + 1)
        running = distributed.as_completed(islice(futures, in_flight), loop=client.loop)
        for done in running:
            try:
                yield done.result()
            except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
                raise ComputationError(f"the cluster lost a task ({error}); run it again") from None
            done.release()
            running.update(list(islice(futures, 1)))


@dataclass(frozen=True)
class Workers:
    """This says where the tasks of a study run: on this computer's cores, or on a Dask cluster.

    Parameters
    ----------
    jobs : int, optional
        The number of local processes. The default is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose cluster is then used instead.

    Raises
    ------
    InputError
        If `jobs` is not a whole number from 1 to 1024.
    """

    jobs: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None:
            whole_number("jobs", self.jobs, 1, 1024)

    def unordered(
        self, function: Callable[..., T], tasks: Iterable[Task]
    ) -> Iterator[tuple[int, T]]:
        """Call `function(*task)` for each task, and yield the results as they finish.

        Parameters
        ----------
        function : callable
            A function that can be pickled.
        tasks : iterable of tuple
            The arguments of each call. They are drawn only as workers become free.

        Returns
        -------
        iterator of (int, result)
            The index of each task, with its result.

        Raises
        ------
        InputError
            If Dask is not installed, or its scheduler does not answer.
        ComputationError
            If a worker is killed and its task is lost.
        """
        if self.scheduler:
            return _on_cluster(function, tasks, self.scheduler)
        return _locally(function, tasks, self.jobs or cores())

    def map(
        self, function: Callable[..., T], tasks: Iterable[Task], progress: Progress | None = None
    ) -> list[T]:
        """Call `function(*task)` for each task, and return the results in the tasks' order.

        Parameters
        ----------
        function : callable
            A function that can be pickled.
        tasks : iterable of tuple
            The arguments of each call.
        progress : callable, optional
            It is called with the number of finished tasks and the number of all tasks.

        Returns
        -------
        list
            The result of each task.

        Raises
        ------
        InputError, ComputationError
            As for `unordered`.
        """
        listed = list(tasks)
        results = {}
        for index, result in self.unordered(function, listed):
            results[index] = result
            if progress:
                progress(len(results), len(listed))
        return [results[i] for i in range(len(listed))]
