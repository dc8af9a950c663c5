"""Moving vectors between registers and contiguous arrays. Offsets count elements and are not checked."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from trajsim.kernels.compiler import FEATURES, inline
from trajsim.kernels.layout import PACKED, WIDTH
from trajsim.kernels.simd import vectors
from trajsim.kernels.simd.vectors import MASK, REAL, Array, Complex, Real, call, imag, parts, real, shuffle

_INT = ir.IntType(32)
_OFFSETS = ir.VectorType(_INT, WIDTH)
_SUFFIX = f"v{WIDTH}f64.v{WIDTH}p0"
_EVERY_LANE = _INT(8), MASK.llvm([1] * WIDTH)  # the alignment and the mask of a gather or a scatter


def _address(context: Any, builder: Any, signature: Any, args: Any, first: int = 0) -> Any:
    """The pointer to array[offset], for the arguments (array, offset) that begin at `first`."""
    array = context.make_array(signature.args[first])(context, builder, args[first])
    return builder.gep(array.data, [args[first + 1]])


def _spread(builder: Any, base: Any, offsets: Any) -> Any:
    """One pointer a lane."""
    # llvmlite builds no getelementptr with a vector index, so this edits one with a scalar index.
    pointers = builder.gep(base, [_INT(0)])
    pointers.indices, pointers.type = [offsets], ir.VectorType(base.type, WIDTH)
    return pointers


def _scattered(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The pointers for the arguments (array, row, offsets, at), or (array, row, a vector of offsets)."""
    base = _address(context, builder, signature, args)
    if signature.args[2] == REAL:
        return _spread(builder, base, builder.fptosi(args[2], _OFFSETS))
    offsets = _address(context, builder, signature, args, 2)
    if "+avx512f" in FEATURES:
        return _spread(builder, base, builder.load(builder.bitcast(offsets, _OFFSETS.as_pointer()), align=4))
    # Elsewhere LLVM goes lane by lane, and does best if the addresses never were in a vector register.
    pointers = ir.VectorType(base.type, WIDTH)(None)
    for lane in map(_INT, range(WIDTH)):
        pointer = builder.gep(base, [builder.load(builder.gep(offsets, [lane]))])
        pointers = builder.insert_element(pointers, pointer, lane)
    return pointers


