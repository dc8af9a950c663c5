"""Splitting: copy the trajectories that carry the mean infidelity, and drop the others.

A population is an interacting particle system (Del Moral, "Feynman-Kac formulae"). Each copy's weight is
divided by the expected number of copies, so weighted means stay unbiased. Copies are drawn by systematic
resampling (Kitagawa, "Monte Carlo filter and smoother for non-Gaussian nonlinear state space models").

Most copies go by weight × what the state will add to later means, which the look-ahead estimates. The rest go
by weight × infidelity and, if a state on target can leave it again, by the weight alone. So whatever the
look-ahead says, every lane that can add anything may be copied.
"""

import math
from typing import Any

import numpy as np

from trajsim.kernels import layout as at
from trajsim.kernels.compiler import routine
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.loop.draws import uniforms
from trajsim.kernels.loop.importance import SMALLEST_UNIFORM
from trajsim.kernels.loop.observe import raise_shift
from trajsim.kernels.simd import vectors
from trajsim.kernels.simd.moves import align_stack, gather, load, store
from trajsim.kernels.simd.vectors import Array, fma, lane_numbers, maximum, minimum, splat, total, where
from trajsim.kernels.simd.vmath import FLOOR, exp_and_expm1, log, log_or_minus_infinity

_AHEAD_SHARE = 0.75  # of the copies
_BEYOND_ONE = 1.01  # takes the place of 1 in a divisor, which bounds a relative variance by 100
_OWN_DRAWS = 2.0**51  # the draws of a population are numbered from here, beyond any trajectory's

# Slot j takes the uniform number frac(j·stride + u) for its next event. That is uniform for each slot, so
# nothing is biased, and it spreads evenly over the adjacent copies of one parent. The stride changes from
# point to point so that successive events do not line up.
_STRIDES = np.array([math.sqrt(n) % 1 for n in (2, 3, 7, 13, 19, 21, 22, 29, 31, 43, 46, 53, 58, 61, 67, 76)])


