"""The kets of D levels at one point, each evolved from its last event unless it can be carried there."""

import math
from typing import Any

import numpy as np

from trajsim.kernels import dynamics
from trajsim.kernels import layout as at
from trajsim.kernels.compiler import routine
from trajsim.kernels.dynamics import implements
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.levels.carry import carry_on, is_carried, set_aside
from trajsim.kernels.levels.kets import (
    expand,
    fetch,
    log_infidelity,
    multiply,
    multiply_whole,
    normalise,
    place_size,
    put,
    root_of_exp,
    take,
    tile_size,
)
from trajsim.kernels.levels.ladder import wait
from trajsim.kernels.levels.layout import COMPONENT, EVEN, FIRST, KET, LOG_SCALE, PLACES, LevelTables
from trajsim.kernels.loop.advance import anyone_waiting, join_queues, next_queue, unpark
from trajsim.kernels.simd import moves, vectors
from trajsim.kernels.simd.moves import load, load_complex, scatter, store, store_complex
from trajsim.kernels.simd.vectors import Array, Real, fma, maximum, splat, where
from trajsim.kernels.simd.vmath import exp_and_expm1, half_turn, log


@routine
def _amplitudes(modes: Any, stage: int, tiles: Array, levels: int, scale: Real, time: Real) -> None:
    """Put exp(-Λt)·V⁻¹ψ into tile 1, for the kets in tile 0, whose exp(q/2) is `scale`.

    With V that makes two products with a matrix, where the ladder takes about fifteen. Waits gain nothing
    from it, since each step towards a root would need all the exponentials afresh.
    """
    moves.align_stack()
    amplitudes = tile_size(levels)
    multiply(modes.inverses[stage], tiles, levels, 0, amplitudes, scale)
    for i in range(levels):
        value, place = modes.values[stage, i], amplitudes + FIRST + COMPONENT * i
        size = exp_and_expm1(time * -value.real)[0]
        sine, cosine = half_turn(time * (value.imag * (-0.5 / math.pi)))
        chord = (size + size) * sine
        factor = complex(fma(-chord, sine, size), chord * cosine)
        store_complex(tiles, place, factor * load_complex(tiles, place))


@implements(dynamics.evolve, LevelTables)
def evolve(system: Any, work: Any, count: int, times: Any, job: Any, with_states: bool) -> None:
    """Stage by stage. The result feeds only sums and resampling, so a whole tile may choose its way."""
    now, picked, tiles, levels = work.spare, work.picked, work.scratch, system.kets.shape[1]
    (before, time), wanted, size = times, with_states or len(system.targets), tile_size(levels)
    carried, taken = wanted and is_carried(system.carry, job), 0
    if carried:
        even = before < time and abs(time - before - system.carry.spacing) <= EVEN * time
        due = job.horizon if even else math.inf  # those that have had an event, or else all
        join_queues(work.queues, work.lanes, work.everyone, count, at.TIME, due, now[:0])
    else:
        unpark(work, count, False)
        join_queues(work.queues, now, work.everyone, count if wanted else 0, at.STAGE, math.inf, now[:0])
    while anyone_waiting(work.queues):
        stage, taken = next_queue(work.queues, picked)
        for first in range(0, taken, WIDTH):
            ket, home, _, _, _, began, _, clicks = moves.unpack(work.parked, at.PREVIOUS, picked, first)
            fetch(tiles, levels, work.kets, ket)
            since, scale = maximum(time - began, 0.0), root_of_exp(load(tiles, LOG_SCALE))
            by_modes = time > 0 and vectors.all_of(since < system.modes.reach[stage])
            if by_modes:
                _amplitudes(system.modes, stage, tiles, levels, scale, since)
            else:
                _, scale, survival = wait(system.ladders, stage, tiles, splat(-math.inf), since)
            if carried:
                basis = system.carry.modes if by_modes else system.readout.frames[0]
                set_aside(basis, tiles, size if by_modes else 0, scale, work.present, first)
                scatter(work.lanes, at.CLICKS, picked, first, clicks)
                continue
            if by_modes:
                multiply(system.modes.vectors[stage], tiles, levels, size, 0, scale)
                survival = splat(0.0), normalise(tiles, levels, 0, scale)[0]
            scatter(now, at.LOG, picked, first, log_infidelity(system, stage, tiles, 0))
            if with_states:
                ket = home + (PLACES - 1) * place_size(levels)
                put(tiles, levels, 0, work.kets, ket)
                scatter(now, KET, picked, first, ket)
                scatter(now, at.LOG_LIKELIHOOD, picked, first, survival[0] + log(survival[1]))
    if carried:
        carry_on(system.carry, work, count, taken)
    for first in range(0, count if job.splitting or job.sliced else 0, WIDTH):
        store(now, first // WIDTH * TILE + at.TIME, time)


@implements(dynamics.prepare_kets, LevelTables)
def prepare_kets(system: Any, lanes: Array, tile: int, count: int, work: Any) -> None:
    """Turn them all into the laboratory basis, in tile 0, with one product for each stage among them."""
    levels, tiles, stages = system.kets.shape[1], work.scratch, load(lanes, tile + at.STAGE)
    size, left = tile_size(levels), vectors.lane_bits(vectors.lane_numbers() < count)
    fetch(tiles, levels, work.kets, load(lanes, tile + KET))
    expand(tiles, levels, 0, size)
    while left:
        stage = lanes[np.uint64(tile + at.STAGE) + vectors.first_lane(left)]
        multiply_whole(system.readout.frames[int(stage)], tiles, size, tiles, 2 * size)
        take(tiles, levels, 2 * size, 0, where(stages == stage, 1.0, 0.0))
        left &= ~vectors.lane_bits(stages == stage)


@implements(dynamics.write_ket, LevelTables)
def write_ket(system: Any, lanes: Array, place: int, scratch: Array, frame: Array, target: Array) -> None:
    """From where `prepare_kets` has left it."""
    for i in range(len(target)):
        row = FIRST + COMPONENT * i + place % WIDTH
        target[i] = complex(scratch[np.uint64(row)], scratch[np.uint64(row + WIDTH)])
