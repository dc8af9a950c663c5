"""One event of many trajectories that are in the same stage, and what it does to their timers."""

import math
from typing import Any

from trajsim.kernels import dynamics
from trajsim.kernels import layout as at
from trajsim.kernels.compiler import routine
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.loop.draws import draw
from trajsim.kernels.loop.importance import propose, reweight
from trajsim.kernels.loop.records import log_events
from trajsim.kernels.simd import vectors
from trajsim.kernels.simd.moves import add_to, load, store
from trajsim.kernels.simd.vectors import Array, count_bits, fma, lane_bits, maximum, minimum, splat, where

# A wait or a click counts as lowering the fidelity if ln(infidelity) rises by more than this.
_RISE = 1e-9


@routine
def update_timers(lanes: Array, count: int, stage: Any, channels: Any) -> None:
    """After an event of each lane, start its timer afresh or let it run on.

    The dynamics has ended the wait at the lane's TIMER at the latest, with the channel of a timeout.
    """
    running, timeout = stage.duration < math.inf, channels[stage.last + 1]
    for first in range(0, count if running or stage.sets_timer else 0, WIDTH):
        tile = first // WIDTH * TILE
        channel, time = load(lanes, tile + at.CHANNEL), load(lanes, tile + at.TIME)
        left = deadline = splat(math.inf)
        if running:
            left = maximum(load(lanes, tile + at.TIMER) - load(lanes, tile + at.WAIT), 0.0)
            deadline = load(lanes, tile + at.DEADLINE)
            # Lanes whose timers began together end them at the very same time, whatever happened between.
            began = load(lanes, tile + at.TIME_START)
            time = where(channel == timeout.number, maximum(deadline, began), time)
            store(lanes, tile + at.TIME, time)
        duration = splat(timeout.timer)
        for index in range(stage.first, stage.last + 1):
            duration = where(channel == channels[index].number, channels[index].timer, duration)
        store(lanes, tile + at.TIMER, where(duration < 0.0, left, duration))
        store(lanes, tile + at.DEADLINE, where(duration < 0.0, deadline, time + duration))


@routine
def read_timers(now: Array, lanes: Array, count: int, timed: bool) -> None:
    """Add the timers of parked lanes to `now`, their states at a point, so that copies can inherit them."""
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        deadline = load(lanes, tile + (at.PREVIOUS_DEADLINE if timed else at.DEADLINE))
        left = deadline - load(now, tile + at.TIME) if timed else load(lanes, tile + at.TIMER)
        store(now, tile + at.DEADLINE, deadline)
        store(now, tile + at.TIMER, left)


@routine
def restart(now: Array, lanes: Array, count: int) -> None:
    """Make the states in `now`, with their timers, the ones from which the lanes draw their next waits."""
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        for row in range(tile, tile + at.DRAWS, WIDTH):
            store(lanes, row, load(now, row))
        for row in (tile + at.TIMER, tile + at.DEADLINE):
            store(lanes, row, load(now, row))


@routine
def shift_stages(lanes: Array, count: int, shift: int) -> None:
    """Move the lanes to the same stages of another slice."""
    for first in range(0, count, WIDTH):
        stage = load(lanes, first // WIDTH * TILE + at.STAGE) + shift
        store(
            lanes, first // WIDTH * TILE + at.STAGE, where(vectors.lane_numbers() < count - first, stage, 0.0)
        )


@routine
def add_events(lanes: Array, count: int, end: float, sums: Array) -> None:
    """Add the events just taken to the sums of their stage. Counts go into the first lane of their rows."""
    wait_sum = squares = dwell = splat(0.0)
    waits = waits_lowering = detected = clicks_lowering = 0
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        wait, log_before = load(lanes, tile + at.WAIT), load(lanes, tile + at.LOG_BEFORE)
        stay = minimum(wait, end - load(lanes, tile + at.TIME_START))
        if first + WIDTH > count:
            live = vectors.lane_numbers() < count - first
            wait, stay = where(live, wait, math.inf), where(live, stay, 0.0)
        happens, wait = lane_bits(wait < math.inf), where(wait < math.inf, wait, 0.0)
        wait_sum, squares, dwell = wait_sum + wait, fma(wait, wait, squares), dwell + stay
        clicks = happens & lane_bits(load(lanes, tile + at.CLICKED) > 0.0)
        waits, detected = waits + count_bits(happens), detected + count_bits(clicks)
        log_start = load(lanes, tile + at.LOG_START)
        waits_lowering += count_bits(happens & lane_bits(log_before > log_start + _RISE))
        clicks_lowering += count_bits(clicks & lane_bits(load(lanes, tile + at.LOG) > log_before + _RISE))
    add_to(sums, at.WAIT_SUM * WIDTH, wait_sum)
    add_to(sums, at.WAIT_SQUARES * WIDTH, squares)
    add_to(sums, at.DWELL * WIDTH, dwell)
    sums[at.WAITS, 0] += waits
    sums[at.WAITS_LOWERING, 0] += waits_lowering
    sums[at.DETECTED, 0] += detected
    sums[at.CLICKS_LOWERING, 0] += clicks_lowering


@routine
def step(lanes: Array, count: int, stage: int, job: Any, machine: Any, work: Any, outputs: Any) -> None:
    """Advance the first `count` lanes by one event. A timeout is an event, and uses up a draw like any other.

    Each part is a short loop over all lanes, which keeps the processor's pipelines full.
    """
    by_stage, events = outputs
    draw(lanes, count, job)
    if job.splitting:
        least_share = (
            machine.least_shares[job.point, stage - job.offset] if len(machine.least_shares) else 0.0
        )
        propose(lanes, count, at.MINUS_LOG_ETA, machine.proposals[stage], least_share, job)
    dynamics.wait_and_jump(machine.dynamics, lanes, count, stage, job, machine, work)
    if job.timers:
        update_timers(lanes, count, machine.stages[stage], machine.channels)
    if job.splitting:
        reweight(lanes, count, machine.proposals[stage], job)
    elif not job.sliced:
        add_events(lanes, count, job.end, by_stage[stage])
    if len(events.initial_kets):
        log_events(lanes, count, job, machine, work, events)