@routine
def _exponentiate(now: Array, row: int, count: int) -> tuple[float, float, float]:
    """Turn a row of logarithms into s = exp(row − shift), at most 1.

    Returns:
        The shift, Σs, and the spread: the relative variance of the mean of s. If one term dwarfs the others
        that is meaningless, and counts as 100.
    """
    highest = splat(at.NO_SHIFT)
    for first in range(0, count, WIDTH):
        value = load(now, first // WIDTH * TILE + row)
        highest = where(lane_numbers() < count - first, maximum(value, highest), highest)
    shift, terms, squares = vectors.largest(highest), splat(0.0), splat(0.0)
    for first in range(0, count, WIDTH):
        place = first // WIDTH * TILE + row
        value = load(now, place) - shift
        term = where((value > FLOOR) & (lane_numbers() < count - first), exp_and_expm1(value)[0], 0.0)
        store(now, place, term)
        terms, squares = terms + term, fma(term, term, squares)
    mass = total(terms)
    concentration = total(squares) / mass**2 if mass > 0 else 1 / count
    return shift, mass, (concentration - 1 / count) / (_BEYOND_ONE - concentration)


@routine
def add_population(now: Array, lanes: Array, count: int, group: int, scaled: Array, unscaled: Array) -> Any:
    """Add a population's sums to `group`. Leaves CONTRIBUTION, and returns its sum and its spread."""
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        store(now, tile + at.CONTRIBUTION, load(now, tile + at.LOG) + load(lanes, tile + at.LOG_WEIGHT))
    shift, mass, spread = _exponentiate(now, at.CONTRIBUTION, count)
    if mass > 0:
        raise_shift(scaled, shift)
        scaled[at.SCALED + group] += mass * math.exp(shift - scaled[at.SHIFT])
    unscaled[at.SPREAD] += spread
    return mass, spread


@routine
def add_weighted_times(now: Array, lanes: Array, count: int, group: int, unscaled: Array) -> None:
    """Add Σ weight × the time of the newest event to `group`."""
    for lane in range(count):
        place = lane // WIDTH * TILE + lane % WIDTH
        weight = math.exp(lanes[place + at.LOG_WEIGHT])
        if weight > 0:
            unscaled[at.OTHER_CLOCK + 1 + group] += weight * now[place + at.TIME]


@routine
def expect_copies(now: Array, lanes: Array, count: int, present: Any, ahead: bool, closed: bool) -> float:
    """Fill COPIES with each lane's expected number of copies, and LOG_WEIGHT with the weight of each.

    `present` is what `add_population` returned, and `ahead` says if the dynamics has filled AHEAD.
    Returns the spread of what most copies go by.
    """
    for first in range(0, count if ahead or not closed else 0, WIDTH):
        tile = first // WIDTH * TILE
        log_weight, later = load(lanes, tile + at.LOG_WEIGHT), splat(0.0)
        if ahead:
            later = log_or_minus_infinity(load(now, tile + at.AHEAD)) + log_weight
            later = later + load(now, tile + at.LOG) if closed else later
        store(now, tile + at.WEIGHT, log_weight)
        store(now, tile + at.AHEAD, later)
    (mass, spread), weights, later_mass = present, 0.0, 0.0
    if not closed:
        _, weights, weight_spread = _exponentiate(now, at.WEIGHT, count)
        spread += weight_spread
    if ahead:
        _, later_mass, spread = _exponentiate(now, at.AHEAD, count)
    others = int(mass > 0) + int(weights > 0)
    share = (_AHEAD_SHARE if others else 1.0) if later_mass > 0 else 0.0
    each = count * (1 - share) / max(others, 1)
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        copies = splat(0.0 if others or share else 1.0)
        for row, amount, whole in (
            (at.CONTRIBUTION, each, mass),
            (at.WEIGHT, each, weights),
            (at.AHEAD, count * share, later_mass),
        ):
            if whole > 0:
                copies = fma(load(now, tile + row), amount / whole, copies)
        store(now, tile + at.COPIES, copies)
        store(now, tile + at.LOG_WEIGHT, load(lanes, tile + at.LOG_WEIGHT) - log(copies))
    return spread


@routine
def _parents(now: Array, count: int, offset: float, picked: Array) -> None:
    """Systematic resampling without a branch: mark where each lane's copies begin, then fill forward."""
    for slot in range(count + WIDTH):
        picked[slot] = 0
    reach = offset
    for lane in range(count):
        place = lane // WIDTH * TILE + lane % WIDTH
        copies = now[np.uint64(place + at.COPIES)]
        picked[np.uint32(min(reach, count) if copies > 0 else count)] = place
        reach += copies
    parent = picked[0]
    for slot in range(count + WIDTH):
        parent = max(parent, picked[slot]) if slot < count else parent
        picked[slot] = parent


@routine
def resample(tables: Any, work: Any, count: int, point: int, job: Any) -> None:
    """Fill the table `new` with the COPIES of `now`. Each slot keeps the random stream it has in `lanes`."""
    align_stack()
    now, lanes, new = tables
    picked = work.picked
    u, v = uniforms(job.seed, splat(lanes[at.INDEX]), splat(_OWN_DRAWS + point))
    _parents(now, count, vectors.largest(u), picked)
    stride = _STRIDES[point % len(_STRIDES)]
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        for row in range(0, at.DRAWS, WIDTH):
            # Some rows are the same in all lanes, or of no further use.
            shared = row >= at.TIME and (job.lockstep or (job.timed and row != at.STAGE))
            store(new, tile + row, load(now, tile + row) if shared else gather(now, row, picked, first))
        if job.timers:
            for row in (at.TIMER, at.DEADLINE):
                store(new, tile + row, gather(now, row, picked, first))
        store(new, tile + at.DRAWS, load(lanes, tile + at.DRAWS))
        store(new, tile + at.INDEX, load(lanes, tile + at.INDEX))
        store(new, tile + at.LOG_WEIGHT, gather(now, at.LOG_WEIGHT, picked, first))
        store(new, tile + at.PROPOSAL_SHARE, job.proposal_share)
        turns = (lane_numbers() + first) * stride
        turns = turns - vectors.nearest_integer(turns) + v
        uniform = 0.5 + (turns - vectors.nearest_integer(turns))
        store(new, tile + at.PRESET, minimum(maximum(uniform, SMALLEST_UNIFORM), 1 - SMALLEST_UNIFORM))
