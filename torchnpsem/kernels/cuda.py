"""The sweep in Triton, a program for each block. It follows `cpu.py`, with particles as rows.

The particles and the inputs are padded with zeros to a power of two. Anchors, terms, hidden units
and paths are taken a slice at a time, so their numbers cost no registers and no new compilation.
Products are in full float32.
"""

from functools import cache
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.kernels.cuda_maps import evaluate, run_program
from torchnpsem.kernels.program import (
    ANCHORED,
    LOWEST_LOGIT,
    PERCEPTRONS,
    PROGRAM,
    Draws,
    Map,
    NotCompilable,
    Steps,
    TooLarge,
)
from torchnpsem.runtime import chunks

__all__ = ["check_serves", "evaluate", "sweep"]

SLICE, PRIOR, FLOOR = map(tl.constexpr, (16, PRIOR_VARIANCE, LOWEST_LOGIT))
# A thread holds so many numbers of each tile. Beyond the most, they spill out of its registers.
USUAL_NUMBERS, MOST_NUMBERS = 8, 16
THREAD_REGISTERS, WARP = 255, 32
# A larger network fills a GPU as PyTorch's own products.
MOST_WEIGHTS = 50_000


@triton.jit
def times_transposed(x, matrix, rows, columns, stride, ROWS: tl.constexpr):
    """Return x @ matrix[:rows, :columns].T"""
    row, column = tl.arange(0, ROWS)[None, :], tl.arange(0, x.shape[1])[:, None]
    tile = tl.load(matrix + row * stride + column, (row < rows) & (column < columns), 0.0)
    if x.shape[1] < SLICE or ROWS < SLICE:
        # Too small for `dot`. Triton would turn a sum over the middle axis into one, in TF32.
        product = tl.sum(x[:, None, :] * tl.trans(tile)[None, :, :], 2)
    else:
        product = tl.dot(x, tile, input_precision="ieee")
    return product


@triton.jit
def _affine(x, matrix, rows, columns, stride, ROWS: tl.constexpr):
    row = tl.arange(0, ROWS)[None, :]
    bias = tl.load(matrix + row * stride + columns, row < rows, 0.0)
    return times_transposed(x, matrix, rows, columns, stride, ROWS) + bias


@triton.jit
def _anchored(x, held, gate, factors, coefficients, size, width, anchors, terms, degree):
    result, total = tl.zeros_like(x), tl.zeros((x.shape[0],), tl.float32)
    column, stride = tl.arange(0, x.shape[1])[None, :], 2 * width + 1
    for term in range(0, terms, SLICE):
        products = tl.full((x.shape[0], SLICE), 1.0, tl.float32)
        for factor in range(degree):
            chosen = factors + (factor * terms + term) * (width + 1)
            products *= _affine(held, chosen, terms - term, width, width + 1, SLICE)
        for anchor in range(0, anchors, SLICE):
            rows, left = gate + anchor * stride, anchors - anchor
            logits = times_transposed(x * x, rows, left, width, stride, SLICE)
            logits += _affine(x, rows + width, left, width, stride, SLICE)
            # The logits lie between the floor and zero, so they need no shift.
            weights = tl.exp(tl.maximum(logits, FLOOR))
            weights = tl.where(tl.arange(0, SLICE)[None, :] < left, weights, 0.0)
            total += tl.where(term == 0, tl.sum(weights, 1), 0.0)
            for output in range(size):
                own = coefficients + (output * terms + term) * anchors + anchor
                blended = times_transposed(weights, own, terms - term, left, anchors, SLICE)
                result += tl.where(column == output, tl.sum(blended * products, 1)[:, None], 0.0)
    return result / total[:, None]


@triton.jit
def _perceptrons(held, first, second, third, member, members, size, width, hidden):
    result, begin = tl.zeros_like(held), tl.maximum(member, 0)
    end, stride = tl.where(member < 0, members, member + 1), hidden + 1
    units, column = tl.arange(0, SLICE)[None, :], tl.arange(0, held.shape[1])[None, :]
    for number in range(begin, end):
        last = third + number * size * stride
        result += tl.load(last + column * stride + hidden, column < size, 0.0)
        for unit in range(0, hidden, SLICE):
            rows, left = second + (number * hidden + unit) * stride, hidden - unit
            upper = tl.zeros((held.shape[0], SLICE), tl.float32)
            upper += tl.load(rows + units * stride + hidden, units < left, 0.0)
            for below in range(0, hidden, SLICE):
                own = first + (number * hidden + below) * (width + 1)
                x = _affine(held, own, hidden - below, width, width + 1, SLICE)
                upper += times_transposed(
                    x * tl.sigmoid(x), rows + below, left, hidden - below, stride, SLICE
                )
            upper *= tl.sigmoid(upper)
            result += times_transposed(upper, last + unit, size, left, stride, held.shape[1])
    return result / (end - begin).to(tl.float32)