def _gather(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    pointers = _scattered(context, builder, signature, args)
    return call(builder, f"llvm.masked.gather.{_SUFFIX}", REAL.llvm, pointers, *_EVERY_LANE, REAL.llvm(None))


@intrinsic
def align_stack(typing: Any) -> Any:
    """Call this in a loop that runs out of registers. Spills that straddle cache lines cost up to a tenth."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.function.attributes.add("noinline")
        builder.function.attributes.alignstack = 64

    return types.void(), generate


def _load_and_store(kind: vectors.Vector) -> tuple[Any, Any]:
    """load(array, at), and store(array, at, a vector or else a scalar for every lane)."""

    def pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(_address(context, builder, signature, args), kind.llvm.as_pointer())

    def read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(pointer(context, builder, signature, args), align=8)

    def write(context: Any, builder: Any, signature: Any, args: Any) -> None:
        value = parts(context, builder, args[2], signature.args[2], kind)[0]
        builder.store(value, pointer(context, builder, signature, args), align=8)

    return (
        intrinsic(lambda typing, array, at: (kind(array, types.intp), read)),
        intrinsic(lambda typing, array, at, value: (types.void(array, types.intp, value), write)),
    )


load, store = _load_and_store(REAL)
load_single, store_single = _load_and_store(vectors.SINGLE)  # half a row
load_register = _load_and_store(vectors.REGISTER)[0]


@intrinsic
def gather(typing: Any, array: Any, row: Any, offsets: Any, at: Any) -> Any:
    """array[row + offsets[at + lane]] for every lane."""
    return REAL(array, types.intp, offsets, types.intp), _gather


@intrinsic
def scatter(typing: Any, array: Any, row: Any, offsets: Any, at: Any, value: Any) -> Any:
    """The inverse of `gather`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = _scattered(context, builder, signature, args)
        call(builder, f"llvm.masked.scatter.{_SUFFIX}", ir.VoidType(), args[-1], pointers, *_EVERY_LANE)

    return types.void(array, types.intp, offsets, types.intp, REAL), generate


@intrinsic
def gather_at(typing: Any, array: Any, row: Any, offsets: Any) -> Any:
    """array[row + offsets], for a vector of whole numbers."""
    return REAL(array, types.intp, REAL), _gather


@inline
def load_complex(array: Array, at: int) -> Complex:
    """From two rows: the real parts, and then the imaginary ones."""
    return complex(load(array, at), load(array, at + WIDTH))


@inline
def store_complex(array: Array, at: int, value: Complex) -> None:
    """The inverse of `load_complex`."""
    store(array, at, real(value))
    store(array, at + WIDTH, imag(value))


@inline
def add_to(array: Array, at: int, value: Real) -> None:
    """Add a vector to the row that begins at `at`."""
    store(array, at, load(array, at) + value)


# --- Packed states: the first eight rows of a lane, side by side in one cache line.
# Fetching scattered lanes row by row touches eight cache lines each. Fetching packed states touches one,
# and a transposition in registers turns them into rows. A lane is named by its place, tile + lane.

_STATE = ir.VectorType(ir.DoubleType(), PACKED)
_ROWS = types.UniTuple(REAL, PACKED)


def _transposed(builder: Any, square: list[Any]) -> list[Any]:
    """Swap the off-diagonal blocks of size 1, then 2, then 4."""
    for size in (1, 2, 4):
        upper = [j + PACKED - size if j & size else j for j in range(PACKED)]
        lower = [j + PACKED if j & size else j + size for j in range(PACKED)]
        square = [
            shuffle(builder, square[i & ~size], square[i | size], lower if i & size else upper)
            for i in range(PACKED)
        ]
    return square


def _pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """To each lane's packed state, for the arguments (table, slot, places, at) or (table, slot, offsets)."""
    if signature.args[2] == REAL:
        whole = builder.fptosi(args[2], _OFFSETS)
        offsets = [builder.extract_element(whole, _INT(lane)) for lane in range(WIDTH)]
    else:  # as in `packed_at`
        places, integer, offsets = _address(context, builder, signature, args, 2), args[1].type, []
        for lane in range(WIDTH):
            place = builder.zext(builder.load(builder.gep(places, [integer(lane)])), integer)
            within_tile = builder.and_(place, integer(WIDTH - 1))
            offsets.append(builder.add(place, builder.mul(within_tile, integer(PACKED - 1))))
    table = _address(context, builder, signature, args)
    return [builder.bitcast(builder.gep(table, [offset]), _STATE.as_pointer()) for offset in offsets]


@inline
def packed_at(slot: int, place: int) -> np.uint64:
    """The offset of a lane's packed state."""
    return np.uint64(slot + place + (place & (WIDTH - 1)) * (PACKED - 1))


def _unpack(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    states = [builder.load(pointer, align=8) for pointer in _pointers(context, builder, signature, args)]
    halves = _transposed(builder, states[:PACKED]), _transposed(builder, states[PACKED:])
    rows = [shuffle(builder, *pair, range(WIDTH)) for pair in zip(*halves, strict=True)]
    return context.make_tuple(builder, _ROWS, rows)


def _pack(context: Any, builder: Any, signature: Any, args: Any) -> None:
    pieces = builder.bitcast(_address(context, builder, signature, args, -2), _STATE.as_pointer())
    halves = [builder.load(builder.gep(pieces, [args[-1].type(n)]), align=8) for n in range(2 * PACKED)]
    states = _transposed(builder, halves[0::2]) + _transposed(builder, halves[1::2])
    for state, pointer in zip(states, _pointers(context, builder, signature, args), strict=True):
        builder.store(state, pointer, align=8)


@intrinsic
def unpack(typing: Any, table: Any, slot: Any, places: Any, at: Any) -> Any:
    """The eight rows of the lanes places[at : at + WIDTH]."""
    return _ROWS(table, types.intp, places, types.intp), _unpack


@intrinsic
def pack(typing: Any, table: Any, slot: Any, places: Any, at: Any, lanes: Any, tile: Any) -> Any:
    """The inverse of `unpack`, taking the rows from a tile of a lane table."""
    return types.void(table, types.intp, places, types.intp, lanes, types.intp), _pack


@intrinsic
def unpack_at(typing: Any, table: Any, start: Any, offsets: Any) -> Any:
    """As eight rows, the eight numbers from table[start + offsets] on, for a vector of whole numbers."""
    return _ROWS(table, types.intp, REAL), _unpack


@intrinsic
def pack_at(typing: Any, table: Any, start: Any, offsets: Any, lanes: Any, tile: Any) -> Any:
    """The inverse of `unpack_at`."""
    return types.void(table, types.intp, REAL, lanes, types.intp), _pack


@intrinsic
def repack(typing: Any, table: Any, slot: Any, places: Any, at: Any, other_slot: Any) -> Any:
    """Copy the states of these lanes from one slot to another."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        targets = _pointers(context, builder, signature, [args[0], args[4], *args[2:]])
        for source, target in zip(_pointers(context, builder, signature, args), targets, strict=True):
            builder.store(builder.load(source, align=8), target, align=8)

    return types.void(table, types.intp, places, types.intp, types.intp), generate
