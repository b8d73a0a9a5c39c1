"""Sixteen float32 numbers as one value in numba, so that a cloud stays in vector registers.

The compiler does not vectorise loops as short as a cloud by itself.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from torchnpsem.smoothers.fused.lane_math import BITS, VECTOR, WIDTH, Vector, bounded_exp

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
