"""How a qubit starts and takes an event, and the kernel that simulates it."""

import math
from typing import Any

import numpy as np

from trajsim.kernels import dynamics
from trajsim.kernels import layout as at
from trajsim.kernels.compiler import inline, routine
from trajsim.kernels.dynamics import IMPOSSIBLE, choose_outcome, conclude_event, implements
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.loop.draws import uniforms
from trajsim.kernels.loop.points import entry_named
from trajsim.kernels.qubit.flow import log_overlap
from trajsim.kernels.qubit.layout import X_THEN, Y_THEN, QubitTables, X, Y
from trajsim.kernels.qubit.snapshot import lane_state
from trajsim.kernels.qubit.waiting import find_timeouts, solve
from trajsim.kernels.simd.moves import align_stack, load, load_complex, store, store_complex
from trajsim.kernels.simd.vectors import Array, Complex, Mask, Real, abs2, all_of, fma, splat, sqrt, where
from trajsim.kernels.simd.vmath import half_turn, inverse_sqrt, log, log_or_minus_infinity

# A smaller |y|² is set to zero before it can become subnormal. The LOG row carries the infidelity on.
_NEGLIGIBLE = 1e-100


@inline
def _image(
    jump: Any, x: Complex, y: Complex, log_y: Real, triangular: bool
) -> tuple[Complex, Complex, Real, Real]:
    """The unnormalised state after a jump, and its unnormalised infidelity a·exp(b) as a and b."""
    upper, lower = fma(jump.jump[0], x, jump.jump[1] * y), jump.jump[3] * y
    if triangular:
        return upper, lower, abs2(splat(jump.off_target[1])), log_y
    miss = abs2(fma(jump.off_target[0], x, jump.off_target[1] * y))
    return upper, fma(jump.jump[2], x, lower), miss, splat(0.0)


@inline
def _either(chosen: Mask, image: Any, other: Any) -> tuple[Complex, Complex, Real, Real]:
    x, y = where(chosen, image[0], other[0]), where(chosen, image[1], other[1])
    return x, y, where(chosen, image[2], other[2]), where(chosen, image[3], other[3])


@inline
def _choose(lanes: Array, tile: int, state: Any, tables: Any, simple: bool, prescribed: bool) -> Any:
    """Choose a channel in proportion to its rate, unless it is prescribed.

    Returns its `_image`, ln of a factor that the image's squared norm lacks, and the channel's row.
    """
    x, y, log_y = state
    stage, route, jumps, channels = tables
    first, log_factor = channels[route.first], splat(0.0)
    outcome = splat(first.number), splat(first.next), splat(first.clicks)
    image = _image(jumps[route.first], x, y, log_y, simple or jumps[route.first].triangular)
    if not simple and route.last > route.first:
        rate = passed = abs2(image[0]) + abs2(image[1])
        for index in range(route.first + 1, route.last + 1):
            other = _image(jumps[np.uint64(index)], x, y, log_y, False)
            rate += abs2(other[0]) + abs2(other[1])
        left = fma(load(lanes, tile + at.CHANNEL_UNIFORM), rate, -passed)
        for index in range(route.first + 1, route.last + 1):
            jump, chosen = jumps[np.uint64(index)], left >= 0.0
            if not all_of(~chosen):
                other = _image(jump, x, y, log_y, jump.triangular)
                left -= abs2(other[0]) + abs2(other[1])
                image = _either(chosen, other, image)
                outcome = choose_outcome(chosen, channels[index], outcome)
    if not simple and prescribed:
        for index in range(route.first, route.last + 1 + (route.duration < math.inf)):
            jump, chosen = jumps[index], load(lanes, tile + at.SET_CHANNEL) == channels[index].number
            if all_of(~chosen):
                continue
            source = x, y, log_y
            if jump.off_target_only and stage.aligned:  # y may have underflowed, but not log_y
                source, log_factor = (splat(0j), splat(1 + 0j), splat(0.0)), where(chosen, log_y, log_factor)
            image = _either(chosen, _image(jump, source[0], source[1], source[2], jump.triangular), image)
            outcome = choose_outcome(chosen, channels[index], outcome)
    return image, log_factor, outcome


@inline
def _jump_all(lanes: Array, count: int, tables: Any, simple: bool, prescribed: bool) -> None:
    stage, route, jumps, _ = tables
    log_miss = log_or_minus_infinity(abs2(splat(jumps[route.first].off_target[1])))  # if `simple`
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        wait, minus_log_eta = load(lanes, tile + at.WAIT), load(lanes, tile + at.MINUS_LOG_ETA)
        x, y = load_complex(lanes, tile + X_THEN), load_complex(lanes, tile + Y_THEN)
        log_start = load(lanes, tile + at.LOG)
        log_y = fma(wait, -stage.shrink, log_start)
        if simple or stage.aligned:  # the norm is known from the root: ln(norm) = slow·wait - minus_log_eta
            log_before = log_y + fma(wait, -stage.slow, minus_log_eta)
        else:
            log_before = log_overlap(stage.off_target, x, y, abs2(x) + abs2(y))
        image, log_factor, outcome = _choose(lanes, tile, (x, y, log_y), tables, simple, prescribed)
        x, y, miss, log_scale = image
        number, following, clicks = outcome
        yy = abs2(y)
        rate = abs2(x) + yy
        if prescribed:  # a lane that cannot have this event gets no weight, and stops
            impossible = (rate < IMPOSSIBLE) | (log_factor == -math.inf)
            rate, clicks = where(impossible, IMPOSSIBLE, rate), where(impossible, math.inf, clicks)
            x = where(impossible, complex(math.sqrt(IMPOSSIBLE)), x)
            miss, yy = where(impossible, 0.0, miss), where(impossible, 0.0, yy)
            log_rate = log(rate) + where(impossible, 0.0, log_factor)
            store(lanes, tile + at.LOG_LIKELIHOOD, fma(wait, -stage.slow, log_rate))
        scale = inverse_sqrt(rate)
        store_complex(lanes, tile + X, x * scale)
        store_complex(lanes, tile + Y, y * where(yy > _NEGLIGIBLE * rate, scale, 0.0))
        if simple and not prescribed:  # this logarithm need not wait for the square root
            store(lanes, tile + at.LOG, log_scale + (log_miss - log(rate)))
        else:
            store(lanes, tile + at.LOG, log_scale + log_or_minus_infinity(miss * scale * scale))
        if not simple and stage.slow == 0 and route.duration == math.inf:
            never = minus_log_eta == 0.0
            wait, clicks = where(never, math.inf, wait), where(never, math.inf, clicks)
        conclude_event(lanes, tile, wait, (number, following, clicks), log_start, log_before)


