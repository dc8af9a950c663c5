"""Linear algebra on ket tiles. `layout` says how a ket is held; a tile is named by its offset in `tiles`."""

import math
from typing import Any

import numpy as np

from trajsim.kernels.compiler import inline, routine
from trajsim.kernels.layout import PACKED, WIDTH
from trajsim.kernels.levels import layout
from trajsim.kernels.levels.layout import COMPONENT, FIRST, LOG_SCALE
from trajsim.kernels.simd import moves, vectors
from trajsim.kernels.simd.moves import align_stack, load, load_complex, pack_at, store, store_complex
from trajsim.kernels.simd.vectors import (
    Array,
    Complex,
    Real,
    conj,
    fma,
    imag,
    maximum,
    minimum,
    real,
    splat,
    where,
)
from trajsim.kernels.simd.vmath import FLOOR, TINY, exp_and_expm1, log_or_minus_infinity

# A component far below this part of its block is set to zero, before it can become subnormal.
_NEGLIGIBLE = 1e-100


@inline
def tile_size(levels: int) -> int:
    """The elements of one ket tile."""
    return FIRST + COMPONENT * levels


place_size = inline(layout.place_size)


@routine
def fetch(tiles: Array, levels: int, kets: Array, offsets: Real) -> None:
    """Fill tile 0 with the kets that lie at these offsets. It may spill into tile 1."""
    for start in range(0, place_size(levels), PACKED):
        for row, value in enumerate(moves.unpack_at(kets, start, offsets)):
            store(tiles, (start + row) * WIDTH, value)


@routine
def put(tiles: Array, levels: int, source: int, kets: Array, offsets: Real) -> None:
    """The inverse of `fetch`, from any tile."""
    for start in range(0, place_size(levels), PACKED):
        pack_at(kets, start, offsets, tiles, source + start * WIDTH)


@inline
def root_of_exp(x: Real) -> Real:
    """exp(x/2), or zero where that is too small to matter beside 1."""
    return where(x > 2 * FLOOR, exp_and_expm1(0.5 * x)[0], 0.0)


@inline
def add_product(entry: complex, tiles: Array, component: int, row: Complex) -> Complex:
    """row + entry × a component. Taking one part of that at a time keeps all within sixteen registers."""
    part = load(tiles, component)
    re, im = fma(entry.real, part, real(row)), fma(entry.imag, part, imag(row))
    part = load(tiles, component + WIDTH)
    return complex(fma(entry.imag, -part, re), fma(entry.real, part, im))


@inline
def multiply(matrix: Array, tiles: Array, levels: int, source: int, target: int, scale: Real) -> Real:
    """Apply a packed triangular matrix to kets whose exp(q/2) is `scale`. Returns their squared norms.

    The q of the result is that of the source, and is not stored.
    """
    row, tail = splat(0j), splat(0.0)
    for j in range(1, levels):
        row = add_product(matrix[np.uint64(j)], tiles, source + FIRST + COMPONENT * j, row)
    store_complex(tiles, target + FIRST, fma(matrix[0], load_complex(tiles, source + FIRST), row * scale))
    start = 0
    for i in range(1, levels):
        start += levels - i
        row = matrix[np.uint64(start + i)] * load_complex(tiles, source + FIRST + COMPONENT * i)
        for j in range(i + 1, levels):
            row = add_product(matrix[np.uint64(start + j)], tiles, source + FIRST + COMPONENT * j, row)
        store_complex(tiles, target + FIRST + COMPONENT * i, row)
        tail = fma(real(row), real(row), fma(imag(row), imag(row), tail))
    return fma(tail * scale, scale, vectors.abs2(load_complex(tiles, target + FIRST)))


@routine
def multiply_whole(matrix: Array, sources: Array, source: int, targets: Array, target: int) -> None:
    """Apply a square matrix to ordinary vectors, from tile to tile."""
    align_stack()
    for i in range(len(matrix)):
        entries, row = matrix[np.uint64(i)], splat(0j)
        for j in range(len(matrix)):
            row = add_product(entries[np.uint64(j)], sources, source + FIRST + COMPONENT * j, row)
        store_complex(targets, target + FIRST + COMPONENT * i, row)


