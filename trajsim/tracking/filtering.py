"""The bridge to `kernels.replay`: a linear equation solved along records of given events."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from trajsim import limits
from trajsim.errors import InputError
from trajsim.inputs.tolerances import ROUNDING, TINY
from trajsim.kernels.layout import TAYLOR_REACH
from trajsim.progress import Progress
from trajsim.sampling.launch import call
from trajsim.sampling.tables.ladder import Scaled, ladder
from trajsim.tracking.histories import Histories, kernel_input

_SHORT_DECAY = 100.0  # no mode of a short rung falls by more than exp(-this), so its entries are floats
_BURST_PRODUCTS = 2**22  # multiplications between two looks at Ctrl-C, counting one matrix for each event
MOST_BYTES = 2**32  # of the tables. Only many levels in many stages come near it


class Equation(NamedTuple):
    """A linear equation for n real numbers.

    Attributes:
        generator: For a machine stage, the matrix A (n, n) of dv/dt = Av between events.
        operator: For a machine stage and a channel, the matrix (n, n) of that event.
    """

    generator: Callable[[int], np.ndarray]
    operator: Callable[[int, int], np.ndarray]


class Solution(NamedTuple):
    """The unnormalised solution along N records.

    Attributes:
        at_times: (N, T, n). Beyond the end of a record it stays as it was.
        stages: (N, T), the machine stage at each time.
        at_events: (E, 2, n), before and after each event, if that was asked for.
    """

    at_times: Scaled
    stages: np.ndarray
    at_events: Scaled


class ImpossibleEvent(Exception):
    """An event of a single record leaves nothing of the solution but rounding. `click` counts from 0."""

    def __init__(self, events: Histories, row: int) -> None:
        self.click = int(np.isin(events.channel[:row], range(events.timeout)).sum())


class _Ladders(NamedTuple):
    """Stage s has `matrices[first[s]:first[s + 1]]`, transposed: A·step, then exp(A·step·2^j) from j = 0."""

    step: np.ndarray
    first: np.ndarray
    matrices: np.ndarray
    long: np.ndarray  # for each matrix, its place in `scales`, or -1
    scales: np.ndarray


class _Job(NamedTuple):
    """The arguments of `solve`, as the kernel takes them."""

    operators: np.ndarray
    operator: np.ndarray  # for each event, its row in those
    starts: np.ndarray
    anchors: np.ndarray
    times: np.ndarray
    stage_at: np.ndarray
    log_rounding: float
    burst: int


def solve(
    equation: Equation,
    events: Histories,
    starts: np.ndarray,
    times: np.ndarray,
    *,
    anchors: np.ndarray | None = None,
    at_events: bool = False,
    progress: Progress | None = None,
) -> Solution:
    """Follow an equation through the events of N records.

    Args:
        equation: What happens between the events and at them.
        events: The events.
        starts: (N, n), the vectors at t = 0.
        times: (T,), in order.
        anchors: (E, n), the vector after each event, if it is known already.
        at_events: Whether to report both sides of each event too.
        progress: Counts the events.

    Raises:
        ImpossibleEvent: If an event has no probability.
    """
    from trajsim.kernels import replay as kernel

    (records, size), count = starts.shape, len(events.time)
    channels = int(events.channel.max(initial=0)) + 1
    kinds, operator = np.unique(events.stage_before * channels + events.channel, return_inverse=True)
    kinds = kinds if anchors is None else kinds[:0]
    _require_room(len(kinds), size)
    operators = np.array([equation.operator(*divmod(kind, channels)).T for kind in kinds], order="C")
    ladders = _ladders(equation, events, size)
    job = _Job(
        operators=operators.reshape(-1, size, size),
        operator=kernel_input(operator),
        starts=kernel_input(starts),
        anchors=kernel_input(starts[:0] if anchors is None else anchors),
        times=kernel_input(times),
        stage_at=np.empty(records * len(times), np.int64),
        log_rounding=math.log(ROUNDING),
        burst=max(_BURST_PRODUCTS // size**2, 1),
    )
    work, reports, sides = (
        Scaled(*np.zeros((2, rows, size))) for rows in (kernel.ROWS, len(job.stage_at), 2 * count * at_events)
    )
    cursor = np.array([0, 0, -1], np.int64)
    arguments = ladders, events.for_kernel(), job, cursor, work, reports, sides
    while (outcome := call(kernel.follow, *arguments)) == kernel.PAUSED:
        if progress:
            progress.update(int(cursor[1]), count)
    if outcome != kernel.FINISHED:
        raise ImpossibleEvent(events, outcome)
    return Solution(
        Scaled(*(part.reshape(records, len(times), size) for part in reports)),
        job.stage_at.reshape(records, len(times)),
        Scaled(*(part.reshape(-1, 2, size) for part in sides)),
    )


def _require_room(matrices: int, size: int) -> None:
    if 8 * matrices * size**2 > MOST_BYTES:
        raise InputError(
            f"following this record takes over {MOST_BYTES / 2**30:g} GB of tables, which is the limit. "
            "Use fewer levels or fewer stages"
        )


def _ladders(equation: Equation, events: Histories, size: int) -> _Ladders:
    """Tabulate the stages that are visited, each up to its longest wait."""
    longest = events.longest_waits()
    steps, first = np.ones(len(longest)), [0]
    matrices: list[np.ndarray] = []
    long: list[int] = []
    scales: list[np.ndarray] = []
    for stage, wait in enumerate(longest):
        if wait > 0:
            generator = equation.generator(stage)
            speed = abs(generator).sum(axis=0).max()
            if speed * wait > limits.PHASE:
                raise InputError(
                    f"a wait of {wait:g} is over {limits.PHASE:g} times the model's shortest time scale, so "
                    "no digit of the state would be right. Give the times in the units of the Hamiltonian"
                )
            steps[stage] = 2.0 ** math.floor(math.log2(min(TAYLOR_REACH / speed, wait) if speed else wait))
            for matrix, scale in _rungs(generator * steps[stage], wait / steps[stage]):
                matrices.append(matrix.T)
                long.append(-1 if scale is None else len(scales))
                scales += [] if scale is None else [scale.T]
                _require_room(len(matrices) + len(scales), size)
        first.append(len(matrices))
    stacks = [np.array(stack, order="C").reshape(-1, size, size) for stack in (matrices, scales)]
    return _Ladders(steps, np.array(first, np.int64), stacks[0], np.array(long, np.int64), stacks[1])


def _rungs(exponent: np.ndarray, steps: float) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """The exponent, and then exp(exponent·2^j) for a wait of so many steps: values, and scales if long."""
    yield exponent, None
    decay = abs(exponent + exponent.T).sum(axis=0).max() / 2
    short = math.floor(math.log2(_SHORT_DECAY / decay)) + 1 if decay > TINY else math.inf
    for index, (values, scales) in enumerate(ladder(exponent, short)):
        yield values, None if index < short else scales
        # A long rung costs as much to square as to take once for each of its rows.
        if steps / 2**index < (2 if index + 1 < short else len(exponent)):
            return