@routine
def jump(lanes: Array, count: int, tables: Any, prescribed: bool) -> None:
    """Carry the lanes, whose waits are solved, through their events.

    `tables` holds the stage's own rows of `flows` and `stages`, and then all `jumps` and `channels`.
    If `prescribed`, lanes with a SET_CHANNEL take that, and all report their LOG_LIKELIHOOD.
    """
    align_stack()
    stage, route, jumps, _ = tables
    # The compiler makes a copy of the loop without the branches that an ideal one-channel scheme never takes.
    alone = route.first == route.last and route.duration == math.inf
    if alone and jumps[route.first].triangular and stage.slow > 0:
        _jump_all(lanes, count, tables, True, prescribed)
    else:
        _jump_all(lanes, count, tables, False, prescribed)


run_qubit = entry_named("run_qubit")


@implements(dynamics.set_states, QubitTables)
def set_states(qubit: Any, lanes: Array, count: int, job: Any, work: Any) -> None:
    """A Haar-random ket is a uniform point of the Bloch sphere."""
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        if job.uniform:
            u, v = uniforms(job.seed, load(lanes, tile + at.INDEX), splat(0.0))
            sine, cosine = half_turn(v)
            x = complex(sqrt(1.0 - u), splat(0.0))
            y = complex(cosine, sine) * complex(cosine, sine) * sqrt(u)
            store(lanes, tile + at.LOG, log_overlap(qubit.flows[job.stage].off_target, x, y, splat(1.0)))
        else:
            second, kets = load(lanes, tile + at.CHANNEL) > 0.0, qubit.kets
            x, y = where(second, kets[-1, 0], kets[0, 0]), where(second, kets[-1, 1], kets[0, 1])
        store_complex(lanes, tile + X, x)
        store_complex(lanes, tile + Y, y)


@implements(dynamics.wait_and_jump, QubitTables, merged=True)
def wait_and_jump(
    qubit: Any, lanes: Array, count: int, stage: int, job: Any, machine: Any, work: Any
) -> None:
    """A timeout is a prescribed event, like those of splitting."""
    flow, route = qubit.flows[stage], machine.stages[stage]
    has_timer = route.duration < math.inf
    if has_timer or job.sliced:
        find_timeouts(lanes, count, flow, machine.channels[route.last + 1].number, has_timer, job)
    prescribed = job.splitting or has_timer or job.sliced
    solve(lanes, count, flow, work.pending, prescribed)
    jump(lanes, count, (flow, route, qubit.jumps, machine.channels), prescribed)


@implements(dynamics.look_ahead, QubitTables)
def look_ahead(qubit: Any, now: Array, count: int, operators: Array, job: Any, work: Any) -> None:
    """Lane by lane."""
    for lane in range(count):
        place = lane // WIDTH * TILE + lane % WIDTH
        W = operators[np.uint32(now[np.uint64(place + at.STAGE)] - job.offset)]
        value = W[1, 1].real
        if not job.closed:
            x, y = lane_state(now, place)
            value = (x.conjugate() * (W[0, 0] * x + 2 * W[0, 1] * y)).real + value * (y.real**2 + y.imag**2)
        now[np.uint64(place + at.AHEAD)] = value


@implements(dynamics.adopt_states, QubitTables)
def adopt_states(qubit: Any, lanes: Array, count: int, job: Any, work: Any) -> None:
    """Nothing is left to do: the STATE rows hold the whole state."""


@implements(dynamics.change_frames, QubitTables)
def change_frames(qubit: Any, lanes: Array, count: int, shift: int, work: Any) -> None:
    """Lane by lane. A frame is (u, v) and (−v*, u*), so the change is a matrix ((a, b), (−b*, a*))."""
    stage, a, b = -1, 0j, 0j
    for lane in range(count):
        place = lane // WIDTH * TILE + lane % WIDTH
        if lanes[np.uint64(place + at.STAGE)] != stage:
            stage = int(lanes[np.uint64(place + at.STAGE)])
            old, new = qubit.frames[stage], qubit.frames[stage + shift]
            a = new[0, 0].conjugate() * old[0, 0] + new[1, 0].conjugate() * old[1, 0]
            b = new[0, 0].conjugate() * old[0, 1] + new[1, 0].conjugate() * old[1, 1]
        x, y = lane_state(lanes, place)
        x, y = a * x + b * y, a.conjugate() * y - b.conjugate() * x
        lanes[np.uint64(place + X)], lanes[np.uint64(place + X + WIDTH)] = x.real, x.imag
        lanes[np.uint64(place + Y)], lanes[np.uint64(place + Y + WIDTH)] = y.real, y.imag
