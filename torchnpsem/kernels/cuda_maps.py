"""Running a compiled map in Triton. It follows `cpu_maps.py`, sixteen particles at a time."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchnpsem.kernels.program import Map, Op
from torchnpsem.runtime import apply_linear, with_covariates

CONSTANT, AFFINE, COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, MULTIPLY_ADD, LARGER, SMALLER = (
    tl.constexpr(int(op)) for op in list(Op)[: Op.LESS]
)
LESS, EQUAL, WHERE, FLOOR, SQRT, EXP, LOG, SIN, TANH, SIGMOID, ERF = (
    tl.constexpr(int(op)) for op in list(Op)[Op.LESS :]
)


@triton.jit
def _elementwise(op, a, b, c):
    found = a
    if op == MULTIPLY_ADD:
        found = a * b + c
    elif op == MULTIPLY:
        found = a * b
    elif op == ADD:
        found = a + b
    elif op == SUBTRACT:
        found = a - b
    elif op == DIVIDE:
        found = a / b
    elif op == LARGER:
        found = tl.where((a > b) | (a != a), a, b)
    elif op == SMALLER:
        found = tl.where((a < b) | (a != a), a, b)
    elif op == LESS:
        found = (a < b).to(tl.float32)
    elif op == EQUAL:
        found = (a == b).to(tl.float32)
    elif op == WHERE:
        found = tl.where(a == 0, c, b)
    elif op == FLOOR:
        found = tl.floor(a)
    elif op == SQRT:
        found = tl.sqrt(a)
    elif op == EXP:
        found = tl.exp(a)
    elif op == LOG:
        found = tl.log(a)
    elif op == SIN:
        found = tl.sin(a)
    elif op == TANH:
        found = 2 * tl.sigmoid(2 * a) - 1
    elif op == SIGMOID:
        found = tl.sigmoid(a)
    elif op == ERF:
        found = tl.erf(a)
    return found


@triton.jit
def run_program(x, code, first_line, lines, weights, registers, size, width, N: tl.constexpr):
    """Map inputs x (N, D) by lines of a program, on this block's own `registers` (R, N)."""
    j, cell = tl.arange(0, x.shape[1])[None, :], registers + tl.arange(0, N)[:, None]
    tl.store(cell + j * N, x, j < width)
    tl.debug_barrier()
    row = registers + tl.arange(0, N)[None, :]
    for line in range(first_line, lines):
        words = code + 9 * line
        op, count, out = tl.load(words), tl.load(words + 1), tl.load(words + 2)
        a, b, c = tl.load(words + 3), tl.load(words + 5), tl.load(words + 7)
        for first in range(0, count, 16):
            k, found = first + tl.arange(0, 16)[:, None], tl.zeros((16, N), tl.float32)
            real = k < count
            if op == CONSTANT:
                found += tl.load(weights + a + k, real, 0.0)
            elif op == AFFINE:
                found += tl.load(weights + c + k * (b + 1) + b, real, 0.0)
                for column in range(0, b, 16):
                    i = column + tl.arange(0, 16)
                    tile = tl.load(
                        weights + c + k * (b + 1) + i[None, :], real & (i[None, :] < b), 0.0
                    )
                    inputs = tl.load(row + (a + i[:, None]) * N, i[:, None] < b, 0.0)
                    found += tl.dot(tile, inputs, input_precision="ieee")
            else:
                found = _elementwise(
                    op,
                    tl.load(row + (a + k * tl.load(words + 4)) * N, real, 1.0),
                    tl.load(row + (b + k * tl.load(words + 6)) * N, real, 1.0),
                    tl.load(row + (c + k * tl.load(words + 8)) * N, real, 1.0),
                )
            tl.debug_barrier()  # An instruction may write what it reads.
            tl.store(row + (out + k) * N, found, real)
        tl.debug_barrier()
    return tl.load(cell + (width + j) * N, j < size, 0.0)


@triton.jit(do_not_specialize=range(11))
def probe(
    inputs, members, code, weights, registers, out, lines, stored, held, size, width,
    N: tl.constexpr, D: tl.constexpr,
):  # fmt: skip
    block, j = tl.program_id(0), tl.arange(0, D)[None, :]
    rows = block * N + tl.arange(0, N)[:, None]
    x = tl.load(inputs + rows * width + j, j < width, 0.0)
    own = weights + tl.load(members + block) * stored
    found = run_program(x, code, 0, lines, own, registers + block * held * N, size, width, N)
    tl.store(out + rows * size + j, found, j < size)


def evaluate(m: Map, clouds: Tensor, times: Tensor) -> Tensor:
    """Do as `cpu.evaluate`, for a program."""
    assert m.program is not None
    inputs, (blocks, count, size) = with_covariates(clouds, m.covariates[times]), clouds.shape
    out, held, width = clouds.new_empty(clouds.shape), m.program.registers, inputs.shape[1]
    tensors = m.members[times], m.program.code, m.first, out.new_empty(blocks, held, count), out
    numbers = len(m.program.code), m.first.shape[2], held, size, width
    with torch.cuda.device_of(out):
        probe[(blocks,)](
            inputs.contiguous(), *tensors, *numbers, N=count, D=triton.next_power_of_2(width)
        )
    return out + apply_linear(m.linear, inputs).view_as(out)
