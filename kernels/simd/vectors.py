"""Numba types that hold one number per trajectory in SIMD registers, with their operators and functions.

Kernels compute on these as on scalars, and scalars mix in freely. LLVM splits each vector into the
registers the processor has, so the same code runs on any target and needs no auto-vectoriser.
"""

import operator
from collections.abc import Callable
from types import MappingProxyType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from trajsim.kernels.compiler import FEATURES
from trajsim.kernels.layout import WIDTH

# For annotations: inside a kernel these are the Numba types below.
Real = Any
Single = Any
Complex = Any
Bits = Any
Mask = Any
Array = Any


class Vector(types.Type):
    """Values of one scalar type, one for each lane."""

    def __init__(self, scalar: Any, element: Any, width: int = WIDTH) -> None:
        self.scalar, self.width = scalar, width
        lanes = ir.VectorType(element, width)
        self.llvm = ir.LiteralStructType([lanes, lanes]) if scalar == types.complex128 else lanes
        super().__init__(f"Vector({scalar}, {width})")


register_model(Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))

MASK = Vector(types.boolean, ir.IntType(1))
BITS = Vector(types.uint64, ir.IntType(64))
REAL = Vector(types.float64, ir.DoubleType())
COMPLEX = Vector(types.complex128, ir.DoubleType())
SINGLE = Vector(types.float32, ir.FloatType())
SINGLE_BITS = Vector(types.uint32, ir.IntType(32))
# The lanes of a single register. A loop that needs many sums at once has no room for whole vectors.
REGISTER = Vector(types.float64, ir.DoubleType(), 8 if "+avx512f" in FEATURES else 4)


def common(*kinds: Any) -> Vector:
    """The vector type of an expression with these operands."""
    if any(kind == COMPLEX or isinstance(kind, types.Complex) for kind in kinds):
        return COMPLEX
    return next((kind for kind in kinds if isinstance(kind, Vector)), REAL)


def broadcast(builder: Any, value: Any, width: int = WIDTH) -> Any:
    """Repeat an LLVM scalar across the lanes."""
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return shuffle(builder, first, empty, [0] * width)


def shuffle(builder: Any, a: Any, b: Any, indices: Any) -> Any:
    """These elements of two LLVM vectors that are laid end to end."""
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(indices))(list(indices)))


def parts(context: Any, builder: Any, value: Any, kind: Any, target: Vector) -> list[Any]:
    """An operand as LLVM vectors: two if it is complex, otherwise one."""
    if kind == COMPLEX or isinstance(kind, types.Complex):
        pair = [builder.extract_value(value, index) for index in (0, 1)]
        return pair if kind == COMPLEX else [broadcast(builder, part) for part in pair]
    if isinstance(kind, Vector):
        return [value]
    scalar = types.float64 if target == COMPLEX else target.scalar
    return [broadcast(builder, context.cast(builder, value, kind, scalar), target.width)]


