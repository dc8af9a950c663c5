"""Adding up the kets of D levels at one point, in the laboratory basis.

A Hermitian matrix ρ is held as D² reals. For i ≤ j, number i·D + j is Re ρ_ij, and for i < j number j·D + i
is Im ρ_ij.
"""

import math
from typing import Any

import numpy as np

from trajsim.kernels import dynamics
from trajsim.kernels import layout as at
from trajsim.kernels.compiler import inline, routine
from trajsim.kernels.dynamics import implements
from trajsim.kernels.layout import WIDTH
from trajsim.kernels.levels.carry import is_carried
from trajsim.kernels.levels.kets import expand, fetch, multiply_whole, tile_size, two_rows
from trajsim.kernels.levels.layout import COMPONENT, FIRST, KET, LevelTables
from trajsim.kernels.loop.advance import anyone_waiting, join_queues, next_queue
from trajsim.kernels.simd.moves import (
    add_to,
    align_stack,
    gather,
    load,
    load_complex,
    load_register,
    store,
    store_complex,
)
from trajsim.kernels.simd.vectors import (
    REGISTER,
    Array,
    Real,
    abs2,
    conj,
    fma,
    lane_numbers,
    total,
    where,
    zero_register,
)

_REGISTER = REGISTER.width
_COMPONENTS_AT_ONCE = 160  # of tiles whose products are summed in registers: about the first-level cache
_FEWEST_TILES = 8  # so many outweigh adding up a register's lanes


@inline
def _add_outer(kets: Array, left: int, right: int, sums: tuple[Real, Real]) -> tuple[Real, Real]:
    """Add ψ_i·ψ_j* of one register's lanes, whose components lie at these offsets, as its two parts."""
    a, b = load_register(kets, left), load_register(kets, left + WIDTH)
    c, d = load_register(kets, right), load_register(kets, right + WIDTH)
    return fma(b, d, fma(a, c, sums[0])), fma(a, -d, fma(b, c, sums[1]))


@routine
def _add_densities(kets: Array, levels: int, begin: int, end: int, sums: Array) -> None:
    """Add Σ|ψ⟩⟨ψ| over the tiles from the offset `begin` up to `end`.

    Two rows and two columns are summed at once, so that each number that is loaded serves four products.
    For odd D the blocks at the edge read one component past a ket, and their sums with it are dropped.
    """
    align_stack()
    for top in range(0, levels, 2):
        for side in range(top, levels, 2):
            first = second = third = fourth = zero_register(), zero_register()
            for tile in range(begin + FIRST, end, tile_size(levels)):
                for lane in range(0, WIDTH, _REGISTER):
                    left, right = tile + COMPONENT * top + lane, tile + COMPONENT * side + lane
                    first = _add_outer(kets, left, right, first)
                    second = _add_outer(kets, left + COMPONENT, right, second)
                    third = _add_outer(kets, left, right + COMPONENT, third)
                    fourth = _add_outer(kets, left + COMPONENT, right + COMPONENT, fourth)
            _add_entry(sums, levels, top, side, first)
            _add_entry(sums, levels, top + 1, side, second)
            _add_entry(sums, levels, top, side + 1, third)
            _add_entry(sums, levels, top + 1, side + 1, fourth)


@inline
def _add_entry(sums: Array, levels: int, i: int, j: int, parts: tuple[Real, Real]) -> None:
    if i <= j < levels:
        sums[np.uint64(i * levels + j)] += total(parts[0])
        if i < j:
            sums[np.uint64(j * levels + i)] += total(parts[1])


@routine
def _add_probes(readout: Any, stage: int, kets: Array, begin: int, end: int, rows: Array) -> None:
    """Add ⟨O⟩ and ⟨O⟩² of those tiles to the first `rows`, two for each probe. The others are scratch."""
    align_stack()
    levels, products = readout.frames.shape[1], 4 * readout.probes.shape[1] * WIDTH
    for ket in range(begin, end, tile_size(levels)):
        for i in range(levels):
            store(rows, products + i * WIDTH, abs2(load_complex(kets, ket + FIRST + COMPONENT * i)))
        for n in range(len(readout.couplings)):
            left = load_complex(kets, ket + FIRST + COMPONENT * readout.couplings[n, 0])
            right = load_complex(kets, ket + FIRST + COMPONENT * readout.couplings[n, 1])
            store_complex(rows, products + levels * WIDTH + n * COMPONENT, left * conj(right))
        for n, pair in enumerate(readout.probes[stage]):
            one, other = two_rows(readout.weights, pair, rows, products)
            add_to(rows, 4 * n * WIDTH, one)
            add_to(rows, (4 * n + 1) * WIDTH, one * one)
            add_to(rows, (4 * n + 2) * WIDTH, other)
            add_to(rows, (4 * n + 3) * WIDTH, other * other)


@routine
def _add_kets(readout: Any, stage: int, kets: Array, count: int, rows: Array, sums: Array) -> None:
    """Add the first `count` of these laboratory kets, which are all in one stage."""
    levels, for_probes = readout.frames.shape[1], 4 * readout.probes.shape[1]
    size = tile_size(levels)
    end, group = -(-count // WIDTH) * size, max(_COMPONENTS_AT_ONCE // levels, _FEWEST_TILES) * size
    live = lane_numbers() <= (count - 1) % WIDTH
    for row in range(end - size + FIRST, end, WIDTH):
        store(kets, row, where(live, load(kets, row), 0.0))
    for n in range(for_probes):
        store(rows, n * WIDTH, 0.0)
    for begin in range(0, end, group):
        _add_probes(readout, stage, kets, begin, min(begin + group, end), rows)
        _add_densities(
            kets, levels, begin, min(begin + group, end), sums[readout.memory[stage] * levels**2 :]
        )
    for n in range(for_probes):
        sums[len(sums) - for_probes + n] += total(load(rows, n * WIDTH))


@implements(dynamics.add_states, LevelTables)
def add_states(system: Any, now: Array, count: int, job: Any, work: Any, rows: Array) -> None:
    """By the monitor's stages, so that the sums do not grow with the stages of delay and dead time."""
    readout, tiles, levels = system.readout, work.scratch, system.kets.shape[1]
    present, size = work.present, tile_size(levels)
    if is_carried(system.carry, job):
        _add_kets(readout, 0, present, count, tiles, rows[0])
        return
    join_queues(work.queues, now, work.everyone, count, at.STAGE, math.inf, now[:0])
    while anyone_waiting(work.queues):
        stage, taken = next_queue(work.queues, work.picked)
        for first in range(0, taken, WIDTH):
            fetch(tiles, levels, work.kets, gather(now, KET, work.picked, first))
            expand(tiles, levels, 0, size)
            multiply_whole(readout.frames[stage], tiles, size, present, first // WIDTH * size)
        _add_kets(readout, stage, present, taken, tiles, rows[0])
