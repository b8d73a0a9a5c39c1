"""Arithmetic on sixteen float32 numbers at once, written straight to LLVM.

A vector call of exp or sin would be taken apart into sixteen calls. These polynomials stay vectors,
and are right to about 3e-7.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

WIDTH = 16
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


def exp(x: Vector) -> Vector:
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