def joined(builder: Any, pieces: list[Any]) -> Any:
    """The inverse of `parts`."""
    return pieces[0] if len(pieces) == 1 else cgutils.make_anonymous_struct(builder, pieces)


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Call an LLVM intrinsic."""
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def math(builder: Any, name: str, *args: Any) -> Any:
    """Call an LLVM intrinsic that works lane by lane on real vectors."""
    kind = args[0].type
    return call(builder, f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}", kind, *args)


def _is_integer(value: Any) -> bool:
    return isinstance(value.type.element, ir.IntType)


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    if len(a) == len(b) == 2:
        return [
            math(builder, "fmuladd", a[0], b[0], builder.fneg(builder.fmul(a[1], b[1]))),
            math(builder, "fmuladd", a[0], b[1], builder.fmul(a[1], b[0])),
        ]
    multiply = builder.mul if _is_integer(a[0]) else builder.fmul
    return [multiply(left, right) for left in a for right in b]


def _by_parts(integer: str, real: str = "") -> Callable[..., list[Any]]:
    def emit(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        instruction = getattr(builder, integer if _is_integer(a[0]) else real)
        return [instruction(left, right) for left, right in zip(a, b, strict=True)]

    return emit


def _comparison(symbol: str) -> Callable[..., list[Any]]:
    return lambda builder, a, b: [builder.fcmp_ordered(symbol, a[0], b[0])]


def _define(operation: Any, emit: Callable[..., list[Any]], result: Vector | None = None) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        metadata = MappingProxyType({"target": "cpu"})  # so it comes before NumPy's rules, which fail slowly

        def generic(self, kinds: tuple[Any, ...], keywords: Any) -> Any:
            if any(isinstance(kind, Vector) for kind in kinds):
                return (result or common(*kinds))(*kinds)
            return None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = common(*signature.args)
        operands = [parts(context, builder, *pair, target) for pair in zip(args, signature.args, strict=True)]
        return joined(builder, emit(builder, *operands))

    for kinds in [(Vector,), (Vector, Vector), (Vector, types.Number), (types.Number, Vector)]:
        lower_builtin(operation, *kinds)(lower)


for _name, _emit in {
    "add": _by_parts("add", "fadd"),
    "sub": _by_parts("sub", "fsub"),
    "mul": _multiply,
    "truediv": _by_parts("", "fdiv"),
    "and": _by_parts("and_"),
    "or": _by_parts("or_"),
    "xor": _by_parts("xor"),
    "lshift": _by_parts("shl"),
    "rshift": _by_parts("lshr"),
}.items():
    _define(getattr(operator, f"__{_name}__"), _emit)
    _define(getattr(operator, f"__i{_name}__"), _emit)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), _comparison(_symbol), MASK)
_define(operator.neg, lambda builder, a: [builder.fneg(part) for part in a])
_define(operator.invert, lambda builder, a: [builder.not_(a[0])])
_define(abs, lambda builder, a: [math(builder, "fabs", a[0])])
_define(complex, lambda builder, a, b: a + b, COMPLEX)


# --- Functions on the vector types: arithmetic, selection and reduction.


def _lanewise(emit: Callable[..., list[Any]], kinds: tuple[Any, ...], result: Any = None) -> tuple[Any, Any]:
    """Signature and code generator of a function whose operands `emit` takes as lists of parts."""
    numeric = [kind for kind in kinds if kind not in (MASK, types.boolean)]
    target = common(*numeric) if numeric else MASK

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [
            parts(context, builder, value, kind, MASK if isinstance(kind, types.Boolean) else target)
            for value, kind in zip(args, signature.args, strict=True)
        ]
        return joined(builder, emit(builder, *operands))

    return (result or target)(*kinds), generate


def _unary(emit: Callable[..., Any], result: Any = REAL) -> Any:
    return intrinsic(lambda typing, x: _lanewise(lambda builder, x: [emit(builder, *x)], (x,), result))


def _reinterpret(results: dict[Vector, Vector]) -> Any:
    return intrinsic(
        lambda typing, x: _lanewise(
            lambda builder, a: [builder.bitcast(*a, results[x].llvm)], (x,), results[x]
        )
    )


def _pick(symbol: str) -> Any:
    def emit(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        return [builder.select(builder.fcmp_ordered(symbol, a[0], b[0]), a[0], b[0])]

    return intrinsic(lambda typing, a, b: _lanewise(emit, (a, b)))


def _fold(combine: Callable[..., Any]) -> Any:
    """Reduce across the lanes, pairwise, in an order that is the same on every processor."""

    def emit(builder: Any, x: Any) -> Any:
        while (half := x.type.count // 2) > 0:
            low, high = (shuffle(builder, x, x, range(at, at + half)) for at in (0, half))
            x = combine(builder, low, high)
        return builder.extract_element(x, ir.IntType(32)(0))

    return _unary(emit, types.float64)


def _mask_bits(builder: Any, mask: Any) -> Any:
    """An LLVM mask as one integer."""
    return builder.bitcast(mask, ir.IntType(WIDTH))


real = _unary(lambda builder, re, im: re)
imag = _unary(lambda builder, re, im: im)
abs2 = _unary(lambda builder, re, im: math(builder, "fmuladd", re, re, builder.fmul(im, im)))
sqrt = _unary(lambda builder, x: math(builder, "sqrt", x), None)
nearest_integer = _unary(lambda builder, x: math(builder, "rint", x), None)
to_single = _unary(lambda builder, x: builder.fptrunc(x, SINGLE.llvm), SINGLE)
to_double = _unary(lambda builder, x: builder.fpext(x, REAL.llvm))
as_bits = _reinterpret({REAL: BITS, SINGLE: SINGLE_BITS})
as_real = _reinterpret({BITS: REAL, SINGLE_BITS: SINGLE})
all_of = _unary(
    lambda builder, x: builder.icmp_signed("==", _mask_bits(builder, x), ir.IntType(WIDTH)(-1)), types.boolean
)
maximum = _pick(">")  # as on x86, the second operand wins if either is NaN
minimum = _pick("<")
total = _fold(lambda builder, a, b: builder.fadd(a, b))
largest = _fold(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
# A mask as an integer, with lane 0 in its lowest bit.
lane_bits = _unary(lambda builder, x: builder.zext(_mask_bits(builder, x), ir.IntType(64)), types.uint64)


@intrinsic
def splat(typing: Any, x: Any) -> Any:
    """A scalar in every lane."""
    return _lanewise(lambda builder, x: x, (x,))


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """0, 1, ..., WIDTH - 1."""
    return _lanewise(lambda builder: [REAL.llvm([float(lane) for lane in range(WIDTH)])], (), REAL)


@intrinsic
def zero_register(typing: Any) -> Any:
    """The start of a sum in one REGISTER."""
    return _lanewise(lambda builder: [REGISTER.llvm(None)], (), REGISTER)


@intrinsic
def conj(typing: Any, z: Any) -> Any:
    """The complex conjugate."""
    return _lanewise(lambda builder, z: [z[0], builder.fneg(z[1])], (z,))


@intrinsic
def where(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes where the condition holds, else `b`."""

    def emit(builder: Any, condition: list[Any], a: list[Any], b: list[Any]) -> list[Any]:
        return [builder.select(condition[0], *pair) for pair in zip(a, b, strict=True)]

    return _lanewise(emit, (condition, a, b))


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, all real or all complex; fused if the processor can."""

    def emit(builder: Any, a: list[Any], b: list[Any], c: list[Any]) -> list[Any]:
        result = [math(builder, "fmuladd", a[0], *pair) for pair in zip(b, c, strict=True)]
        if len(a) == 2:
            turned = [builder.fneg(b[1]), b[0]]
            result = [math(builder, "fmuladd", a[1], *pair) for pair in zip(turned, result, strict=True)]
        return result

    return _lanewise(emit, (a, b, c))


@intrinsic
def polynomial(typing: Any, x: Vector, coefficients: Any) -> Any:
    """Σ coefficients[i]·x^i. Odd and even terms form two Horner chains, which halves the latency."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [
            parts(context, builder, builder.extract_value(args[1], index), types.float64, x)[0]
            for index in range(len(coefficients))
        ]
        square = builder.fmul(args[0], args[0])
        chains = []
        for *rest, value in (terms[1::2], terms[0::2]):
            for term in reversed(rest):
                value = math(builder, "fmuladd", value, square, term)
            chains.append(value)
        return math(builder, "fmuladd", chains[0], args[0], chains[1])

    return x(x, coefficients), generate


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    """The number of lanes in the `lane_bits` of a mask."""
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def first_lane(typing: Any, bits: Any) -> Any:
    """The lowest of those lanes."""
    return types.uint64(types.uint64), lambda context, builder, _, args: builder.cttz(*args, ir.IntType(1)(0))
