"""One event of many trajectories that are in the same stage: the wait, then the jump."""

import math
from typing import Any

from trajsim.kernels import layout as at
from trajsim.kernels.compiler import inline, routine
from trajsim.kernels.flow import log_overlap
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.memory import Array, add_to, load, load_complex, store, store_complex
from trajsim.kernels.philox import uniforms
from trajsim.kernels.simd import abs2, fma, lane_numbers, maximum, minimum, splat, sqrt, where
from trajsim.kernels.vectors import Complex, Real
from trajsim.kernels.vmath import log, log_or_minus_infinity
from trajsim.kernels.waiting import wait

# A smaller |y|² is set to zero before it can become subnormal. The LOG row carries the infidelity on.
_NEGLIGIBLE = 1e-100
# A wait or a click counts as lowering the fidelity if ln(infidelity) rises by more than this.
_RISE = 1e-9


@inline
def _apply(channel: Any, x: Complex, y: Complex) -> tuple[Complex, Complex]:
    lower = channel.jump[3] * y
    if not channel.triangular:
        lower = fma(channel.jump[2], x, lower)
    return fma(channel.jump[0], x, channel.jump[1] * y), lower


@inline
def _miss(channel: Any, x: Complex, y: Complex, log_y: Real) -> tuple[Real, Real]:
    """The unnormalised infidelity after a jump as (a, b), standing for a·exp(b)."""
    if channel.triangular:
        return abs2(splat(channel.miss[1])), log_y
    return abs2(fma(channel.miss[0], x, channel.miss[1] * y)), splat(0.0)


@inline
def _jump(
    lanes: Array, tile: int, x: Complex, y: Complex, log_y: Real, pick: Real, stage: Any, channels: Any
) -> Real:
    """Choose a channel in proportion to its rate, and store the state it gives. Returns its clicks."""
    channel = channels[stage.last]
    new_x, new_y = _apply(channel, x, y)
    miss, log_scale = _miss(channel, x, y, log_y)
    number, target, clicks = splat(stage.last - stage.first), splat(channel.next), splat(channel.clicks)
    if stage.last > stage.first:
        rate = abs2(new_x) + abs2(new_y)
        for index in range(stage.first, stage.last):
            other_x, other_y = _apply(channels[index], x, y)
            rate += abs2(other_x) + abs2(other_y)
        left = pick * rate
        for index in range(stage.first, stage.last):
            channel = channels[index]
            other_x, other_y = _apply(channel, x, y)
            other_miss, other_scale = _miss(channel, x, y, log_y)
            rate = abs2(other_x) + abs2(other_y)
            chosen = (left >= 0.0) & (left < rate)
            left -= rate
            new_x, new_y = where(chosen, other_x, new_x), where(chosen, other_y, new_y)
            miss, log_scale = where(chosen, other_miss, miss), where(chosen, other_scale, log_scale)
            number = where(chosen, index - stage.first, number)
            target, clicks = where(chosen, channel.next, target), where(chosen, channel.clicks, clicks)
    yy = abs2(new_y)
    rate = abs2(new_x) + yy
    scale = 1.0 / sqrt(maximum(rate, 1e-290))
    store_complex(lanes, tile + at.X, new_x * scale)
    store_complex(lanes, tile + at.Y, new_y * where(yy > _NEGLIGIBLE * rate, scale, 0.0))
    store(lanes, tile + at.LOG, log_scale + log_or_minus_infinity(miss * scale * scale))
    store(lanes, tile + at.STAGE, target)
    store(lanes, tile + at.CHANNEL, number)
    return clicks


@routine
def step(lanes: Array, count: int, stage: Any, channels: Any, job: Any, sums: Array) -> None:
    """Advance the first `count` lanes, all in `stage`, by one event, and add it to the stage's sums."""
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        draws = load(lanes, tile + at.DRAWS) + 1.0
        eta, pick = uniforms(job.seed, load(lanes, tile + at.INDEX), draws)
        preset = load(lanes, tile + at.PRESET)
        depth = -log(where(preset > 0.0, preset, eta))
        store(lanes, tile + at.DRAWS, draws)
        store(lanes, tile + at.PRESET, 0.0)
        store(lanes, tile + at.WAIT, depth)
        store(lanes, tile + at.CHANNEL, pick)

    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        depth, log_start = load(lanes, tile + at.WAIT), load(lanes, tile + at.LOG)
        time, x, y = wait(load_complex(lanes, tile + at.X), load_complex(lanes, tile + at.Y), depth, stage)
        happens = time < math.inf
        finite = where(happens, time, 0.0)
        log_y = fma(finite, -stage.shrink, log_start)
        if stage.aligned:  # the norm is known from the root: ln(norm) = slow·time - depth
            log_before = log_y + fma(finite, -stage.slow, depth)
        else:
            log_before = log_overlap(stage.miss, x, y, abs2(x) + abs2(y))
        clicks = _jump(lanes, tile, x, y, log_y, load(lanes, tile + at.CHANNEL), stage, channels)
        began = load(lanes, tile + at.TIME)
        store(lanes, tile + at.TIME, began + time)
        store(lanes, tile + at.WAIT, time)
        store(lanes, tile + at.LOG_BEFORE, log_before)
        add_to(lanes, tile + at.CLICKS, where(happens, clicks, math.inf))

        live = lane_numbers() < count - first
        one = where(live & happens, 1.0, 0.0)
        finite *= one
        clicks *= one
        add_to(sums, at.WAITS * WIDTH, one)
        add_to(sums, at.WAIT_SUM * WIDTH, finite)
        add_to(sums, at.WAIT_SQUARES * WIDTH, finite * finite)
        add_to(sums, at.WAITS_LOWERING * WIDTH, where(log_before > log_start + _RISE, one, 0.0))
        add_to(sums, at.DETECTED * WIDTH, clicks)
        add_to(
            sums,
            at.CLICKS_LOWERING * WIDTH,
            where(load(lanes, tile + at.LOG) > log_before + _RISE, clicks, 0.0),
        )
        add_to(sums, at.DWELL * WIDTH, where(live, minimum(time, job.end - began), 0.0))
