"""The sweep in Triton, a program for each block. It follows `cpu.py`, with particles as rows.

Every axis is padded with zeros to a power of two, and products are in full float32.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchnpsem.core.runtime import chunks
from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.dynamics.tuning import LOWEST_LOGIT
from torchnpsem.smoothers.fused.cuda_machine import evaluate, run_program
from torchnpsem.smoothers.fused.inputs import Draws, Steps
from torchnpsem.smoothers.fused.maps import ANCHORED, PERCEPTRONS, PROGRAM, Map
from torchnpsem.tracing.program import NotCompilable

__all__ = ["check_serves", "evaluate", "sweep"]

# A tile with a longer side no longer fits the registers.
LONGEST_SIDE = 128
# The bytes that every CUDA device gives a program. Overlapping the loops' loads would triple them.
SHARED_MEMORY, OPTIONS = 48 * 1024, {"num_stages": 1}
# A larger network fills a GPU as PyTorch's own products.
MOST_WEIGHTS = 50_000


@triton.jit
def _times(x, matrix, rows, columns, stride, ROWS: tl.constexpr):
    """Return x @ matrix[:rows, :columns].T"""
    row, column = tl.arange(0, ROWS)[None, :], tl.arange(0, x.shape[1])[:, None]
    tile = tl.load(matrix + row * stride + column, (row < rows) & (column < columns), 0.0)
    return tl.dot(x, tile, input_precision="ieee")


@triton.jit
def _affine(x, matrix, rows, columns, stride, ROWS: tl.constexpr):
    row = tl.arange(0, ROWS)[None, :]
    bias = tl.load(matrix + row * stride + columns, row < rows, 0.0)
    return _times(x, matrix, rows, columns, stride, ROWS) + bias


@triton.jit
def _anchored(
    x,
    held,
    gate,
    factors,
    coefficients,
    size,
    width,
    anchors,
    terms,
    DEGREE: tl.constexpr,
    FLOOR: tl.constexpr,
    A: tl.constexpr,
    F: tl.constexpr,
):
    logits = _times(x * x, gate, anchors, width, 2 * width + 1, A)
    logits += _affine(x, gate + width, anchors, width, 2 * width + 1, A)
    logits = tl.where(tl.arange(0, A)[None, :] < anchors, tl.maximum(logits, FLOOR), -1e30)
    weights = tl.exp(logits - tl.max(logits, 1)[:, None])
    weights /= tl.sum(weights, 1)[:, None]
    products = _affine(held, factors, terms, width, width + 1, F)
    for factor in tl.static_range(1, DEGREE):
        products *= _affine(
            held, factors + factor * terms * (width + 1), terms, width, width + 1, F
        )
    result, column = tl.zeros_like(x), tl.arange(0, x.shape[1])[None, :]
    for output in range(size):
        blended = _times(
            weights, coefficients + output * terms * anchors, terms, anchors, anchors, F
        )
        result = tl.where(column == output, tl.sum(blended * products, 1)[:, None], result)
    return result


@triton.jit
def _perceptrons(held, first, second, third, member, members, size, width, hidden, A: tl.constexpr):
    result, begin = tl.zeros_like(held), tl.maximum(member, 0)
    end = tl.where(member < 0, members, member + 1)
    for number in range(begin, end):
        x = _affine(held, first + number * hidden * (width + 1), hidden, width, width + 1, A)
        rows = second + number * hidden * (hidden + 1)
        x = _affine(x * tl.sigmoid(x), rows, hidden, hidden, hidden + 1, A)
        rows = third + number * size * (hidden + 1)
        result += _affine(x * tl.sigmoid(x), rows, size, hidden, hidden + 1, held.shape[1])
    return result / (end - begin).to(tl.float32)


@triton.jit
def _picked(log_weights, uniforms, count):
    """Draw a particle for each row of log weights (M, N)."""
    real = tl.arange(0, log_weights.shape[1])[None, :] < count
    log_weights = tl.where(real, log_weights, -float("inf"))
    sums = tl.cumsum(tl.exp(log_weights - tl.max(log_weights, 1)[:, None]), 1)
    below = sums < (uniforms * tl.max(sums, 1))[:, None]
    return tl.minimum(tl.sum(below.to(tl.int32), 1), count - 1)


@triton.jit
def _rows(table, chosen):
    picks = chosen[:, None] == tl.arange(0, table.shape[0])[None, :]
    return tl.dot(picks.to(tl.float32), table, input_precision="ieee")


@triton.jit
def kernel(
    covariates, linear, bounds, members, first, second, third, values, precisions, starts,
    variances, reference, cuts, forward, noise, backward, out, kept_clouds, kept_weights, checks,
    code, registers, strength, steps, length, blocks, count, paths, size, width, anchors, terms,
    folds, varying, constants, lines, stored, held_registers, first_block,
    ANCHORS: tl.constexpr, LAYERS: tl.constexpr, PROGRAM: tl.constexpr, ADAPTED: tl.constexpr,
    DEGREE: tl.constexpr, PRIOR: tl.constexpr, FLOOR: tl.constexpr,
    N: tl.constexpr, S: tl.constexpr, D: tl.constexpr, A: tl.constexpr, F: tl.constexpr,
):  # fmt: skip
    block = first_block + tl.program_id(0).to(tl.int64)
    n, s, j = tl.arange(0, N), tl.arange(0, S), tl.arange(0, D)[None, :]
    state, cut = j < size, tl.load(cuts + block)
    real, cell = (n < count)[:, None] & state, n[:, None] * size + j
    cloud = tl.zeros((N, D), tl.float32)
    cloud += tl.load(reference + tl.minimum(tl.maximum(cut, 0), steps - 1) * size + j, state, 0.0)
    weights, weighed, check = tl.zeros((N,), tl.float32), cut != cut, tl.zeros((N, D), tl.float32)
    sizes, loaded = tl.sum(weights), cut * 0 - 1
    for step in range(length):
        t = tl.minimum(tl.maximum(cut + 1 + step, 0), steps - 1)
        inside, row = t == cut + 1 + step, step * blocks + block
        start = (tl.load(starts + t) != 0) | (t != cut + 1 + step)
        x = cloud + tl.load(
            covariates + t * (width - size) + j - size, (j >= size) & (j < width), 0.0
        )
        means = _affine(x, linear, size, width, width + 1, D)
        if PROGRAM:
            member = tl.load(members + t)
            scratch = registers + (block - first_block) * held_registers * N
            begin, loaded = tl.where(member == loaded, constants, 0), member
            means += run_program(
                x, code, begin, lines, first + member * stored, scratch, size, width, N
            )
            means = tl.where(real, means, 0.0)  # A NaN in the padding would spread in `_rows`.
        if ANCHORS or LAYERS:
            held = tl.maximum(x, tl.load(bounds + j, j < width, 0.0))
            held, member = (
                tl.minimum(held, tl.load(bounds + width + j, j < width, 0.0)),
                tl.load(members + t),
            )
            if ANCHORS:
                own = third + member * size * terms * anchors
                means += strength * _anchored(
                    x, held, first, second, own, size, width, anchors, terms, DEGREE, FLOOR, A, F
                )
            else:
                means += strength * _perceptrons(
                    held, first, second, third, member, folds, size, width, anchors, A
                )
        Q = tl.load(variances + t * varying + j, state, 1.0)
        means, variance = tl.where(start, 0.0, means), tl.where(start, PRIOR, Q)
        y = tl.load(values + t * size + j, state, 0.0)
        precision = tl.where(inside, tl.load(precisions + t * size + j, state, 0.0), 0.0)
        kept, seen = tl.full((1, D), 1.0, tl.float32), tl.max(precision) > 0
        if ADAPTED:
            kept, weighed = 1 / (1 + variance * precision), seen
            weights = -0.5 * tl.sum((y - means) * (y - means) * precision * kept, 1)
        uniforms = tl.load(forward + row * count + n, n < count, 1.0)
        ancestors = _picked(tl.zeros((N, N), tl.float32) + weights[None, :], uniforms, count)
        shares = tl.where(n < count, tl.where(weighed, weights, 0.0), -float("inf"))
        shares = tl.exp(shares - tl.max(shares))
        sizes += tl.where(inside, tl.sum(shares) * tl.sum(shares) / tl.sum(shares * shares), 0.0)
        cloud = kept * _rows(means, tl.where(weighed, ancestors, n)) + (1 - kept) * y
        cloud += tl.sqrt(variance * kept) * tl.load(noise + row * count * size + cell, real, 0.0)
        cloud = tl.where(n[:, None] == 0, tl.load(reference + t * size + j, state, 0.0), cloud)
        weights, weighed, check = (
            -0.5 * tl.sum((y - cloud) * (y - cloud) * precision, 1),
            seen,
            check + tl.where(real, means, 0.0),
        )
        tl.store(kept_clouds + 2 * row * count * size + cell, cloud, real)
        tl.store(kept_clouds + (2 * row + 1) * count * size + cell, means, real)
        tl.store(kept_weights + row * count + n, weights, n < count)
    tl.store(checks + block, sizes + 0 * tl.sum(check))
    tl.debug_barrier()
    chosen = tl.zeros((S,), tl.int32)
    for back in range(length):
        step = length - 1 - back
        row, time = step * blocks + block, cut + 1 + step
        states = _rows(tl.load(kept_clouds + 2 * row * count * size + cell, real, 0.0), chosen)
        means = tl.load(kept_clouds + (2 * row + 1) * count * size + cell, real, 0.0)
        t = tl.minimum(tl.maximum(time, 0), steps - 1)
        Q = tl.load(variances + t * varying + j, state, 1.0)
        misses = states[:, None, :] - means[None, :, :]
        scores = -0.5 * tl.sum(misses * misses / Q[None, :, :], 2)
        if not ADAPTED:
            earlier = tl.load(
                kept_weights + (row - blocks) * count + n, n < tl.where(step > 0, count, 0), 0.0
            )
            scores += earlier[None, :]
        chosen = _picked(scores, tl.load(backward + row * paths + s, s < paths, 1.0), count)
        place = out + (s[:, None].to(tl.int64) * steps + time) * size + j
        written = (s < paths)[:, None] & (j < tl.where((time >= 0) & (time < steps), size, 0))
        tl.store(place, states, written)
        tl.store(place + paths * steps * size, _rows(means, chosen), written)


def _side(count: int) -> int:
    return max(triton.next_power_of_2(count), 16)


def constants(m: Map, particles: int, trajectories: int, adapted: bool) -> dict[str, Any]:
    """Return what the kernel is compiled for."""
    anchored = m.kind == ANCHORED
    counts = (
        particles,
        trajectories,
        m.linear.shape[1] - 1,
        m.first.shape[1],
        m.second.shape[1] * anchored,
    )
    kinds = {
        "ANCHORS": anchored,
        "LAYERS": m.kind == PERCEPTRONS,
        "PROGRAM": m.kind == PROGRAM,
        "ADAPTED": adapted,
    }
    numbers = {"DEGREE": len(m.second) * anchored, "PRIOR": PRIOR_VARIANCE, "FLOOR": LOWEST_LOGIT}
    return kinds | numbers | dict(zip("NSDAF", map(_side, counts), strict=True))


def shared_bytes(sides: dict[str, Any]) -> int:
    """Bound the shared memory, which holds both factors of the largest product, and sums."""
    N, S, D, A, F = (sides[name] for name in "NSDAF")
    products = [(max(N, S), N, D), (N, D, max(A, F, D)), (N, A, A if sides["LAYERS"] else F)]
    return 4096 + max(4 * inner * (rows + columns) for rows, inner, columns in products)


def check_serves(m: Map, particles: int, trajectories: int) -> None:
    sides = constants(m, particles, trajectories, True)
    if max(sides[name] for name in "NSDAF") > LONGEST_SIDE or shared_bytes(sides) > SHARED_MEMORY:
        raise NotCompilable("the cloud or the map is too large for a GPU's shared memory")
    if m.kind == PROGRAM and m.first.shape[2] > MOST_WEIGHTS:
        raise NotCompilable(f"it has over {MOST_WEIGHTS} weights, which suits PyTorch better")


def arguments(m: Map, steps: Steps, reference: Tensor, draws: Draws, out: Tensor) -> list[Any]:
    """Return the kernel's, but for the first block and the constants."""
    (length, blocks, count, size), paths, program = draws.noise.shape, out.shape[1], m.program
    held = 0 if program is None else program.registers
    scratch = (
        out.new_empty(2, *draws.noise.shape),
        torch.empty_like(draws.forward),
        out.new_empty(blocks),
        out if program is None else program.code,
        out.new_empty(_launches(m, draws)[0].stop, held, _side(count)),
    )
    given = *m[2:9], *steps, reference, *draws, out, *scratch
    tensors = [x.contiguous() if x.numel() else out for x in given]
    sizes = (m.linear.shape[1] - 1, m.first.shape[1], m.second.shape[1], len(m.third))
    lines = (0, 0) if program is None else (program.constants, len(program.code))
    layout = size * (len(steps.variances) > 1), *lines, m.first.shape[2], held
    numbers = m.strength, len(steps.values), length, blocks, count, paths, size
    return [*tensors, *numbers, *sizes, *layout]


def _launches(m: Map, draws: Draws) -> list[slice]:
    """Return the runs of blocks whose registers fit in memory together."""
    _, blocks, count, _ = draws.noise.shape
    return chunks(blocks, m.program.registers * _side(count) if m.program else 0, m.linear.device)


def sweep(
    m: Map, steps: Steps, reference: Tensor, draws: Draws, adapted: bool, out: Tensor
) -> Tensor:
    """Do as `cpu.sweep`."""
    given = arguments(m, steps, reference, draws, out)
    fixed = constants(m, draws.noise.shape[2], out.shape[1], adapted)
    with torch.cuda.device_of(out):
        for run in _launches(m, draws):
            kernel[(run.stop - run.start,)](*given, run.start, **fixed, **OPTIONS)
    return given[kernel.arg_names.index("checks")].sum()
