"""What a kernel is given: the data, the random numbers, and m.

m is a few plain tensors, or else a program: a list of instructions on registers, each of which
holds one number for every particle.

A program is data. Kernels are built once and run any program, so compiling a map takes about as
long as calling it, and can be done anew whenever it may have changed.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# A kernel computes so many outputs of a layer together, and may overrun to a whole such group.
GROUP = 4

# The lanes of the processor's vectors, to which a cloud is padded.
WIDTH = 16

# The paths that one program of a GPU takes.
PATH_TILE = 64


class Op(IntEnum):
    """An instruction is (op, count, out, a, a's step, b, b's step, c, c's step).

    For k below count, register out + k becomes op(register a + k x a's step, ...).
    """

    CONSTANT = 0  # weight a + k
    AFFINE = 1  # the b registers from a on, by row k of the (count, b + 1) weights from c on
    COPY = 2
    ADD = 3
    SUBTRACT = 4
    MULTIPLY = 5
    DIVIDE = 6
    MULTIPLY_ADD = 7
    LARGER = 8
    SMALLER = 9
    LESS = 10  # truth is 1 or 0
    EQUAL = 11
    WHERE = 12
    FLOOR = 13
    SQRT = 14
    EXP = 15
    LOG = 16
    SIN = 17
    TANH = 18
    SIGMOID = 19
    ERF = 20


class NotCompilable(Exception):
    """The message says why, to follow "because"."""


class Program(NamedTuple):
    """The inputs are its first registers, and the outputs follow them."""

    code: Tensor  # (I, 9), int32
    weights: Tensor  # (W,), float32
    constants: int  # the first instructions, which need run only when the weights change
    registers: int


class Value:
    """An array of registers, with arithmetic that writes instructions."""

    def __init__(self, writer: "Writer", places: np.ndarray, example: Any = None) -> None:
        self.writer, self.places = writer, places
        self.example = example  # for an input of `trace`, the tensor to call with

    def __getitem__(self, index: Any) -> "Value":
        return Value(self.writer, np.asarray(self.places[index]))

    def reshape(self, shape: tuple[int, ...]) -> "Value":
        return Value(self.writer, self.places.reshape(shape))

    def like(self, example: Tensor) -> "Value":
        return Value(self.writer, self.places.reshape(example.shape), example)

    def __add__(self, other: Any) -> "Value":
        return apply(Op.ADD, self, other)

    def __sub__(self, other: Any) -> "Value":
        return apply(Op.SUBTRACT, self, other)

    def __rsub__(self, other: Any) -> "Value":
        return apply(Op.SUBTRACT, other, self)

    def __mul__(self, other: Any) -> "Value":
        return apply(Op.MULTIPLY, self, other)

    def __truediv__(self, other: Any) -> "Value":
        return apply(Op.DIVIDE, self, other)

    def __rtruediv__(self, other: Any) -> "Value":
        return apply(Op.DIVIDE, other, self)

    def __lt__(self, other: Any) -> "Value":
        return apply(Op.LESS, self, other)

    def __gt__(self, other: Any) -> "Value":
        return apply(Op.LESS, other, self)

    def __neg__(self) -> "Value":
        return self * -1

    __radd__, __rmul__ = __add__, __mul__


def apply(op: Op, *operands: Any, into: Value | None = None) -> Value:
    """Write one operation on values, tensors or numbers, which broadcast."""
    writer = next(part for part in (*operands, into) if isinstance(part, Value)).writer
    arrays = [writer.value(part).places for part in operands]
    if into is None:
        into = writer.reserve(np.broadcast_shapes(*(part.shape for part in arrays)))
    rows = np.empty((*into.places.shape, 1 + len(arrays)), int)
    for column, part in enumerate((into.places, *arrays)):
        rows[..., column] = part
    writer.code += _runs(op, rows.reshape(-1, rows.shape[-1]))
    return into


def reads(code: list[list[int]], value: Value) -> bool:
    """Say whether instructions may read a single register. In doubt they do."""
    place = int(value.places.item())
    for op, count, _, *operands in code:
        for first, step in zip(operands[::2], operands[1::2], strict=True):
            ends = first, first + step * (operands[2] if op == Op.AFFINE else count - 1)
            if min(ends) <= place <= max(ends):
                return True
    return False


def _runs(op: Op, rows: np.ndarray) -> list[list[int]]:
    """Join rows (out, a, ...) into one instruction for as long as their registers step evenly."""
    moves = rows[1:] - rows[:-1]
    turns = [*((moves[1:] != moves[:-1]).any(1).nonzero()[0] + 1).tolist(), len(moves)]
    code, first = [], 0
    while first < len(rows):
        end, steps, (out, *places) = first + 1, [0] * rows.shape[1], rows[first].tolist()
        if first < len(moves) and moves[first, 0] == 1:
            end, steps = turns[bisect_right(turns, first)] + 1, moves[first].tolist()
        operands = [x for pair in zip(places, steps[1:], strict=True) for x in pair]
        code.append([op, end - first, out, *operands, *[0] * (6 - len(operands))])
        first = end
    return code


class Writer:
    def __init__(self, inputs: int, outputs: int, device: torch.device) -> None:
        self.code: list[list[int]] = []
        self._constants: list[list[int]] = []
        self._numbers: dict[float, Value] = {}
        self._weights: list[Tensor] = []
        self._device, self._registers, self._stored = device, 0, 0
        self.inputs, self._outputs = self.reserve((1, inputs)), self.reserve((1, outputs))

    def reserve(self, shape: tuple[int, ...]) -> Value:
        first, self._registers = self._registers, self._registers + math.prod(shape)
        return Value(self, np.arange(first, self._registers).reshape(shape))

    @contextmanager
    def set_aside(self) -> Iterator[list[list[int]]]:
        """Collect instructions apart from the program, for the caller to add as often as needed."""
        program, self.code = self.code, []
        try:
            yield self.code
        finally:
            self.code = program

    def value(self, given: Any) -> Value:
        """Put a tensor or a number, as it is now, into registers."""
        if isinstance(given, Value):
            return given
        if isinstance(given, Tensor):
            first, found = self._registers, self.reserve(given.shape)
            self._constants.append(
                [Op.CONSTANT, given.numel(), first, self._store(given), 1, 0, 0, 0, 0]
            )
            return found
        if (number := float(given)) not in self._numbers:
            self._numbers[number] = self.reserve(())
        return self._numbers[number]

    def affine(self, rows: Value, matrix: Tensor, bias: Tensor | None = None) -> Value:
        """Return rows (n, k) @ matrix (k, m) + bias (m,)."""
        width, count = matrix.shape
        bias = matrix.new_zeros(count) if bias is None else bias
        weights = self._store(torch.cat([matrix.T, bias.unsqueeze(1)], 1))
        found = self.reserve((len(rows.places), -(-count // GROUP) * GROUP))
        for row, out in enumerate(found.places[:, 0].tolist()):
            own = rows[row] if (np.diff(rows.places[row]) == 1).all() else apply(Op.COPY, rows[row])
            self.code.append([Op.AFFINE, count, out, int(own.places[0]), 1, width, 0, weights, 0])
        return found[:, :count]

    def finished(self, outputs: Value) -> Program:
        apply(Op.COPY, outputs, into=self._outputs)
        for number, found in enumerate(self._numbers.values(), self._stored):
            self._constants.append([Op.CONSTANT, 1, int(found.places), number, 1, 0, 0, 0, 0])
        numbers = torch.tensor([*self._numbers, 0.0], dtype=torch.float64).float()
        code = torch.from_numpy(np.array(self._constants + self.code, np.int32))
        weights = torch.cat([*self._weights, numbers.to(self._device)])
        return Program(code, weights, len(self._constants), self._registers)

    def _store(self, tensor: Tensor) -> int:
        if tensor.is_complex():
            raise NotCompilable("it uses complex numbers")
        self._weights.append(tensor.detach().to(self._device, torch.float32, copy=True).flatten())
        self._stored += tensor.numel()
        return self._stored - tensor.numel()


LINEAR, ANCHORED, PERCEPTRONS, PROGRAM = range(4)


class Map(NamedTuple):
    """m(u) = linear @ (u, 1) + strength x correction(u), where u is a state and its covariates."""

    kind: int
    strength: float
    covariates: Tensor  # (T, c)
    linear: Tensor  # (d, D + 1)
    bounds: Tensor  # (2, D): the box outside which the correction is held constant
    members: Tensor  # (T,): the fold that serves each step, or -1 for the mean of them all
    # Anchored: the gate (1, A, 2 D + 1), the factors (degree, F, D + 1), and coefficients
    # (K, d F, A). Perceptrons: three layers (K, outputs, inputs + 1). A program: (K, 1, W) thrice.
    first: Tensor
    second: Tensor
    third: Tensor
    program: Program | None = None

    def on_host(self) -> "Map":
        program = self.program and self.program._replace(code=self.program.code.cpu())
        parts: Any = (
            *(part.cpu() if isinstance(part, Tensor) else part for part in self[:-1]),
            program,
        )
        return Map(*parts)


class Steps(NamedTuple):
    values: Tensor  # (T, d)
    precisions: Tensor  # (T, d): of the observation noise; zero where a value is missing
    starts: Tensor  # (T,), bool
    variances: Tensor  # (1, d): the diagonal of Q; or (T, d), over uneven times
    # Under an H or full noise these take their place, and `precisions` only mark what is seen.
    # For each value, made independent: its target, its row of H, and the gain on what it misses.
    equations: Tensor  # (T, p, 2 d + 1); otherwise empty
    roots: Tensor  # (T, d, d): of the noise that a draw adds
    whiteners: Tensor  # (1 or T, d, d): lower, of twice Q


class Draws(NamedTuple):
    cuts: Tensor  # (B,): the step before each block
    forward: Tensor  # (L, B, N): uniform
    noise: Tensor  # (L, B, N, d)
    backward: Tensor  # (L, B, S): uniform


class TooLarge(NotCompilable):
    """A kernel would serve a smaller cloud."""


# An anchor's weight is exp(-SHARPNESS r^2), r in radii. At r = REACH the linear model takes over.
SHARPNESS, REACH = 8.0, 2.2


# This floor keeps exp() out of denormal numbers, which are many times slower.
LOWEST_LOGIT = -SHARPNESS * REACH**2 - 20


# The support reaches just past the last neighbour, so that equidistant ones keep some weight.
SUPPORT = 1.001


# Only keeps a fit solvable: weights sum to one, and offsets are at most one.
LLR_RIDGE = 1e-6
