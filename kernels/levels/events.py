"""How a system of D levels starts and takes an event, and the kernel that simulates it."""

import math
from typing import Any

import numpy as np

from trajsim.kernels import dynamics
from trajsim.kernels import layout as at
from trajsim.kernels.compiler import inline, routine
from trajsim.kernels.dynamics import IMPOSSIBLE, choose_outcome, conclude_event, implements
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.levels import (
    kets,
    snapshot,  # noqa: F401  (this and the next have the other operations)
    sums,  # noqa: F401
)
from trajsim.kernels.levels.kets import fetch, log_infidelity, normalise, place_size, put, take, tile_size
from trajsim.kernels.levels.ladder import wait
from trajsim.kernels.levels.layout import COMPONENT, FIRST, HOME, KET, LOG_SCALE, PLACES, LevelTables
from trajsim.kernels.loop.advance import anyone_waiting, join_queues, next_queue
from trajsim.kernels.loop.draws import uniforms
from trajsim.kernels.loop.points import entry_named
from trajsim.kernels.simd import vectors
from trajsim.kernels.simd.moves import (
    align_stack,
    gather,
    gather_at,
    load,
    load_complex,
    scatter,
    store,
    store_complex,
)
from trajsim.kernels.simd.vectors import Array, Real, all_of, conj, fma, imag, minimum, real, splat, where
from trajsim.kernels.simd.vmath import exp_and_expm1, half_turn, log


@routine
def _image(operator: Array, jump: Any, tiles: Array, levels: int, target: int, scale: Real) -> Real:
    """Apply a jump operator to the kets in tile 0, whose exp(q/2) is `scale`. Returns the rates.

    After a triangular jump y keeps its q. If the jump is `off_target_only`, the whole image lacks `scale`.
    """
    align_stack()
    tail = splat(0.0)
    for i in range(levels):
        entries = operator[np.uint64(i)]
        row = entries[1] * load_complex(tiles, FIRST + COMPONENT)
        for j in range(2, levels):
            row = kets.add_product(entries[np.uint64(j)], tiles, FIRST + COMPONENT * j, row)
        if not (jump.off_target_only or (jump.triangular and i > 0)):
            row = fma(entries[0], load_complex(tiles, FIRST), row * scale)
        store_complex(tiles, target + FIRST + COMPONENT * i, row)
        if i > 0:
            tail = fma(real(row), real(row), fma(imag(row), imag(row), tail))
    head = vectors.abs2(load_complex(tiles, target + FIRST))
    if jump.off_target_only:
        return (head + tail) * scale * scale
    return fma(tail * scale, scale, head) if jump.triangular else head + tail


@routine
def jump(
    system: Any, route: Any, channels: Any, tiles: Array, scale: Real, uniform: Real, set_channel: Real
) -> Any:
    """Take the normalised kets in tile 0, whose exp(q/2) is `scale`, through an event, into tile 1.

    A lane takes its `set_channel`. Where that is -1, `uniform` chooses one in proportion to its rate.

    Returns:
        The channels' numbers, next stages and clicks; the new log infidelities; and the hazards as a and b,
        for exp(a)·b.
    """
    align_stack()
    levels, timeout = system.kets.shape[1], route.last + 1
    size, log_scale = tile_size(levels), load(tiles, LOG_SCALE)
    timed_out = set_channel == channels[timeout].number
    first, last = timeout if all_of(timed_out) else route.first, route.last if all_of(~timed_out) else timeout
    rate = splat(0.0)
    for index in range(first, last + 1):
        image = (1 + index - first) * size
        store(tiles, image, _image(system.operators[index], system.jumps[index], tiles, levels, image, scale))
        if index < timeout:  # the rates wait in the images' rows for q
            rate += load(tiles, image)

    left, chosen_index = uniform * rate, splat(first)
    outcome = splat(channels[first].number), splat(channels[first].next), splat(channels[first].clicks)
    for index in range(first + 1, last + 1):
        left -= load(tiles, (index - first) * size)
        chosen = set_channel == channels[index].number
        if index < timeout:
            chosen |= (set_channel < 0.0) & (left >= 0.0)
        take(tiles, levels, (1 + index - first) * size, size, where(chosen, 1.0, 0.0))
        chosen_index = where(chosen, index, chosen_index)
        outcome = choose_outcome(chosen, channels[index], outcome)

    new_scale, new_log_scale, log_factor = splat(1.0), splat(0.0), splat(0.0)
    for index in range(first, last + 1):
        chosen = chosen_index == index
        if system.jumps[index].off_target_only:
            log_factor = where(chosen, log_scale, log_factor)
        elif system.jumps[index].triangular:
            new_scale = where(chosen, scale, new_scale)
            new_log_scale = where(chosen, log_scale, new_log_scale)
    store(tiles, size + LOG_SCALE, new_log_scale)
    rate = normalise(tiles, levels, size, new_scale)[0]

    log_after = log_infidelity(system, int(channels[first].next), tiles, size)
    for index in range(first + 1, last + 1):
        following = channels[index].next
        chosen = outcome[1] == following
        if following != channels[index - 1].next and not all_of(~chosen):
            log_after = where(chosen, log_infidelity(system, int(following), tiles, size), log_after)
    impossible = (rate < IMPOSSIBLE) | (log_factor == -math.inf)  # such a lane gets no weight, and stops
    outcome = outcome[0], outcome[1], where(impossible, math.inf, outcome[2])
    hazard = where(impossible, 0.0, log_factor), where(impossible, IMPOSSIBLE, rate)
    return outcome, where(impossible, -math.inf, log_after), hazard