@triton.jit
def mapped(
    cloud, t, loaded, real, covariates, linear, bounds, members, first, second, third, code,
    scratch, strength, size, width, anchors, terms, degree, folds, constants, lines, stored,
    ANCHORS: tl.constexpr, LAYERS: tl.constexpr, PROGRAM: tl.constexpr,
):  # fmt: skip
    """Return m of a cloud (N, D) as it enters step t, and the member whose constants are loaded."""
    j = tl.arange(0, cloud.shape[1])[None, :]
    x = cloud + tl.load(covariates + t * (width - size) + j - size, (j >= size) & (j < width), 0.0)
    means = _affine(x, linear, size, width, width + 1, cloud.shape[1])
    if PROGRAM:
        member = tl.load(members + t)
        begin, loaded = tl.where(member == loaded, constants, 0), member
        means += run_program(
            x, code, begin, lines, first + member * stored, scratch, size, width, cloud.shape[0]
        )
        means = tl.where(real, means, 0.0)  # The map need not be finite on the padding.
    if ANCHORS or LAYERS:
        held = tl.maximum(x, tl.load(bounds + j, j < width, 0.0))
        held = tl.minimum(held, tl.load(bounds + width + j, j < width, 0.0))
        member = tl.load(members + t)
        if ANCHORS:
            own = third + member * size * terms * anchors
            means += strength * _anchored(
                x, held, first, second, own, size, width, anchors, terms, degree
            )
        else:
            means += strength * _perceptrons(
                held, first, second, third, member, folds, size, width, anchors
            )
    return means, loaded


@triton.jit
def weighed_by(cloud, equations, count, size):
    """Return the cloud moved by the gains on what it misses of some values, and its log weights."""
    j = tl.arange(0, cloud.shape[1])[None, :]
    moved, weights = cloud, tl.zeros((cloud.shape[0],), tl.float32)
    for value in range(count):
        row = equations + value * (2 * size + 1)
        misses = tl.load(row) - tl.sum(cloud * tl.load(row + 1 + j, j < size, 0.0), 1)
        moved += misses[:, None] * tl.load(row + 1 + size + j, j < size, 0.0)
        weights -= 0.5 * misses * misses
    return moved, weights


@triton.jit
def resampled(shares, uniforms, count):
    """Draw an ancestor for each particle, by bisection of the shares (N,) that they have."""
    sums = tl.cumsum(shares, 0)
    targets, below = uniforms * tl.max(sums), tl.zeros(shares.shape, tl.int32)
    stride = count * 0 + shares.shape[0] // 2
    while stride > 0:
        below += tl.where(tl.gather(sums, below + stride - 1, 0) < targets, stride, 0)
        stride //= 2
    return tl.minimum(below, count - 1)


@triton.jit
def _picked(log_weights, uniforms, count):
    """Draw a particle for each row of log weights (M, N)."""
    real = tl.arange(0, log_weights.shape[1])[None, :] < count
    log_weights = tl.where(real, log_weights, -float("inf"))
    sums = tl.cumsum(tl.exp(log_weights - tl.max(log_weights, 1)[:, None]), 1)
    below = sums < (uniforms * tl.max(sums, 1))[:, None]
    return tl.minimum(tl.sum(below.to(tl.int32), 1), count - 1)


