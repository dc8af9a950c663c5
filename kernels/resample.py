"""Splitting: copy the trajectories that carry the mean infidelity, and drop the others."""

import math
from typing import Any

import numpy as np

from trajsim.kernels import layout as at
from trajsim.kernels.compiler import routine
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.memory import Array, gather, load, store
from trajsim.kernels.philox import uniforms
from trajsim.kernels.simd import fma, lane_numbers, largest, maximum, nearest_integer, splat, total, where
from trajsim.kernels.vmath import exp_and_expm1, log

_OWN_DRAWS = 2.0**51  # the draws of a population are numbered from here, beyond any trajectory's

# Slot j takes η = frac(j·stride + u) for its next wait. That is uniform for each slot, so nothing is
# biased, and it spreads evenly over the adjacent copies of one parent. The stride changes from point to
# point so that successive waits do not line up.
_STRIDES = np.array([math.sqrt(n) % 1 for n in (2, 3, 7, 13, 19, 21, 22, 29, 31, 43, 46, 53, 58, 61, 67, 76)])


@routine
def _shares(now: Array, lanes: Array, count: int, log_mean: float, closed: bool) -> None:
    """Turn SHARE into the expected number of copies, and LOG_WEIGHT into the weight of each copy."""
    scaled = splat(0.0)
    for first in range(0, count, WIDTH):
        scaled += load(now, first // WIDTH * TILE + at.SHARE)
    factor = count / total(scaled)
    if not closed:
        # Infidelity can arise afresh in any lane, so half of the copies go by weight alone.
        weights = splat(0.0)
        for first in range(0, count, WIDTH):
            tile = first // WIDTH * TILE
            weight = where(
                lane_numbers() < count - first, exp_and_expm1(load(lanes, tile + at.LOG_WEIGHT))[0], 0.0
            )
            store(now, tile + at.SHARE, fma(load(now, tile + at.SHARE), factor, weight))
            weights += weight
        factor = count / (count + total(weights))
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        copies = load(now, tile + at.SHARE) * factor
        store(now, tile + at.SHARE, copies)
        store(now, tile + at.LOG_WEIGHT, load(lanes, tile + at.LOG_WEIGHT) - log(copies))


@routine
def _parents(now: Array, count: int, offset: float, picked: Array) -> None:
    """Systematic resampling without a branch: mark where each lane's copies begin, then fill forward."""
    for slot in range(count + WIDTH):
        picked[slot] = 0
    reach = offset
    for lane in range(count):
        place = lane // WIDTH * TILE + lane % WIDTH
        copies = now[place + at.SHARE]
        picked[np.uint64(min(reach, count) if copies > 0 else count)] = place
        reach += copies
    parent = picked[0]
    for slot in range(count + WIDTH):
        parent = max(parent, picked[slot]) if slot < count else parent
        picked[slot] = parent


@routine
def resample(
    now: Array, lanes: Array, new: Array, picked: Array, count: int, point: int, log_mean: float, job: Any
) -> None:
    """Fill `new` with copies of the states in `now`. Each slot of `lanes` keeps its own random stream."""
    u, v = uniforms(job.seed, splat(lanes[at.INDEX]), splat(_OWN_DRAWS + point))
    _shares(now, lanes, count, log_mean, job.closed)
    _parents(now, count, largest(u), picked)
    stride = _STRIDES[point % len(_STRIDES)]
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        for row in range(0, at.DRAWS, WIDTH):
            store(new, tile + row, gather(now, row, picked, first))
        store(new, tile + at.LOG_WEIGHT, gather(now, at.LOG_WEIGHT, picked, first))
        store(new, tile + at.DRAWS, load(lanes, tile + at.DRAWS))
        store(new, tile + at.INDEX, load(lanes, tile + at.INDEX))
        turns = (lane_numbers() + first) * stride
        turns = turns - nearest_integer(turns) + v
        store(new, tile + at.PRESET, maximum(0.5 + (turns - nearest_integer(turns)), 2.0**-53))
