"""Moving vectors between registers and contiguous arrays. Offsets count elements and are not checked."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from trajsim.kernels.compiler import inline
from trajsim.kernels.layout import WIDTH
from trajsim.kernels.simd import imag, mask_bits, real
from trajsim.kernels.vectors import MASK, REAL, Complex, Real, broadcast, call, parts

Array = Any

_INT = ir.IntType(32)
_OFFSETS = ir.VectorType(_INT, WIDTH)


def _address(context: Any, builder: Any, signature: Any, args: Any, first: int = 0) -> Any:
    """The pointer to array[offset], for the arguments (array, offset) that begin at `first`."""
    array = context.make_array(signature.args[first])(context, builder, args[first])
    return builder.gep(array.data, [args[first + 1]])


def _scattered(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """One pointer a lane, for the arguments (array, row, offsets, at)."""
    base = _address(context, builder, signature, args)
    offsets = _address(context, builder, signature, args, 2)
    return [builder.gep(base, [builder.load(builder.gep(offsets, [_INT(lane)]))]) for lane in range(WIDTH)]


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.bitcast(_address(context, builder, signature, args), REAL.llvm.as_pointer())
        return builder.load(pointer, align=8)

    return REAL(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, at: Any, value: Any) -> Any:
    """Store a vector, or a scalar in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = builder.bitcast(_address(context, builder, signature, args), REAL.llvm.as_pointer())
        builder.store(parts(context, builder, args[2], value, REAL)[0], pointer, align=8)

    return types.void(array, types.intp, value), generate


@intrinsic
def gather(typing: Any, array: Any, row: Any, offsets: Any, at: Any) -> Any:
    """array[row + offsets[at + lane]] for every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = REAL.llvm(None)
        for lane, pointer in enumerate(_scattered(context, builder, signature, args)):
            result = builder.insert_element(result, builder.load(pointer), _INT(lane))
        return result

    return REAL(array, types.intp, offsets, types.intp), generate


@intrinsic
def scatter(typing: Any, array: Any, row: Any, offsets: Any, at: Any, value: Any) -> Any:
    """The inverse of `gather`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for lane, pointer in enumerate(_scattered(context, builder, signature, args)):
            builder.store(builder.extract_element(args[4], _INT(lane)), pointer)

    return types.void(array, types.intp, offsets, types.intp, REAL), generate


@intrinsic
def append_offsets(typing: Any, offsets: Any, count: Any, at: Any, chosen: Any) -> Any:
    """Append `at + lane` to offsets[:count] for the chosen lanes, and return the new count."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.add(broadcast(builder, builder.trunc(args[2], _INT)), _OFFSETS(list(range(WIDTH))))
        end = _address(context, builder, signature, args)
        call(builder, f"llvm.masked.compressstore.v{WIDTH}i32", ir.VoidType(), values, end, args[3])
        return builder.add(args[1], builder.zext(builder.ctpop(mask_bits(builder, args[3])), args[1].type))

    return types.intp(offsets, types.intp, types.intp, MASK), generate


@inline
def load_complex(array: Array, at: int) -> Complex:
    return complex(load(array, at), load(array, at + WIDTH))


@inline
def store_complex(array: Array, at: int, value: Complex) -> None:
    store(array, at, real(value))
    store(array, at + WIDTH, imag(value))


@inline
def add_to(array: Array, at: int, value: Real) -> None:
    store(array, at, load(array, at) + value)