run_levels = entry_named("run_levels")

_FURTHER_DRAWS = 2.0**50  # a Haar-random ket takes draw 0, and then draws from here, beyond any event's


@inline
def _haar_random(tiles: Array, levels: int, seed: Any, index: Real) -> None:
    """Fill tile 0. Of the weight of n components, the last n - 1 hold a part u^(1/(n - 1)), for uniform u."""
    weight, phase = splat(1.0), splat(1 + 0j)
    for i in range(levels - 1):
        u, v = uniforms(seed, index, splat(_FURTHER_DRAWS + i if i else 0.0))
        part, part_less_one = exp_and_expm1(log(u) * (1 / (levels - 1 - i)))
        store_complex(tiles, FIRST + COMPONENT * i, phase * vectors.sqrt(-weight * part_less_one))
        sine, cosine = half_turn(v)
        weight, phase = weight * part, complex(cosine, sine) * complex(cosine, sine)
    store_complex(tiles, FIRST + COMPONENT * (levels - 1), phase * vectors.sqrt(weight))


@inline
def _into_frame(tiles: Array, levels: int, frame: Array) -> None:
    """Take tile 0 from the laboratory basis into a frame, by way of tile 1."""
    spare = tile_size(levels)
    for j in range(levels):
        component = splat(0j)
        for i in range(levels):
            component = fma(conj(splat(frame[i, j])), load_complex(tiles, FIRST + COMPONENT * i), component)
        store_complex(tiles, spare + FIRST + COMPONENT * j, component)
    for row in range(FIRST, spare, WIDTH):
        store(tiles, row, load(tiles, spare + row))


@inline
def _homes(first: int, levels: int) -> Real:
    """The offsets of the first places of a tile's lanes."""
    return (vectors.lane_numbers() + first) * (PLACES * place_size(levels))


@implements(dynamics.set_states, LevelTables)
def set_states(system: Any, lanes: Array, count: int, job: Any, work: Any) -> None:
    """Each ket goes into its lane's first place."""
    levels, tiles = system.kets.shape[1], work.scratch
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        if job.uniform:
            _haar_random(tiles, levels, job.seed, load(lanes, tile + at.INDEX))
            if levels > 2:  # a larger frame is not unique, and rounding must not decide which ket is drawn
                _into_frame(tiles, levels, system.readout.frames[job.stage])
        else:
            offsets = load(lanes, tile + at.CHANNEL) * (2 * levels)
            for row in range(2 * levels):
                store(tiles, FIRST + row * WIDTH, gather_at(system.kets, row, offsets))
        store(tiles, LOG_SCALE, 0.0)
        normalise(tiles, levels, 0, splat(1.0))
        if job.uniform:
            store(lanes, tile + at.LOG, log_infidelity(system, job.stage, tiles, 0))
        put(tiles, levels, 0, work.kets, _homes(first, levels))
        store(lanes, tile + KET, _homes(first, levels))
        store(lanes, tile + HOME, _homes(first, levels))


