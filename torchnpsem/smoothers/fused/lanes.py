"""Sixteen float32 numbers as one value in numba, so that a cloud stays in vector registers.

The compiler does not vectorise loops as short as a cloud by itself.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# numba drops the first argument of an intrinsic, which a type checker cannot know.
intrinsic: Any = extending.intrinsic
WIDTH = 16
VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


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
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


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


@njit(cache=True, error_model="numpy")
def exp(x: Any) -> Any:
    """To a relative error of 1e-5, for x up to 60. Below -60 it is constant: denormals are slow."""
    x = larger(-60.0, x) * (1 / 64)
    y = x * (1 / 40320) + 1 / 5040
    y = (((y * x + 1 / 720) * x + 1 / 120) * x + 1 / 24) * x + 1 / 6
    y = ((y * x + 0.5) * x + 1.0) * x + 1.0
    for _ in range(6):
        y = y * y
    return y
