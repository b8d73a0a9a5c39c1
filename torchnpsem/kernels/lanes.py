"""Sixteen float32 numbers as one value in numba, so that a cloud stays in the registers.

Their arithmetic is written straight to LLVM's vectors.

A vector call of exp or sin would be taken apart into sixteen calls. These polynomials stay vectors,
and are right to about 3e-7.

The compiler does not vectorise loops as short as a cloud by itself.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from torchnpsem.kernels.program import WIDTH

VECTOR, BITS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
# Adding this rounds to a whole number, and leaves it in the lowest bits.
ROUNDER = 1.5 * 2**23


def _arithmetic(instruction: str, swapped: bool = False) -> Callable[..., "Vector"]:
    def operate(self: "Vector", other: Any) -> "Vector":
        pair = (self.value, self.of(other))[:: -1 if swapped else 1]
        return self.new(getattr(self.builder, instruction)(*pair, flags=["contract"]))

    return operate


class Vector:
    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def new(self, value: Any) -> "Vector":
        return Vector(self.builder, value)

    def of(self, other: Any) -> Any:
        return other.value if isinstance(other, Vector) else VECTOR([float(other)] * WIDTH)

    def compare(self, relation: str, other: Any) -> "Vector":
        return self.new(self.builder.fcmp_ordered(relation, self.value, self.of(other)))

    def choose(self, yes: Any, no: Any) -> "Vector":
        return self.new(self.builder.select(self.value, self.of(yes), self.of(no)))

    def call(self, name: str) -> "Vector":
        kind, name = ir.FunctionType(VECTOR, [VECTOR]), f"llvm.{name}.v{WIDTH}f32"
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.new(self.builder.call(function, [self.value]))

    def bitwise(self, *steps: tuple[str, int]) -> "Vector":
        bits = self.builder.bitcast(self.value, BITS)
        for instruction, number in steps:
            bits = getattr(self.builder, instruction)(bits, BITS([number] * WIDTH))
        return self.new(self.builder.bitcast(bits, VECTOR))

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", swapped=True)


def clamped(x: Vector, lowest: float, highest: float) -> Vector:
    """A NaN comes through."""
    x = x.compare("<", lowest).choose(lowest, x)
    return x.compare(">", highest).choose(highest, x)


def _polynomial(x: Vector, function: Any, degree: int, *domain: float) -> Vector:
    """Evaluate the polynomial that interpolates a function of NumPy's over a domain."""
    series = Chebyshev.interpolate(function, degree, domain).convert(kind=Polynomial)
    *others, total = np.asarray(series.coef).tolist()
    for coefficient in reversed(others):
        total = x * total + coefficient
    return total


def _power_of_two(x: Vector, reach: float) -> Vector:
    x = clamped(x, -min(reach, 127), reach)
    whole = x + ROUNDER
    scale = whole.bitwise(("add", 127), ("shl", 23))
    return _polynomial(x - (whole - ROUNDER), np.exp2, 5, -0.5, 0.5) * scale


def vector_exp(x: Vector) -> Vector:
    return _power_of_two(x * math.log2(math.e), 128)


def bounded_exp(x: Vector, factor: float = 1.0) -> Vector:
    """Return exp(factor x) within 1e-24 and 1e24, so that products never turn denormal and slow."""
    return _power_of_two(x * (factor * math.log2(math.e)), 80)


def log(x: Vector) -> Vector:
    exponent = x.bitwise(("lshr", 23), ("or_", 0x4B000000)) - (2**23 + 127)
    mantissa = x.bitwise(("and_", 2**23 - 1), ("or_", 0x3F800000))
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(ratio * ratio, lambda s: 2 * np.arctanh(s**0.5) / s**0.5, 4, 0, 1 / 9)
    found = x.compare("<", math.inf).choose(exponent * math.log(2) + ratio * series, x)
    return x.compare(">", 0).choose(found, x.compare("==", 0).choose(-math.inf, math.nan))


