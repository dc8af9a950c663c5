"""Carrying kets from one reporting time to the next, with one matrix for all.

That serves a machine of one stage at evenly spaced times, where most kets have had no event since the time
before. The first half of Work.present holds the kets, each in its own lane. Those that have had an event are
evolved from there, and wait in the second half.

Two rows of a parked lane are free to remember the time before: CLICKS, and the TIME of the event to come.
"""

import math
from typing import Any

import numpy as np

from trajsim.kernels import layout as at
from trajsim.kernels.compiler import inline, routine
from trajsim.kernels.layout import TILE, WIDTH
from trajsim.kernels.levels.kets import log_distance, multiply_whole, scaled, tile_size, two_rows
from trajsim.kernels.levels.layout import COMPONENT, FIRST, LOG_SCALE
from trajsim.kernels.simd.moves import align_stack, load, store
from trajsim.kernels.simd.vectors import Array, Real, fma, maximum, minimum, splat, sqrt
from trajsim.kernels.simd.vmath import TINY, log


@inline
def is_carried(carry: Any, job: Any) -> bool:
    """Under splitting, each resampling would have to copy the kets in Work.present too."""
    return carry.spacing > 0 and not job.splitting


@routine
def set_aside(basis: Array, tiles: Array, source: int, scale: Real, present: Array, first: int) -> None:
    """Turn a tile of kets whose exp(q/2) is `scale` into the laboratory, as the waiting ones from `first`."""
    size = tile_size(len(basis))
    for row in range(source + FIRST + COMPONENT, source + size, WIDTH):
        store(tiles, row, load(tiles, row) * scale)
    multiply_whole(basis, tiles, source, present, len(present) // 2 + first // WIDTH * size)


@routine
def _over_one_spacing(matrix: Any, rows: Array, present: Array, ket: int, tiles: Array) -> None:
    """Apply the matrix of a `Carry` to a tile of `present`, into tile 0."""
    align_stack()
    for pair in range(len(rows)):
        upper, lower = two_rows(matrix, pair, present, ket + FIRST)
        store(tiles, FIRST + rows[pair, 0], upper)
        store(tiles, FIRST + rows[pair, 1], lower)


@routine
def carry_on(carry: Any, work: Any, count: int, waiting: int) -> None:
    """Bring the kets to the next time, and put their LOG and CLICKS into work.spare.

    The first `waiting` of the picked lanes, which are in falling order, take the kets that were set aside.
    """
    align_stack()
    now, lanes, present, tiles = work.spare, work.lanes, work.present, work.scratch
    size, slot = tile_size(len(carry.rows)), waiting - 1
    for first in range(0, count, WIDTH):
        tile, ket = first // WIDTH * TILE, first // WIDTH * size
        if waiting < count:
            _over_one_spacing(carry.matrix, carry.rows, present, ket, tiles)
        while slot >= 0 and work.picked[slot] < tile + WIDTH:
            source, lane = len(present) // 2 + slot // WIDTH * size + slot % WIDTH, work.picked[slot] - tile
            for row in range(FIRST, size, COMPONENT):
                tiles[np.uint64(lane + row)] = present[np.uint64(source + row)]
                tiles[np.uint64(lane + row + WIDTH)] = present[np.uint64(source + row + WIDTH)]
            slot -= 1

        re = im = splat(0.0)
        for row in range(FIRST, size, COMPONENT):
            re = fma(load(tiles, row), load(tiles, row), re)
            im = fma(load(tiles, row + WIDTH), load(tiles, row + WIDTH), im)
        shrink = 1.0 / sqrt(maximum(re + im, TINY))
        for row in range(FIRST, size, WIDTH):
            store(present, ket + row, scaled(load(tiles, row), shrink))
        logs = splat(-math.inf)
        if len(carry.target):
            store(tiles, LOG_SCALE, 0.0)
            logs = minimum(log_distance(tiles, 0, size, carry.target) + 2.0 * log(shrink), 0.0)
        store(now, tile + at.LOG, logs)
        store(now, tile + at.CLICKS, load(lanes, tile + at.CLICKS))
        store(lanes, tile + at.TIME, load(lanes, tile + at.CLOCK))