@implements(dynamics.wait_and_jump, LevelTables, merged=True)
def wait_and_jump(
    system: Any, lanes: Array, count: int, stage: int, job: Any, machine: Any, work: Any
) -> None:
    """One tile at a time, so that its kets stay in the first-level cache."""
    levels, tiles, route = system.kets.shape[1], work.scratch, machine.stages[stage]
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        ket, home = load(lanes, tile + KET), load(lanes, tile + HOME)
        fetch(tiles, levels, work.kets, ket)
        limit = timer = load(lanes, tile + at.TIMER) if route.duration < math.inf else splat(math.inf)
        log_eta, set_channel = -load(lanes, tile + at.MINUS_LOG_ETA), splat(-1.0)
        if job.splitting:
            set_wait, set_channel = load(lanes, tile + at.SET_WAIT), load(lanes, tile + at.SET_CHANNEL)
            log_eta = where(set_wait < 0.0, log_eta, -math.inf)
            # Of a wait that ends after the run, nothing matters but that it does.
            limit = where(set_wait < 0.0, timer, minimum(minimum(set_wait, 2 * job.end), timer))
        waited, scale, survival = wait(system.ladders, stage, tiles, log_eta, minimum(limit, job.longest))
        log_before = log_infidelity(system, stage, tiles, 0)
        if route.duration < math.inf:
            set_channel = where(waited == timer, machine.channels[route.last + 1].number, set_channel)
        uniform = load(lanes, tile + at.CHANNEL_UNIFORM)
        outcome, log_after, hazard = jump(system, route, machine.channels, tiles, scale, uniform, set_channel)

        ket = where(ket == home, home + place_size(levels), home)
        put(tiles, levels, tile_size(levels), work.kets, ket)
        outcome = outcome[0], outcome[1], where(waited < math.inf, outcome[2], math.inf)
        conclude_event(lanes, tile, waited, outcome, load(lanes, tile + at.LOG), log_before)
        store(lanes, tile + KET, ket)
        store(lanes, tile + at.LOG, log_after)
        if job.splitting:
            log_likelihood = survival[0] + log(survival[1]) + hazard[0] + log(hazard[1])
            store(lanes, tile + at.LOG_LIKELIHOOD, log_likelihood)


@implements(dynamics.look_ahead, LevelTables)
def look_ahead(system: Any, now: Array, count: int, operators: Array, job: Any, work: Any) -> None:
    """Stage by stage."""
    levels, tiles, size = operators.shape[1], work.scratch, tile_size(operators.shape[1])
    join_queues(work.queues, now, work.everyone, count, at.STAGE, math.inf, now[:0])
    while anyone_waiting(work.queues):
        stage, taken = next_queue(work.queues, work.picked)
        for first in range(0, taken, WIDTH):
            fetch(tiles, levels, work.kets, gather(now, KET, work.picked, first))
            if not job.closed:
                kets.expand(tiles, levels, 0, 0)
            kets.multiply_whole(operators[stage - job.offset], tiles, 0, tiles, size)
            value = splat(0.0)
            for row in range(FIRST, size, WIDTH):
                value = fma(load(tiles, row), load(tiles, size + row), value)
            scatter(now, at.AHEAD, work.picked, first, value)


@implements(dynamics.adopt_states, LevelTables)
def adopt_states(system: Any, lanes: Array, count: int, job: Any, work: Any) -> None:
    """Copy the kets into places where no parent's ket lies.

    On the time clock those are in the places for a point. On the jump clock they are in the other two.
    """
    levels, tiles = system.kets.shape[1], work.scratch
    place = 0 if job.timed else (PLACES - 1) * place_size(levels)
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        fetch(tiles, levels, work.kets, load(lanes, tile + KET))
        put(tiles, levels, 0, work.kets, _homes(first, levels) + place)
        store(lanes, tile + KET, _homes(first, levels) + place)
        store(lanes, tile + HOME, _homes(first, levels))


@implements(dynamics.change_frames, LevelTables)
def change_frames(system: Any, lanes: Array, count: int, shift: int, work: Any) -> None:
    """Stage by stage, by way of the laboratory basis."""
    levels, tiles, frames = system.kets.shape[1], work.scratch, system.readout.frames
    join_queues(work.queues, lanes, work.everyone, count, at.STAGE, math.inf, lanes[:0])
    while anyone_waiting(work.queues):
        stage, taken = next_queue(work.queues, work.picked)
        for first in range(0, taken, WIDTH):
            ket = gather(lanes, KET, work.picked, first)
            fetch(tiles, levels, work.kets, ket)
            kets.expand(tiles, levels, 0, tile_size(levels))
            kets.multiply_whole(frames[stage], tiles, tile_size(levels), tiles, 0)
            _into_frame(tiles, levels, frames[stage + shift])
            store(tiles, LOG_SCALE, 0.0)
            normalise(tiles, levels, 0, splat(1.0))
            put(tiles, levels, 0, work.kets, ket)