# Left to itself, Triton compiles anew whenever a number is 1 or a multiple of 16.
@triton.jit(do_not_specialize=range(44))
def kernel(
    covariates, linear, bounds, members, first, second, third, values, precisions, starts,
    variances, equations, roots, whiteners, reference, cuts, forward, noise, backward, out,
    kept_clouds, kept_weights, checks, code, registers, strength, size, width, anchors, terms,
    degree, folds, constants, lines, stored, held_registers, steps, length, blocks, count, paths,
    varying, columns, first_block,
    ANCHORS: tl.constexpr, LAYERS: tl.constexpr, PROGRAM: tl.constexpr, ADAPTED: tl.constexpr,
    MIXED: tl.constexpr, N: tl.constexpr, D: tl.constexpr,
):  # fmt: skip
    block = first_block + tl.program_id(0).to(tl.int64)
    n, j = tl.arange(0, N), tl.arange(0, D)[None, :]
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
        means, loaded = mapped(
            cloud, t, loaded, real, covariates, linear, bounds, members, first, second, third, code,
            registers + (block - first_block) * held_registers * N, strength, size, width, anchors,
            terms, degree, folds, constants, lines, stored, ANCHORS, LAYERS, PROGRAM,
        )  # fmt: skip
        Q = tl.load(variances + (0 if MIXED else t * varying) + j, state, 1.0)
        means, variance = tl.where(start, 0.0, means), tl.where(start, PRIOR, Q)
        y = tl.load(values + t * size + j, state, 0.0)
        precision = tl.where(inside, tl.load(precisions + t * size + j, state, 0.0), 0.0)
        kept, seen = tl.full((1, D), 1.0, tl.float32), tl.max(precision) > 0
        if ADAPTED:
            kept, weighed = 1 / (1 + variance * precision), seen
            weights = -0.5 * tl.sum((y - means) * (y - means) * precision * kept, 1)
        if MIXED:
            own, taken = equations + t * columns * (2 * size + 1), tl.where(inside, columns, 0)
            moved, ahead = weighed_by(means, own, taken, size)
            if ADAPTED:
                weights = ahead
        shares = tl.where(n < count, tl.where(weighed, weights, 0.0), -float("inf"))
        shares = tl.exp(shares - tl.max(shares))
        sizes += tl.where(inside, tl.sum(shares) * tl.sum(shares) / tl.sum(shares * shares), 0.0)
        uniforms = tl.load(forward + row * count + n, n < count, 1.0)
        ancestors = tl.where(weighed, resampled(shares, uniforms, count), n)
        shocks = tl.load(noise + row * count * size + cell, real, 0.0)
        if MIXED:
            cloud = tl.gather(moved, ancestors[:, None] + 0 * j, 0)
            cloud += times_transposed(shocks, roots + t * size * size, size, size, size, D)
        else:
            cloud = kept * tl.gather(means, ancestors[:, None] + 0 * j, 0) + (1 - kept) * y
            cloud += tl.sqrt(variance * kept) * shocks
        cloud = tl.where(n[:, None] == 0, tl.load(reference + t * size + j, state, 0.0), cloud)
        weights = -0.5 * tl.sum((y - cloud) * (y - cloud) * precision, 1)
        if MIXED and not ADAPTED:
            moved, weights = weighed_by(cloud, own, taken, size)
        weighed = seen
        check = check + tl.where(real, means, 0.0)
        tl.store(kept_clouds + 2 * row * count * size + cell, cloud, real)
        tl.store(kept_clouds + (2 * row + 1) * count * size + cell, means, real)
        tl.store(kept_weights + row * count + n, weights, n < count)
    tl.store(checks + block, sizes + 0 * tl.sum(check))
    tl.debug_barrier()
    for path in range(0, paths, SLICE):
        s, chosen = path + tl.arange(0, SLICE), tl.zeros((SLICE,), tl.int32)
        for back in range(length):
            step = length - 1 - back
            row, time = step * blocks + block, cut + 1 + step
            states = kept_clouds + 2 * row * count * size
            centres, t = states + count * size, tl.minimum(tl.maximum(time, 0), steps - 1)
            scores = tl.zeros((SLICE, N), tl.float32)
            if not ADAPTED:
                earlier = n < tl.where(step > 0, count, 0)
                scores += tl.load(kept_weights + (row - blocks) * count + n, earlier, 0.0)[None, :]
            for component in range(size):
                if MIXED:
                    misses = tl.zeros((SLICE, N), tl.float32)
                    whitener = whiteners + t * varying + component * size
                    for other in range(component + 1):
                        apart = tl.load(states + chosen * size + other)[:, None]
                        apart -= tl.load(centres + n * size + other, n < count, 0.0)[None, :]
                        misses += tl.load(whitener + other) * apart
                    scores -= misses * misses
                else:
                    misses = tl.load(states + chosen * size + component)[:, None]
                    misses -= tl.load(centres + n * size + component, n < count, 0.0)[None, :]
                    scores -= misses * misses * (0.5 / tl.load(variances + t * varying + component))
            previous = _picked(scores, tl.load(backward + row * paths + s, s < paths, 1.0), count)
            place = out + (s[:, None].to(tl.int64) * steps + time) * size + j
            written = (s < paths)[:, None] & (j < tl.where((time >= 0) & (time < steps), size, 0))
            tl.store(place, tl.load(states + chosen[:, None] * size + j, written), written)
            mean = tl.load(centres + previous[:, None] * size + j, written)
            tl.store(place + paths.to(tl.int64) * steps * size, mean, written)
            chosen = previous


class Limits(NamedTuple):
    """What a device gives one program."""

    threads: int  # that have all the registers which a thread can address
    shared_bytes: int