def sin(x: Vector) -> Vector:
    whole = x * (1 / math.pi) + ROUNDER
    turns, sign = whole - ROUNDER, whole.bitwise(("shl", 31), ("or_", 0x3F800000))
    # Pi in two parts, of which the first multiplies without rounding.
    x = x - turns * 3.140625 - turns * (math.pi - 3.140625)
    series = _polynomial(x * x, lambda s: np.sinc(s**0.5 / np.pi), 4, 0, (math.pi / 2) ** 2)
    return sign * x * series


def erf(x: Vector) -> Vector:
    shrunk = 1 / (1 + 0.4 * x.call("fabs"))
    scaled = _polynomial(shrunk, lambda t: erfcx((1 / t - 1) / 0.4), 7, 0.38, 1)
    size = 1 - scaled * bounded_exp(x * x, -1)
    return x.compare("<", 0).choose(0 - size, size)


# numba drops the first argument of an intrinsic, which a type checker cannot know.
intrinsic: Any = extending.intrinsic


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


LANES = LanesType()


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, BITS(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, place = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    indices = [
        context.cast(builder, index, given, types.intp)
        for index, given in zip(cgutils.unpack_tuple(builder, arguments[1]), place, strict=True)
    ]
    pointer = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(pointer, VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, place: Any) -> Any:
    """Return the lanes that begin at array[place], along the last axis."""
    return LANES(array, place), lambda *call: call[1].load(_address(*call), align=4)


@intrinsic
def store(_: Any, array: Any, place: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _spread(context, builder, arguments[2], value)
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)

    return types.void(array, place, value), emit


def _binary(build: Callable[..., Any]) -> Any:
    """Make an operation on lanes, either of which may be a plain number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return build(builder, *(_spread(context, builder, *pair) for pair in pairs))

        return LANES(left, right), emit

    return apply


def _define(symbol: Any, instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    @overload(symbol)
    def implement(left, right):  # type: ignore[no-untyped-def]
        return (lambda left, right: apply(left, right)) if LANES in (left, right) else None


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
# A NaN on the right comes through, so that it can be reported.
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
splat = _binary(lambda builder, a, _: a)


@intrinsic
def exp(_: Any, x: Any) -> Any:
    """See `bounded_exp`."""
    return LANES(x), lambda _, builder, __, given: bounded_exp(Vector(builder, given[0])).value


@intrinsic
def if_less(_: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        one, other, *choices = (_spread(context, builder, *pair) for pair in pairs)
        return builder.select(builder.fcmp_ordered("<", one, other), *choices)

    return LANES(left, right, yes, no), emit


@intrinsic
def running_totals(_: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,) = arguments
        for shift in (1, 2, 4, 8):
            order = BITS([lane - shift if lane >= shift else WIDTH for lane in range(WIDTH)])
            value = builder.fadd(value, builder.shuffle_vector(value, VECTOR(None), order))
        return value

    return LANES(x), emit


def _across(build: Callable[..., Any]) -> Any:
    """Make an operation that combines the lanes into one number."""

    @intrinsic
    def apply(_: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            (value,), index = arguments, ir.IntType(32)
            for shift in (8, 4, 2, 1):
                order = BITS([lane ^ shift for lane in range(WIDTH)])
                value = build(builder, value, builder.shuffle_vector(value, value, order))
            return builder.extract_element(value, index(0))

        return types.float32(x), emit

    return apply


total_of = _across(lambda builder, a, b: builder.fadd(a, b))
largest_of = _across(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def logarithm(_: Any, x: Any) -> Any:
    return LANES(x), lambda _, builder, __, given: log(Vector(builder, given[0])).value


@intrinsic
def square_root(_: Any, x: Any) -> Any:
    return LANES(x), lambda _, builder, __, given: Vector(builder, given[0]).call("sqrt").value
