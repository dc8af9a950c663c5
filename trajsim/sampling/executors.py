"""Where tasks run: in the calling thread, on threads of our own, or on the user's executor."""

import os
import pickle
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import numpy as np

from trajsim._version import __version__
from trajsim.errors import InputError
from trajsim.physics.arrays import shown
from trajsim.sampling.arguments import as_threads
from trajsim.sampling.launch import Stopped
from trajsim.sampling.plan import Plan
from trajsim.sampling.tally import tally_trajectories
from trajsim.sampling.tasks import Piece, Task, perform, perform_remotely, tally_bytes, tasks, work

_INLINE_WORK = 2**22  # the calling thread cannot be interrupted, so it takes no larger chunks than this
_TASK_WORK = 2**25  # enough to outweigh a scheduler's milliseconds
_TASK_BYTES = 2**23
_PATIENCE = 0.1  # seconds


@dataclass(frozen=True)
class Workers:
    """`count()` is how many tasks can run at once, which on a cluster changes as workers join."""

    executor: Executor | None
    count: Callable[[], int]

    def in_flight(self) -> int:
        return 2 * self.count() + 2


def as_workers(threads: Any, executor: Any) -> Workers:
    """Check these two arguments of `simulate`."""
    threads = as_threads(threads)
    if not isinstance(executor, type) and hasattr(executor, "get_executor"):
        count = _cluster_size(executor) if threads is None else lambda: threads
        return Workers(executor.get_executor(pure=False), count)
    if not (executor is None or isinstance(executor, Executor)):
        raise InputError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4), or a Dask "
            f"client, such as distributed.Client(address), but got {shown(executor)}"
        )
    size = threads or getattr(executor, "_max_workers", None) or _usable_cpus()
    return Workers(executor, lambda: size)


def _usable_cpus() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cluster_size(client: Any) -> Callable[[], int]:
    """Asks the scheduler about once a second."""

    @lru_cache(maxsize=1)
    def size(second: int) -> int:
        return max(sum(client.nthreads().values()), 1)

    return lambda: size(int(time.monotonic()))


def pieces(plan: Plan, first: int, workers: Workers) -> Generator[Piece | None, None, None]:
    """The records and tallies from chunk `first` on, in order. While it waits it yields None now and then.

    Closing it stops the work. The user's executor is never shut down.
    """
    alone = workers.executor is None and (first + 1 >= plan.chunks or workers.count() == 1)
    if alone and work(plan, len(plan.chunk(first))) <= _INLINE_WORK:
        for task in tasks(plan, first, 1):
            yield from perform(plan, task)
        return
    executor = workers.executor or ThreadPoolExecutor(workers.count(), "trajsim")
    stop = np.zeros(1, bool)
    try:
        if isinstance(executor, ThreadPoolExecutor):
            _load_kernel(plan)
            function, bundle = partial(perform, plan, stop=stop), 1
        else:
            function = partial(perform_remotely, __version__, pickle.dumps(plan))
            fitting = min(_TASK_WORK / work(plan, plan.chunk_size), _TASK_BYTES / tally_bytes(plan))
            bundle = max(int(min(fitting, (plan.chunks - first) / workers.in_flight())), 1)
        yield from _in_order(
            lambda task: executor.submit(function, task), tasks(plan, first, bundle), workers
        )
    finally:
        stop[0] = True
        if executor is not workers.executor:
            executor.shutdown()


def _load_kernel(plan: Plan) -> None:
    """In the calling thread, where Ctrl-C can interrupt a compilation."""
    with suppress(Stopped):
        tally_trajectories(plan, range(1), np.ones(1, bool))


def _in_order(
    submit: Callable[[Task], Future[list[Piece]]], waiting: Iterator[Task], workers: Workers
) -> Iterator[Piece | None]:
    flying: deque[Future[list[Piece]]] = deque()
    try:
        while True:
            flying.extend(map(submit, islice(waiting, max(workers.in_flight() - len(flying), 0))))
            if not flying:
                return
            try:
                flying[0].exception(_PATIENCE)
            except TimeoutError:
                yield None
            else:
                yield from flying.popleft().result()
    finally:
        for future in flying:
            future.cancel()
