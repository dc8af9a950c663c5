"""A run's work as tasks, and where they run: in this thread, on threads of our own, or on an executor."""

import math
import pickle
import re
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from trajsim._version import __version__
from trajsim.errors import InputError
from trajsim.inputs.arrays import shown
from trajsim.inputs.isolation import default_errstate
from trajsim.kernels import digest
from trajsim.kernels.layout import SCALED_COLUMNS, UNSCALED_COLUMNS
from trajsim.sampling import event_log, spec
from trajsim.sampling.arguments import as_threads
from trajsim.sampling.event_log import RecordColumns, batch_size, batches, launch_recording
from trajsim.sampling.launch import Stopped
from trajsim.sampling.plan import Plan
from trajsim.sampling.resources import free_address_space, free_memory, usable_cpus
from trajsim.sampling.tally import Tally, tally_trajectories

_INLINE_WORK = 2**22  # the calling thread cannot be interrupted, so it takes no larger chunks than this
_TASK_WORK = 2**25  # enough to outweigh a scheduler's milliseconds
_TASK_BYTES = 2**23  # of a task's tallies, so that all those in flight stay small beside the memory
RECORDS_IN_FLIGHT = 3e8  # bytes of whole chunks of records that may wait to be written
_POLL_SECONDS = 0.1  # so long, at most, a timeout or Ctrl-C goes unnoticed
_WORKER_START_SECONDS = 15.0  # workers that were started along with the run have joined by then
_OPEN_CLIENT = "Give an open, blocking one: distributed.Client(address)"

Piece = Tally | RecordColumns


class Task(NamedTuple):
    """One batch of records, or some chunks to tally, or one chunk to record and tally at once.

    Attributes:
        records: The numbers of the trajectories to record.
        chunks: The numbers of the chunks to tally.
    """

    records: range
    chunks: range


def tally_bytes(plan: Plan) -> int:
    """Roughly, the size of a tally."""
    states = 2 * plan.machine.own_stages * plan.machine.levels**2 * (plan.spec.observables is not None)
    return 8 * len(plan.tables.points) * (SCALED_COLUMNS + UNSCALED_COLUMNS + states + 3 * len(plan.probes))


def tasks(plan: Plan, first: int, bundle: int, at_once: bool) -> Iterator[Task]:
    """From chunk `first` on, with up to `bundle` chunks a task. A chunk's records come before its tally.

    Kept trajectories are simulated again for their records, from the same random numbers. But a plain
    chunk that is kept whole may be recorded and tallied `at_once`, which gives the same bits.
    """
    while first < plan.chunks:
        chunk = plan.chunk(first)
        kept = range(chunk.start, min(chunk.stop, plan.spec.kept))
        if at_once and kept == chunk and not plan.population:
            yield Task(chunk, range(first, first + 1))
            first += 1
            continue
        yield from (Task(batch, range(0)) for batch in batches(kept, batch_size(plan)))
        last = first + 1 if chunk.stop < plan.spec.kept else min(first + bundle, plan.chunks)
        yield Task(range(0), range(first, last))
        first = last


@default_errstate
def perform(plan: Plan, task: Task, stop: np.ndarray | None = None) -> list[Piece]:
    """Simulate a task in this thread. Setting stop[0] from another thread raises Stopped."""
    if not task.records:
        return [tally_trajectories(plan, plan.chunk(index), stop) for index in task.chunks]
    if not task.chunks:
        return [event_log.record_trajectories(plan, task.records, stop)]
    records: list[RecordColumns] = []
    tally = tally_trajectories(plan, task.records, stop, partial(launch_recording, plan, records))
    return [*records, tally]


def installation() -> str:
    """What two installations of trajsim must share for a seed to give the same trajectories in both."""
    return f"{__version__} (random stream {spec.STREAM}, kernel {digest.SOURCE_DIGEST})"


def perform_remotely(caller: str, plan: bytes, task: Task) -> list[Piece]:
    """`perform` in another process, which must have the `installation` of the `caller`.

    The plan travels as bytes, which no scheduler takes apart, and which are read only after the check.
    """
    if caller != installation():
        raise InputError(
            f"executor has a worker with trajsim {installation()}. Install {caller} on all of them, "
            "and start them again"
        )
    return perform(pickle.loads(plan), task)


@dataclass(frozen=True)
class Workers:
    """Who does the work of a run.

    Attributes:
        executor: The user's, or None for threads of our own.
        count: Returns how many tasks can run at once, which on a cluster changes as workers join.
        watch: Called while the run waits. It warns of a cluster without workers, or refuses it.
    """

    executor: Executor | None
    count: Callable[[], int]
    watch: Callable[[], None] = lambda: None

    def in_flight(self) -> int:
        """The most tasks to hand out: one running and one queued for each worker, and two on their way."""
        return 2 * self.count() + 2


def as_workers(threads: Any, executor: Any, has_timeout: bool = False) -> Workers:
    """Check these two arguments of `simulate`. A run that `has_timeout` waits that long for workers."""
    threads = as_threads(threads)
    if not isinstance(executor, type) and hasattr(executor, "get_executor"):
        closed = getattr(executor, "status", None) in ("closing", "closed")
        if closed or getattr(executor, "asynchronous", False):
            state = "closed" if closed else "asynchronous"
            raise InputError(f"executor is a Dask client that is {state}. {_OPEN_CLIENT}")
        cluster = _Cluster(executor, has_timeout)
        executor = executor.get_executor(pure=False)
        return Workers(executor, lambda: threads or cluster.size() or 1, cluster.watch)
    if not (executor is None or isinstance(executor, Executor)):
        raise InputError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4), or a Dask "
            f"client, such as distributed.Client(address), but got {shown(executor)}"
        )
    size = threads or getattr(executor, "_max_workers", None) or usable_cpus()
    return Workers(executor, lambda: size)


