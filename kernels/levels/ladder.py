"""Waiting, for the kets of one tile that share a stage.

Rung r of the ladder is the propagator exp(-G·h·2^r). Going down it, each lane takes the rungs that leave
its survival above η and its wait below its limit. What is left is less than h, where the kets and their
survival are polynomials in time. Unlike eigenvectors, this holds at exceptional points.

The kets are in tile 0 of `tiles`. Their term m goes into tile m, and the terms of the survival after those.
"""

import math
from typing import Any

from trajsim.kernels.compiler import inline, routine
from trajsim.kernels.layout import WIDTH
from trajsim.kernels.levels.kets import multiply, normalise, root_of_exp, take, tile_size
from trajsim.kernels.levels.layout import COMPONENT, DEGREE, FIRST, LOG_SCALE, TERMS
from trajsim.kernels.simd import vectors
from trajsim.kernels.simd.moves import align_stack, load, load_complex, store, store_complex
from trajsim.kernels.simd.vectors import Array, Real, abs2, all_of, fma, maximum, minimum, splat, where
from trajsim.kernels.simd.vmath import log_or_minus_infinity

_LOWEST = -1e300  # stands for ln 0 where differences are taken
_LARGEST_GAIN = 690.0  # ln of the squared factor that brings the smallest nonzero component up to 1
_CONVERGED = 1e-7  # a Newton step that changes the root by this part of itself leaves about its square
_MAX_STEPS = 200  # even a root where the hazard vanishes to the highest order is found in fewer


@inline
def _weighted(tiles: Array, levels: int, target: int, log_sizes: Array, with_first: bool) -> Real:
    """Multiply each component by the size of its column, over the largest such product. Returns its ln."""
    log_largest, q = splat(_LOWEST), load(tiles, LOG_SCALE)
    for j in range(0 if with_first else 1, levels):
        size = log_or_minus_infinity(abs2(load_complex(tiles, FIRST + COMPONENT * j))) + log_sizes[j]
        log_largest = maximum(size + q if j else size, log_largest)
    for j in range(levels):
        gain = minimum((q + log_sizes[j] if j else splat(log_sizes[j])) - log_largest, _LARGEST_GAIN)
        place = FIRST + COMPONENT * j
        store_complex(tiles, target + place, load_complex(tiles, place) * root_of_exp(gain))
    return log_largest


@routine
def _long_rung(matrix: Array, log_sizes: Array, tiles: Array) -> Real:
    """Take normalised kets over a rung, into tile 1 and normalised again. Returns ln of their survival.

    Components can decay at rates so far apart that no one scale holds them all. So each column has its own.
    """
    levels = log_sizes.shape[1]
    trial, spare = tile_size(levels), 2 * tile_size(levels)
    head_scale = tail_scale = splat(0.0)
    for part in range(2):
        head_scale = tail_scale
        tail_scale = _weighted(tiles, levels, spare + part * trial, log_sizes[part], part == 0)
    multiply(matrix, tiles, levels, spare + trial, trial, splat(0.0))
    x = splat(0j)
    for j in range(levels):
        x = fma(matrix[j], load_complex(tiles, spare + FIRST + COMPONENT * j), x)
    common = maximum(head_scale, tail_scale)
    store_complex(tiles, trial + FIRST, x * root_of_exp(head_scale - common))
    store(tiles, trial + LOG_SCALE, tail_scale - common)
    survival = normalise(tiles, levels, trial, root_of_exp(tail_scale - common))[0]
    return common + log_or_minus_infinity(survival)


@inline
def _dark_share(tiles: Array, dark: Array, scale: Real) -> Real:
    """The survival after an infinite time."""
    share = splat(0.0)
    for i in range(1, len(dark)):
        share = fma(abs2(load_complex(tiles, FIRST + COMPONENT * i)), dark[i], share)
    return fma(share * scale, scale, abs2(load_complex(tiles, FIRST)) * dark[0])


