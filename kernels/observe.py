"""Looking at a block of trajectories at one point, and adding what is seen to the sums."""

import math
from typing import Any

from trajsim.kernels import layout as at
from trajsim.kernels.compiler import inline, routine
from trajsim.kernels.flow import flow, log_overlap
from trajsim.kernels.layout import GROUPS, TILE, WIDTH
from trajsim.kernels.memory import Array, add_to, load, load_complex, store, store_complex
from trajsim.kernels.simd import (
    abs2,
    conj,
    fma,
    imag,
    lane_numbers,
    largest,
    maximum,
    real,
    splat,
    sqrt,
    total,
    where,
)
from trajsim.kernels.vmath import FLOOR, exp_and_expm1, log


@routine
def evolve(past: Array, now: Array, count: int, time: float, stages: Any, with_states: bool) -> None:
    """Carry each lane from its last event to `time`."""
    turning, aligned = False, True
    for stage in stages:
        turning |= stage.gap.imag != 0
        aligned &= stage.aligned
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        number = load(past, tile + at.STAGE)
        gap, coupling, shrink = splat(stages[0].gap), splat(stages[0].coupling), splat(stages[0].shrink)
        stable = splat(stages[0].stable)
        for k in range(1, len(stages)):
            here, stage = number == k, stages[k]
            gap, coupling = where(here, stage.gap, gap), where(here, stage.coupling, coupling)
            shrink, stable = where(here, stage.shrink, shrink), where(here, stage.stable, stable)
        since = time - load(past, tile + at.TIME)
        x, y = load_complex(past, tile + at.X), load_complex(past, tile + at.Y)
        x, y = flow(x, y, since, gap, coupling, stable, turning)
        norm = abs2(x) + abs2(y)
        log_miss = load(past, tile + at.LOG) - fma(since, shrink, log(norm))
        if not aligned:
            for k in range(len(stages)):
                if not stages[k].aligned:
                    log_miss = where(number == k, log_overlap(stages[k].miss, x, y, norm), log_miss)
        store(now, tile + at.LOG, log_miss)
        store(now, tile + at.CLICKS, load(past, tile + at.CLICKS))
        if with_states:
            scale = 1.0 / sqrt(norm)
            store_complex(now, tile + at.X, x * scale)
            store_complex(now, tile + at.Y, y * scale)
            store(now, tile + at.TIME, time)
            store(now, tile + at.STAGE, number)


@inline
def _rescale(scaled: Array, shift: float) -> float:
    """Give the sums a shift of at least `shift`, and return the factor for terms with that shift."""
    if shift > scaled[at.SHIFT]:
        factor = math.exp(scaled[at.SHIFT] - shift)
        for column in range(at.SQUARES, at.SCALED_COLUMNS):
            scaled[column] *= factor
        scaled[at.SQUARES] *= factor
        scaled[at.SHIFT] = shift
    return math.exp(shift - scaled[at.SHIFT])


@routine
def add_infidelity(now: Array, lanes: Array, count: int, group: int, scaled: Array, plain: Array) -> float:
    """Add weight × infidelity to the sums, scaled so that no depth underflows. Returns ln of its mean.

    A population goes whole into `group` and leaves its terms in SHARE. With a negative `group`, there
    are no weights, and trajectory i goes into group i mod GROUPS.
    """
    highest = splat(at.NO_SHIFT)
    for first in range(0, count, WIDTH):
        tile = first // WIDTH * TILE
        value = load(now, tile + at.LOG)
        if group >= 0:
            value += load(lanes, tile + at.LOG_WEIGHT)
        value = where(lane_numbers() < count - first, value, -math.inf)
        store(now, tile + at.SHARE, value)
        highest = maximum(value, highest)
    shift = largest(highest)
    factor = _rescale(scaled, shift)
    everything, squares, tilted = splat(0.0), splat(0.0), splat(0.0)
    for offset in range(0, GROUPS, WIDTH):
        terms = splat(0.0)
        for first in range(offset, count, GROUPS):
            tile = first // WIDTH * TILE
            value = load(now, tile + at.SHARE) - shift
            term = where(value > FLOOR, exp_and_expm1(value)[0], 0.0)
            terms += term
            squares = fma(term, term, squares)
            if group >= 0:
                store(now, tile + at.SHARE, term)
                tilted = fma(term, maximum(load(now, tile + at.LOG), at.NO_SHIFT), tilted)
        everything += terms
        if group < 0:
            add_to(scaled, at.SCALED + offset, terms * factor)
    scaled[at.SQUARES] += total(squares) * factor * factor
    mass = total(everything)
    if group < 0 or mass == 0:
        return -math.inf
    scaled[at.SCALED + group] += mass * factor
    scaled[at.TILTED] += total(tilted) * factor
    plain[at.SPREAD] += total(squares) / mass**2 - 1 / count
    return shift + math.log(mass / count)


@routine
def add_row(now: Array, count: int, row: int, plain: Array, column: int) -> None:
    """Add one row's squares to plain[column], and its sums by group to the columns after that."""
    squares = splat(0.0)
    for offset in range(0, GROUPS, WIDTH):
        terms = splat(0.0)
        for first in range(offset, count, GROUPS):
            value = where(lane_numbers() < count - first, load(now, first // WIDTH * TILE + row), 0.0)
            terms += value
            squares = fma(value, value, squares)
        add_to(plain, column + 1 + offset, terms)
    plain[column] += total(squares)


@routine
def add_moments(now: Array, count: int, moments: Array) -> None:
    """Add, stage by stage, what gives the mean and the variance of any observable."""
    for k in range(len(moments)):
        n = p = q = r = pp = pq = pr = qq = qr = rr = splat(0.0)
        for first in range(0, count, WIDTH):
            tile = first // WIDTH * TILE
            here = (lane_numbers() < count - first) & (load(now, tile + at.STAGE) == k)
            y = where(here, load_complex(now, tile + at.Y), 0j)
            xy = where(here, conj(load_complex(now, tile + at.X)) * y, 0j)
            a, b, c = real(xy), imag(xy), abs2(y)
            n, p, q, r = n + where(here, 1.0, 0.0), p + a, q + b, r + c
            pp, pq, pr = fma(a, a, pp), fma(a, b, pq), fma(a, c, pr)
            qq, qr, rr = fma(b, b, qq), fma(b, c, qr), fma(c, c, rr)
        for column, value in enumerate((n, p, q, r, pp, pq, pr, qq, qr, rr)):
            moments[k, column] += total(value)