@inline
def two_rows(matrix: Any, pair: int, sources: Array, source: int) -> tuple[Real, Real]:
    """The products of one of these `RowPairs` with the vector whose rows begin at `source`."""
    upper = lower = splat(0.0)
    for n in range(matrix.first[pair], matrix.first[pair + 1]):
        value, entries = load(sources, source + matrix.columns[np.uint64(n)]), np.uint64(2 * n)
        upper = fma(value, matrix.entries[entries], upper)
        lower = fma(value, matrix.entries[entries + np.uint64(1)], lower)
    return upper, lower


@inline
def take(tiles: Array, levels: int, source: int, target: int, chosen: Real) -> None:
    """Copy the components of the lanes where `chosen` is 1, and keep those where it is 0.

    A selection would be compiled to masked stores, which some processors take ten times as long over.
    """
    kept = 1.0 - chosen
    for row in range(FIRST, tile_size(levels), WIDTH):
        store(tiles, target + row, fma(chosen, load(tiles, source + row), kept * load(tiles, target + row)))


@inline
def scaled(x: Real, factor: Real) -> Real:
    """x·factor, for components of a unit vector. A negligible one is lost in the sum, and is zero."""
    return fma(x, factor, _NEGLIGIBLE) - _NEGLIGIBLE


@routine
def normalise(tiles: Array, levels: int, ket: int, scale: Real) -> tuple[Real, Real]:
    """Normalise kets whose exp(q/2) is `scale`. Returns the squared norms that they had, and their new scale.

    A ket of norm zero becomes the first vector of the frame.
    """
    align_stack()
    x, tail = load_complex(tiles, ket + FIRST), splat(0.0)
    for row in range(FIRST + COMPONENT, tile_size(levels), WIDTH):
        tail = fma(load(tiles, ket + row), load(tiles, ket + row), tail)
    norm = fma(tail * scale, scale, vectors.abs2(x))
    shrink = 1.0 / vectors.sqrt(maximum(norm, TINY))
    store(tiles, ket + FIRST, where(norm > TINY, scaled(real(x), shrink), 1.0))
    store(tiles, ket + FIRST + WIDTH, scaled(imag(x), shrink))
    length = where(minimum(tail, norm) > TINY, vectors.sqrt(tail), 0.0)
    growth, shrink = length * shrink, where(length > 0.0, 1.0 / length, 0.0)
    log_scale = load(tiles, ket + LOG_SCALE) + 2.0 * log_or_minus_infinity(growth)
    store(tiles, ket + LOG_SCALE, minimum(log_scale, 0.0))
    for row in range(FIRST + COMPONENT, tile_size(levels), WIDTH):
        store(tiles, ket + row, scaled(load(tiles, ket + row), shrink))
    return norm, scale * growth


@inline
def expand(tiles: Array, levels: int, source: int, target: int) -> None:
    """Write normalised kets out as ordinary vectors."""
    scale = root_of_exp(load(tiles, source + LOG_SCALE))
    for row in range(FIRST, tile_size(levels), WIDTH):
        value = load(tiles, source + row)
        store(tiles, target + row, value if row < FIRST + COMPONENT else value * scale)


@routine
def log_distance(tiles: Array, ket: int, spare: int, state: Array) -> Real:
    """ln(1 - |<state|ψ>|²) of normalised kets, from their part orthogonal to `state`."""
    expand(tiles, len(state), ket, spare)
    overlap, missed = splat(0j), splat(0.0)
    for i in range(len(state)):
        overlap = fma(conj(splat(state[i])), load_complex(tiles, spare + FIRST + COMPONENT * i), overlap)
    for i in range(len(state)):
        missed += vectors.abs2(fma(-state[i], overlap, load_complex(tiles, spare + FIRST + COMPONENT * i)))
    return log_or_minus_infinity(minimum(missed, 1.0))


@inline
def log_infidelity(system: Any, stage: int, tiles: Array, ket: int) -> Real:
    """Of normalised kets in one stage. The tile after theirs is overwritten."""
    if system.aligned[stage]:
        return load(tiles, ket + LOG_SCALE)
    if len(system.targets) == 0:
        return splat(-math.inf)
    return log_distance(tiles, ket, ket + tile_size(system.targets.shape[1]), system.targets[stage])