@routine
def _survival_polynomial(tiles: Array, levels: int, scale: Real) -> None:
    """From the terms of the series, the coefficients of the squared norm, into the rows after theirs."""
    align_stack()
    size = tile_size(levels)
    for degree in range(DEGREE + 1):
        head = re = im = splat(0.0)
        for m in range(max(degree - TERMS + 1, 0), degree // 2 + 1):
            left, right = m * size + FIRST, (degree - m) * size + FIRST
            if left == right:  # the other products each occur twice
                head, re, im = head + head, re + re, im + im
            for row in range(COMPONENT, COMPONENT * levels, COMPONENT):
                re = fma(load(tiles, left + row), load(tiles, right + row), re)
                im = fma(load(tiles, left + row + WIDTH), load(tiles, right + row + WIDTH), im)
            for row in range(0, COMPONENT, WIDTH):
                head = fma(load(tiles, left + row), load(tiles, right + row), head)
        store(tiles, TERMS * size + degree * WIDTH, fma((re + im) * scale, scale, head) * (1 + degree % 2))


@inline
def _excess(tiles: Array, powers: int, margin: Real, part: Real) -> tuple[Real, Real]:
    """The survival less η after this part of a step, and its derivative."""
    excess, slope = load(tiles, powers + DEGREE * WIDTH), splat(0.0)
    for degree in range(DEGREE - 1, -1, -1):
        slope = fma(slope, part, excess)
        excess = fma(excess, part, load(tiles, powers + degree * WIDTH) if degree else margin)
    return excess, slope


@routine
def _root(tiles: Array, powers: int, eta: Real, furthest: Real) -> Real:
    """The part of a step at which the survival is η, or `furthest` if it is still above η there.

    By Newton's method, within a bracket, since the hazard can touch zero.
    """
    align_stack()
    margin, part = maximum(load(tiles, powers) - eta, 0.0), splat(0.5)
    for _ in range(2):  # a guess, from the first terms
        slope = fma(load(tiles, powers + 3 * WIDTH), part, load(tiles, powers + 2 * WIDTH))
        part = minimum(maximum(-margin / fma(slope, part, load(tiles, powers + WIDTH)), 0.0), furthest)
    # A lane that has its root has a closed bracket, and stays as it is whatever its neighbours need.
    low = where(_excess(tiles, powers, margin, furthest)[0] > 0.0, furthest, 0.0)
    high = where(margin > 0.0, furthest, 0.0)
    part = minimum(maximum(part, low), high)
    for _ in range(_MAX_STEPS):
        excess, slope = _excess(tiles, powers, margin, part)
        low, high = where(excess > 0.0, part, low), where(excess > 0.0, high, part)
        newton = part - excess / slope
        done = abs(newton - part) <= _CONVERGED * part
        inside = minimum(maximum(newton, low), high)
        part = where(done | (inside == newton), inside, 0.5 * (low + high))
        low, high = where(done, part, low), where(done, part, high)
        if all_of(low == high):
            break
    return part


@routine
def _long_rungs(ladders: Any, stage: int, tiles: Array, highest: int, log_eta: Real, most: Real) -> Any:
    """Go down the long rungs, within `most` steps. Returns the steps taken, and ln of the survival."""
    ladder, levels = ladders.stages[stage], ladders.dark.shape[1]
    steps = log_survival = splat(0.0)
    rung, trial = highest, tile_size(levels)
    while rung >= ladder.short:
        further = steps + math.ldexp(1.0, rung)
        takes = (further <= most) & (steps < math.inf)
        if not all_of(~takes):
            place = ladder.base + rung
            log_factor = _long_rung(ladders.matrices[place], ladders.log_sizes[place], tiles)
            takes &= log_survival + log_factor >= log_eta
            take(tiles, levels, trial, 0, where(takes, 1.0, 0.0))
            store(tiles, LOG_SCALE, where(takes, load(tiles, trial + LOG_SCALE), load(tiles, LOG_SCALE)))
            log_survival = where(takes, log_survival + log_factor, log_survival)
            if rung == ladder.rungs - 1:  # beyond the top only dark states are left
                further = where(most == math.inf, math.inf, further)
            steps = where(takes, further, steps)
        if rung < ladder.rungs - 1 or all_of(~takes):  # the top rung is taken as often as a limit asks
            rung -= 1
    return steps, log_survival


@routine
def _highest_rung(ladders: Any, stage: int, tiles: Array, scale: Real, eta: Real, most: Real) -> int:
    """Climb, without taking them, to a rung that no lane can take, and return the one below."""
    ladder, levels = ladders.stages[stage], ladders.dark.shape[1]
    for rung in range(ladder.usual, ladder.rungs):
        takes, place = most >= math.ldexp(1.0, rung), ladder.base + rung
        if not all_of(~takes | (eta == 0.0)):
            if rung < ladder.short:
                takes &= multiply(ladders.matrices[place], tiles, levels, 0, tile_size(levels), scale) >= eta
            else:
                log_survival = _long_rung(ladders.matrices[place], ladders.log_sizes[place], tiles)
                takes &= log_survival >= log_or_minus_infinity(eta)
        if all_of(~takes):
            return rung - 1
    return ladder.rungs - 1


@routine
def _short_rungs(rungs: Array, tiles: Array, levels: int, scale: Real, eta: Real, most: Real) -> Real:
    """Go down these rungs, within `most` steps. Returns the steps taken."""
    align_stack()
    steps, span, trial = splat(0.0), math.ldexp(1.0, len(rungs)), tile_size(levels)
    longest = vectors.largest(most)
    for rung in range(len(rungs) - 1, -1, -1):
        span /= 2
        if span <= longest:
            survival = multiply(rungs[rung], tiles, levels, 0, trial, scale)
            takes = where(where(steps + span <= most, survival, -1.0) >= eta, 1.0, 0.0)
            steps = fma(takes, span, steps)
            take(tiles, levels, trial, 0, takes)
    return steps


@routine
def _expand_series(terms: Array, tiles: Array, levels: int, scale: Real) -> None:
    """Put term m, which is close to (-G·h)^m ψ/m!, into tile m."""
    align_stack()
    for m in range(1, TERMS):
        multiply(terms[m - 1], tiles, levels, 0, m * tile_size(levels), scale)


@routine
def _sum_series(tiles: Array, levels: int, part: Real) -> None:
    """Carry the kets through this part of a step."""
    size = tile_size(levels)
    for row in range(FIRST, size, WIDTH):
        value = load(tiles, (TERMS - 1) * size + row)
        for m in range(TERMS - 2, -1, -1):
            value = fma(value, part, load(tiles, m * size + row))
        store(tiles, row, value)


@routine
def wait(ladders: Any, stage: int, tiles: Array, log_eta: Real, limit: Real) -> Any:
    """Evolve the normalised kets in tile 0 until their survival falls to η, or else for the time `limit`.

    η = 0 prescribes the wait.

    Returns:
        The waits, which are exactly `limit`, even if infinite, where that came first; the kets' new exp(q/2);
        and their survival as a and b, for exp(a)·b.
    """
    ladder, levels = ladders.stages[stage], ladders.dark.shape[1]
    scale, eta = root_of_exp(load(tiles, LOG_SCALE)), root_of_exp(2.0 * log_eta)
    most, steps, log_survival = limit / ladder.step, splat(0.0), splat(0.0)
    if ladder.dark:
        never = (limit == math.inf) & (_dark_share(tiles, ladders.dark[stage], scale) >= eta)
        most = where(never, 0.0, most)
    highest = _highest_rung(ladders, stage, tiles, scale, eta, most)
    if highest >= ladder.short:
        steps, log_survival = _long_rungs(ladders, stage, tiles, highest, log_eta, most)
        scale, eta = root_of_exp(load(tiles, LOG_SCALE)), root_of_exp(2.0 * (log_eta - log_survival))
        most = where(steps < math.inf, most - steps, 0.0)
    rungs = ladders.matrices[ladder.base : ladder.base + min(highest + 1, ladder.short)]
    short_steps = _short_rungs(rungs, tiles, levels, scale, eta, most)
    most -= short_steps

    _expand_series(ladders.matrices[ladder.base - TERMS + 1 : ladder.base], tiles, levels, scale)
    part = minimum(most, 1.0)
    if not all_of(eta == 0.0):
        _survival_polynomial(tiles, levels, scale)
        part = _root(tiles, TERMS * tile_size(levels), eta, part)
    _sum_series(tiles, levels, part)
    norm, scale = normalise(tiles, levels, 0, scale)
    time = where(part == most, limit, minimum((steps + short_steps + part) * ladder.step, limit))
    return time, scale, (log_survival, norm)
