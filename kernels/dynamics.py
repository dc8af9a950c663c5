"""What the shared loop asks of a dynamics: how states start, wait, jump and add up.

There are two, `qubit` and `levels`. Each operation takes the tables of one as its first argument, and the
type of those picks the code when the loop is compiled.
"""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from trajsim.kernels import layout as at
from trajsim.kernels.compiler import CalleeCompiler, Kernel, inline, routine
from trajsim.kernels.simd.moves import add_to, load, store
from trajsim.kernels.simd.vectors import Array, Mask, Real, where

IMPOSSIBLE = 1e-290  # a density below this is zero: it is near the end of the range of a float


def set_states(tables: Any, lanes: Array, count: int, job: Any, work: Any) -> None:
    """Give new lanes the initial ket that their CHANNEL names, or else a Haar-random one and its LOG."""


def wait_and_jump(
    tables: Any, lanes: Array, count: int, stage: int, job: Any, machine: Any, work: Any
) -> None:
    """Take lanes of one stage through their next event: set STATE and LOG, and call `conclude_event`.

    The wait ends when the survival falls to η, or at the lane's TIMER if the stage has one. Under splitting
    a SET_WAIT and SET_CHANNEL prescribe the event, and all lanes report LOG_LIKELIHOOD = ln ‖J·exp(-Gt)ψ‖².
    A wait beyond `job.longest` may end there in any event, which comes after its slice and is dropped.
    """


def evolve(tables: Any, work: Any, count: int, times: Any, job: Any, with_states: bool) -> None:
    """Carry each parked lane from its last event to a time, and put its LOG and CLICKS into work.spare.

    `times` holds the time of the point before, or the same, and then this one. `with_states` makes ready for
    `add_states` or a fresh start: the STATE, STAGE and TIME, and the log survival as LOG_LIKELIHOOD.
    """


def add_states(tables: Any, now: Array, count: int, job: Any, work: Any, sums: Array) -> None:
    """Add what gives the mean state, and the means and variances of observables, to one point's sums."""


def prepare_kets(tables: Any, lanes: Array, tile: int, count: int, work: Any) -> None:
    """Do for the first `count` lanes of a tile at once what `write_ket` needs, in work.scratch."""


def write_ket(tables: Any, lanes: Array, place: int, scratch: Array, frame: Array, target: Array) -> None:
    """Write one lane's state into `target` (D,), turned from its stage's frame into the laboratory basis."""


def look_ahead(tables: Any, now: Array, count: int, operators: Array, job: Any, work: Any) -> None:
    """Put ⟨ψ|W|ψ⟩ into AHEAD, with each lane's own stage's W of `operators` (S, D, D).

    If the machine is closed, W is zero on the target, and the result is over the infidelity.
    """


def adopt_states(tables: Any, lanes: Array, count: int, job: Any, work: Any) -> None:
    """After resampling has copied the STATE rows, make each copy independent of its parent."""


def change_frames(tables: Any, lanes: Array, count: int, shift: int, work: Any) -> None:
    """Write each lane's state in the frame of the stage whose number is `shift` above its own."""


def implements(operation: Kernel, tables: type, merged: bool = False) -> Callable[[Kernel], Kernel]:
    """Make a function the `operation` of the dynamics with these tables. See `compiler.merged`."""

    def register(function: Kernel) -> Kernel:
        kernel: Any = routine(function)
        options = getattr(kernel, "targetoptions", {}) | {"pipeline_class": CalleeCompiler}

        @overload(operation, jit_options=options, strict=False, inline="always" if merged else "never")
        def choose(first: Any, *others: Any) -> Kernel | None:
            return function if first.instance_class is tables else None

        return kernel

    return register


@inline
def choose_outcome(chosen: Mask, channel: Any, outcome: Any) -> tuple[Real, Real, Real]:
    """A channel's number, next stage and clicks in the chosen lanes, and `outcome` in the others."""
    number, following, clicks = outcome
    number, following = where(chosen, channel.number, number), where(chosen, channel.next, following)
    return number, following, where(chosen, channel.clicks, clicks)


@inline
def conclude_event(
    lanes: Array, tile: int, wait: Real, outcome: Any, log_start: Real, log_before: Real
) -> None:
    """Note an event in its lanes' rows.

    Args:
        lanes: The lane table.
        tile: The offset of the lanes in it.
        wait: Infinite where no event will ever come.
        outcome: The channel's number, next stage and clicks. Infinite clicks stop a lane on the jump clock.
        log_start: The log infidelity when the wait began.
        log_before: And when it ended.
    """
    number, following, clicks = outcome
    began = load(lanes, tile + at.TIME)
    store(lanes, tile + at.TIME, began + wait)
    store(lanes, tile + at.WAIT, wait)
    store(lanes, tile + at.STAGE, following)
    store(lanes, tile + at.CHANNEL, number)
    add_to(lanes, tile + at.CLICKS, clicks)
    store(lanes, tile + at.CLICKED, clicks)
    store(lanes, tile + at.TIME_START, began)
    store(lanes, tile + at.LOG_START, log_start)
    store(lanes, tile + at.LOG_BEFORE, log_before)
