"""PyTorch's operations as instructions. Those not here are broken up by PyTorch's own rules.

Those take a second to import, so the usual layers are here even where PyTorch has a rule.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from torch import Tensor

from torchnpsem.kernels.program import Op, Value, apply

Rule = Callable[..., Any]
larger, smaller, less, equal, where, floor, sqrt, exp, log, sin, tanh, sigmoid, erf = (
    partial(apply, Op(code)) for code in range(Op.LARGER, Op.ERF + 1)
)
# Higher powers go through the logarithm.
MOST_FACTORS = 64


def absolute(x: Value) -> Value:
    return larger(x, -x)


def truncated(x: Value) -> Value:
    return where(x < 0, -floor(-x), floor(x))


def truth(x: Any) -> Value:
    return 1 - equal(x, 0)


def _rounded(x: Value) -> Value:
    """To the even neighbour, at a tie."""
    near = floor(x + 0.5)
    return where(equal(near - x, 0.5), 2 * floor(near / 2), near)


def _divided(x: Any, y: Any, rounding_mode: str | None = None) -> Value:
    return x / y if rounding_mode is None else ELEMENTWISE[rounding_mode](x / y)


def _power(x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Value) or 2 * exponent % 1 or abs(exponent) > MOST_FACTORS:
        return exp(exponent * (log(x) if isinstance(x, Value) else math.log(x)))
    if exponent < 0:
        return 1 / _power(x, -exponent)
    factors = [x] * int(exponent) + ([sqrt(x)] if exponent % 1 else [])
    return reduce(Value.__mul__, factors) if factors else 1.0


def _clamped(x: Value, min: Any = None, max: Any = None) -> Value:
    x = x if min is None else larger(x, min)
    return x if max is None else smaller(x, max)


def _softplus(x: Value, beta: float = 1, threshold: float = 20) -> Value:
    return where(x * beta > threshold, x, log(1 + exp(x * beta)) / beta)


def _elu(x: Value, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Value:
    return where(x > 0, x * scale, (exp(x * input_scale) - 1) * (alpha * scale))


def _gelu(x: Value, approximate: str = "none") -> Value:
    if approximate == "tanh":
        return x * sigmoid(x * apply(Op.MULTIPLY_ADD, x * x, 0.044715, 1) * (8 / math.pi) ** 0.5)
    return x * apply(Op.MULTIPLY_ADD, erf(x * 0.5**0.5), 0.5, 0.5)


def _arctangent(x: Value) -> Value:
    """Halve the angle twice, to where its series is short."""
    x = _clamped(x, -1e9, 1e9)
    for _ in range(2):
        x = x / (1 + sqrt(1 + x * x))
    squares, total = x * x, x.writer.value(4 / 17)
    for power in range(15, 0, -2):
        total = 4 / power - squares * total
    return x * total


def _angle(y: Value, x: Value) -> Value:
    turned = where(x < 0, where(y < 0, -math.pi, math.pi), 0)
    return where(equal(y, 0), 0, _arctangent(y / x)) + turned


# Their tensors are all given as values.
ELEMENTWISE: dict[str, Rule] = {
    "add": lambda x, y, alpha=1: x + y if alpha == 1 else x + y * alpha,
    "sub": lambda x, y, alpha=1: x - y if alpha == 1 else x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x if alpha == 1 else y - x * alpha,
    "mul": lambda x, y: x * y,
    "div": _divided,
    "neg": lambda x: -x,
    "reciprocal": lambda x: 1 / x,
    "pow": _power,
    "sqrt": sqrt,
    "rsqrt": lambda x: 1 / sqrt(x),
    "hypot": lambda x, y: sqrt(x * x + y * y),
    "exp": exp,
    "exp2": lambda x: exp(x * math.log(2)),
    "expm1": lambda x: exp(x) - 1,
    "log": log,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "log1p": lambda x: log(1 + x),
    "sin": sin,
    "cos": lambda x: sin(x + math.pi / 2),
    "tan": lambda x: sin(x) / sin(x + math.pi / 2),
    "atan": _arctangent,
    "atan2": _angle,
    "asin": lambda x: _arctangent(x / sqrt(1 - x * x)),
    "acos": lambda x: math.pi / 2 - _arctangent(x / sqrt(1 - x * x)),
    "sinh": lambda x: (exp(x) - exp(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "tanh": tanh,
    "sigmoid": sigmoid,
    "erf": erf,
    "abs": absolute,
    "sign": lambda x: (x > 0) - (x < 0),
    "floor": floor,
    "ceil": lambda x: -floor(-x),
    "trunc": truncated,
    "round": _rounded,
    "remainder": lambda x, y: x - floor(x / y) * y,
    "fmod": lambda x, y: x - truncated(x / y) * y,
    "maximum": larger,
    "minimum": smaller,
    "clamp": _clamped,
    "clamp_min": larger,
    "clamp_max": smaller,
    "hardtanh": lambda x, min_val=-1, max_val=1: _clamped(x, min_val, max_val),
    "relu": lambda x: larger(x, 0),
    "leaky_relu": lambda x, negative_slope=0.01: where(x > 0, x, x * negative_slope),
    "silu": lambda x: x * sigmoid(x),
    "elu": _elu,
    "gelu": _gelu,
    "softplus": _softplus,
    "lt": less,
    "gt": lambda x, y: less(y, x),
    "le": lambda x, y: less(x, y) + equal(x, y),
    "ge": lambda x, y: less(y, x) + equal(x, y),
    "eq": equal,
    "ne": lambda x, y: 1 - equal(x, y),
    "isnan": lambda x: 1 - equal(x, x),
    "isfinite": lambda x: absolute(x) < math.inf,
    "logical_not": lambda x: equal(x, 0),
    "logical_and": lambda x, y: truth(x) * truth(y),
    "logical_or": lambda x, y: larger(truth(x), truth(y)),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "copy": lambda _, source, non_blocking=False: source,
    "fill": lambda _, value: value,
    "zero": lambda _: 0.0,
}


def _folded(op: Op, x: Value, dim: Any = None, *_: Any, **__: Any) -> Value:
    """Combine along some axes. The result has the other axes, and the caller gives it its shape."""
    axes = np.atleast_1d(range(x.places.ndim) if dim is None or dim == [] else dim).tolist()
    places = np.moveaxis(x.places, axes, range(len(axes)))
    rows = Value(x.writer, places.reshape(-1, *places.shape[len(axes) :]))
    return reduce(partial(apply, op), (rows[row] for row in range(len(rows.places))))


def _mean(x: Value, dim: Any = None, *_: Any, **__: Any) -> Value:
    total = _folded(Op.ADD, x, dim)
    return total * (total.places.size / x.places.size)


def _centred(x: Value, dims: list[int], correction: float = 0) -> tuple[Value, Value]:
    """Return the offsets from the mean along some axes, and their variance, which broadcasts."""
    mean = _mean(x, dims)
    shape = np.expand_dims(mean.places, tuple(dims)).shape
    offsets = x - mean.reshape(shape)
    total = _folded(Op.ADD, offsets * offsets, dims).reshape(shape)
    return offsets, total / (x.places.size / mean.places.size - correction)


def _layer_norm(x: Value, shape: list[int], weight: Any, bias: Any, eps: float) -> Value:
    offsets, variance = _centred(x, list(range(-len(shape), 0)))
    found = offsets * (1 / sqrt(variance + eps))
    found = found if weight is None else found * weight
    return found if bias is None else found + bias


def _product(left: Any, right: Any, bias: Any = None, beta: float = 1, alpha: float = 1) -> Any:
    """Return beta x bias + alpha x left @ right, for matrices or batches of them."""
    if isinstance(right, Tensor) and right.ndim == 2 and isinstance(left, Value):
        if isinstance(bias, Tensor) and bias.shape == right.shape[1:] and beta == alpha == 1:
            return left.writer.affine(left, right, bias)
        found = left.writer.affine(left, right)
    elif isinstance(left, Tensor) and left.ndim == 2 and isinstance(right, Value):
        columns = right.writer.affine(Value(right.writer, right.places.T), left.T)
        found = Value(right.writer, columns.places.T)
    else:
        writer = next(part for part in (left, right, bias) if isinstance(part, Value)).writer
        terms = writer.value(left)[..., None] * writer.value(right)[..., None, :, :]
        found = _folded(Op.ADD, terms, -2)
    return found if bias is None else found * alpha + found.writer.value(bias) * beta


# Their tensors stay tensors unless they depend on the state.
WHOLE: dict[str, Rule] = {
    "sum": partial(_folded, Op.ADD),
    "prod": partial(_folded, Op.MULTIPLY),
    "amax": partial(_folded, Op.LARGER),
    "amin": partial(_folded, Op.SMALLER),
    "max": partial(_folded, Op.LARGER),
    "min": partial(_folded, Op.SMALLER),
    "mean": _mean,
    "prims.var": lambda x, dims, correction=1, **_: _centred(x, dims, correction)[1],
    "native_layer_norm": _layer_norm,
    "mm": _product,
    "bmm": _product,
    "mv": lambda matrix, vector: _product(matrix, vector[:, None]),
    "addmm": lambda bias, left, right, **factors: _product(left, right, bias, **factors),
}
# They only move numbers about, so they can move the numbers of registers as well. With each, the
# arguments that hold what is moved.
MOVES = dict.fromkeys(
    (
        *("clone", "cat", "stack", "roll", "flip", "repeat", "index", "index_select", "gather"),
        *("reflection_pad1d", "replication_pad1d"),
    ),
    (0,),
) | {"index_put": (0, 2), "constant_pad_nd": (0, 2), "slice_scatter": (0, 1)}
# They are affine in their first argument, so a few calls give their matrix.
AFFINE = ("convolution", "cumsum", "avg_pool2d")
# They read no more than a shape, or return a view without saying so.
IDLE = (
    *("empty_like", "zeros_like", "ones_like", "full_like", "new_empty", "new_empty_strided"),
    *("new_zeros", "new_ones", "new_full", "_unsafe_view", "unsafe_split", "is_same_size"),
)
CASTS = ("_to_copy", "convert_element_type")