@cache
def limits_of(device: torch.device) -> Limits:
    if device.type != "cuda":
        return Limits(2**10, 2**20)  # Triton's interpreter minds neither.
    found: Any = torch.cuda.get_device_properties(device)
    warps = found.regs_per_multiprocessor // (THREAD_REGISTERS * WARP)
    return Limits(WARP * warps, found.shared_memory_per_block_optin)


def _side(count: int, least: int = 16) -> int:
    return max(1 << (count - 1).bit_length(), least)


def constants(m: Map, particles: int, **switches: bool) -> dict[str, Any]:
    """Return what the kernel is compiled for."""
    N, width, threads = _side(particles), m.linear.shape[1] - 1, limits_of(m.linear.device).threads
    wanted = N * _side(width) // USUAL_NUMBERS
    # Less padding of a few inputs saves a third of the time, but takes more registers.
    D = _side(width, 4 if 2 * wanted <= threads else 16)
    return {
        "ANCHORS": m.kind == ANCHORED,
        "LAYERS": m.kind == PERCEPTRONS,
        "PROGRAM": m.kind == PROGRAM,
        **switches,
        "N": N,
        "D": D,
        "num_warps": min(wanted, threads) // WARP,
        "num_stages": 1,  # Overlapping the loops' loads would triple the shared memory.
    }


def shared_bytes(N: int, D: int) -> int:
    """Bound the shared memory: the factors of the products that are under way at once."""
    return 4 * D * (4 * N + D)


def check_serves(m: Map, particles: int) -> None:
    limits, width = limits_of(m.linear.device), m.linear.shape[1] - 1
    N, D = _side(particles), _side(width)
    if MOST_NUMBERS * limits.threads < N * D or shared_bytes(N, D) > limits.shared_bytes:
        raise TooLarge(f"{particles} particles of {width} inputs each are too many for this GPU")
    layers = {PROGRAM: [m.first], PERCEPTRONS: [m.first, m.second, m.third]}.get(m.kind, [])
    if sum(layer[0].numel() for layer in layers) > MOST_WEIGHTS:
        raise NotCompilable(f"it has over {MOST_WEIGHTS} weights, which suits PyTorch better")


def map_numbers(m: Map) -> list[Any]:
    """Return the numbers that `mapped` takes, and the registers that its program holds."""
    sizes = len(m.linear), m.linear.shape[1] - 1, m.first.shape[1], m.second.shape[1], len(m.second)
    constants, lines, held = (
        (m.program.constants, len(m.program.code), m.program.registers) if m.program else (0, 0, 0)
    )
    return [m.strength, *sizes, len(m.third), constants, lines, m.first.shape[2], held]


def map_scratch(m: Map, blocks: int, count: int) -> tuple[list[slice], Tensor, Tensor]:
    """Return the runs of blocks whose registers fit in memory together, the code, and those."""
    each = m.program.registers * _side(count) if m.program else 0
    runs = chunks(blocks, each, m.linear.device)
    return runs, m.program.code if m.program else m.linear, m.linear.new_empty(runs[0].stop, each)


def laid_end_to_end(*tensors: Tensor) -> list[Tensor]:
    """An empty tensor has no address, so one that is never read stands in for it."""
    return [x.contiguous() if x.numel() else tensors[1] for x in tensors]


def arguments(
    m: Map, steps: Steps, reference: Tensor, draws: Draws, out: Tensor
) -> tuple[list[slice], list[Any]]:
    """Return the runs of blocks, and the kernel's arguments up to the first block."""
    (length, blocks, count, size), paths = draws.noise.shape, out.shape[1]
    runs, *program = map_scratch(m, blocks, count)
    scratch = (
        out.new_empty(2, *draws.noise.shape),
        torch.empty_like(draws.forward),
        out.new_empty(blocks),
    )
    tensors = laid_end_to_end(*m[2:9], *steps, reference, *draws, out, *scratch, *program)
    varying = size * (len(steps.variances) > 1) + size * size * (len(steps.whiteners) > 1)
    numbers = len(steps.values), length, blocks, count, paths, varying, steps.equations.shape[1]
    return runs, [*tensors, *map_numbers(m), *numbers]


def sweep(
    m: Map, steps: Steps, reference: Tensor, draws: Draws, adapted: bool, out: Tensor
) -> Tensor:
    """Do as `cpu.sweep`."""
    runs, given = arguments(m, steps, reference, draws, out)
    fixed = constants(m, draws.noise.shape[2], ADAPTED=adapted, MIXED=bool(len(steps.equations)))
    with torch.cuda.device_of(out):
        for run in runs:
            kernel[(run.stop - run.start,)](*given, run.start, **fixed)
    return given[kernel.arg_names.index("checks")].sum()