class _Cluster:
    """The workers of a Dask client, as they come and go."""

    def __init__(self, client: Any, patient: bool) -> None:
        self._client, self._patient = client, patient
        self._size, self._asked = 0, -math.inf
        self._empty_since: float | None = None

    def size(self) -> int:
        """The threads of all workers. The scheduler is asked at most once a second."""
        if self._client.scheduler is None:
            raise InputError(f"executor is a Dask client that has been closed. {_OPEN_CLIENT}")
        if time.monotonic() >= self._asked + 1:
            self._size, self._asked = sum(self._client.nthreads().values()), time.monotonic()
            self._patient |= self._size > 0  # a worker that is lost is often started again
        return self._size

    def watch(self) -> None:
        """Warn whenever the cluster is empty, and refuse one that gives no sign of ever having a worker."""
        address = self._client.scheduler.address if self._client.scheduler else "ADDRESS"
        empty, remedy = "the Dask cluster has no workers", f"Start one with 'dask worker {address}'"
        if self.size():
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
            warnings.warn(f"{empty}, so the run is waiting. {remedy}", stacklevel=2)
        elif time.monotonic() >= self._empty_since + _WORKER_START_SECONDS and not self._expects_workers():
            raise InputError(
                f"executor: {empty}, and none joined within {_WORKER_START_SECONDS:g} s. {remedy}. "
                "To wait for workers that are queued, give a timeout (--timeout)"
            )

    def _expects_workers(self) -> bool:
        """A cluster object knows of the workers that it has requested, or will request as it adapts."""
        cluster = self._client.cluster
        return self._patient or bool(getattr(cluster, "plan", None) or getattr(cluster, "_adaptive", None))


def pieces(
    plan: Plan, first: int, workers: Workers, holds_records: bool
) -> Generator[Piece | None, None, None]:
    """The records and tallies from chunk `first` on, in order. While it waits it yields None now and then.

    A caller that `holds_records` in memory has room for all of them. Otherwise they are to be written.
    Closing it stops the work. The user's executor is never shut down.
    """
    # Recording and tallying at once saves half of the work, but holds a chunk for each worker and the writer.
    room = int(RECORDS_IN_FLIGHT / event_log.recorded_chunk_bytes(plan))
    at_once = room > (0 if holds_records else workers.count())
    if holds_records and not at_once:  # larger chunks will do, if making all records at once would fit well
        free = min(free_memory(), free_address_space())
        at_once = plan.spec.kept * event_log.working_bytes(plan) < free / 2
    writes_many = not holds_records and plan.spec.kept > (first + 1) * plan.chunk_size
    # A single worker gets a thread only to go on while this one writes.
    alone = first + 1 >= plan.chunks or (workers.count() == 1 and not writes_many)
    if (
        workers.executor is None
        and alone
        and (len(plan.chunk(first)) * plan.tables.cost(plan.events)) <= _INLINE_WORK
    ):
        for task in tasks(plan, first, 1, at_once):
            yield from perform(plan, task)
        return
    executor = workers.executor or ThreadPoolExecutor(workers.count(), "trajsim")
    stop = np.zeros(1, bool)
    try:
        if isinstance(executor, ThreadPoolExecutor):
            _load_kernel(plan)
            function, bundle = partial(perform, plan, stop=stop), 1
        else:
            function = partial(perform_remotely, installation(), pickle.dumps(plan))
            at_once = False  # messages stay small
            fitting = min(
                _TASK_WORK / (plan.chunk_size * plan.tables.cost(plan.events)),
                _TASK_BYTES / tally_bytes(plan),
            )
            bundle = max(int(min(fitting, (plan.chunks - first) / workers.in_flight())), 1)
        waiting, most = tasks(plan, first, bundle, at_once), room if at_once and writes_many else sys.maxsize
        yield from _in_order(partial(_submit, executor, function), waiting, workers, most)
    finally:
        stop[0] = True
        if executor is not workers.executor:
            executor.shutdown()


def _submit(executor: Executor, function: Callable[[Task], list[Piece]], task: Task) -> Future[list[Piece]]:
    try:
        return executor.submit(function, task)
    except Exception as error:  # neither Python's pools nor Dask have a public class for this
        if not re.search("after shutdown|Client is closed", str(error)):
            raise
        raise InputError("executor has been shut down. Call simulate within its 'with' block") from None


def _load_kernel(plan: Plan) -> None:
    """In the calling thread, where Ctrl-C can interrupt a compilation."""
    with suppress(Stopped):
        tally_trajectories(plan, range(1), np.ones(1, bool))


def _in_order(
    submit: Callable[[Task], Future[list[Piece]]], waiting: Iterator[Task], workers: Workers, most: int
) -> Iterator[Piece | None]:
    flying: deque[Future[list[Piece]]] = deque()
    try:
        while True:
            flying.extend(map(submit, islice(waiting, max(min(workers.in_flight(), most) - len(flying), 0))))
            if not flying:
                return
            try:
                flying[0].exception(_POLL_SECONDS)
            except TimeoutError:
                workers.watch()
                yield None
            else:
                yield from flying.popleft().result()
    finally:
        for future in flying:
            future.cancel()
