"""Each kind of `Map` in numba. Clouds are (d, N), padded to whole sets of lanes.

A compiled program is carried out instruction by instruction, for sixteen particles at a time.

An instruction works on up to `BATCH` particles, so finding out what it is costs little.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numpy import ndarray as Array
from torch import Tensor

from torchnpsem.kernels.compiling import borrowing_kernel, inner_kernel
from torchnpsem.kernels.lanes import (
    VECTOR,
    WIDTH,
    Vector,
    bounded_exp,
    erf,
    exp,
    intrinsic,
    larger,
    load,
    log,
    sin,
    smaller,
    splat,
    store,
    vector_exp,
)
from torchnpsem.kernels.program import (
    ANCHORED,
    GROUP,
    LOWEST_LOGIT,
    PERCEPTRONS,
    PROGRAM,
    Map,
    Op,
)

BATCH = 4 * WIDTH
# Registers a power of two apart would crowd into a few sets of the processor's cache.
STRIDE = BATCH + WIDTH
CONSTANT, AFFINE = int(Op.CONSTANT), int(Op.AFFINE)
INSTRUCTIONS: dict[Op, Callable[..., Vector]] = {
    Op.COPY: lambda a, b, c: a,
    Op.ADD: lambda a, b, c: a + b,
    Op.SUBTRACT: lambda a, b, c: a - b,
    Op.MULTIPLY: lambda a, b, c: a * b,
    Op.DIVIDE: lambda a, b, c: a / b,
    Op.MULTIPLY_ADD: lambda a, b, c: a * b + c,
    Op.LARGER: lambda a, b, c: a.compare("==", a).choose(a.compare(">", b).choose(a, b), a),
    Op.SMALLER: lambda a, b, c: a.compare("==", a).choose(a.compare("<", b).choose(a, b), a),
    Op.LESS: lambda a, b, c: a.compare("<", b).choose(1, 0),
    Op.EQUAL: lambda a, b, c: a.compare("==", b).choose(1, 0),
    Op.WHERE: lambda a, b, c: a.compare("==", 0).choose(c, b),
    Op.FLOOR: lambda a, b, c: a.call("floor"),
    Op.SQRT: lambda a, b, c: a.call("sqrt"),
    Op.EXP: lambda a, b, c: vector_exp(a),
    Op.LOG: lambda a, b, c: log(a),
    Op.SIN: lambda a, b, c: sin(a),
    Op.TANH: lambda a, b, c: 1 - 2 / (1 + bounded_exp(a, 2)),
    Op.SIGMOID: lambda a, b, c: 1 / (1 + bounded_exp(a, -1)),
    Op.ERF: lambda a, b, c: erf(a),
}


@intrinsic
def _elementwise(_: Any, code: Any, line: Any, registers: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        words, numbers = (
            context.make_array(signature.args[at])(context, builder, arguments[at]).data
            for at in (0, 2)
        )
        index = ir.IntType(64)
        first = builder.gep(words, [builder.mul(arguments[1], index(9))])
        op, count, out, *operands = (
            builder.sext(builder.load(builder.gep(first, [index(at)])), index) for at in range(9)
        )
        places = [(out, index(1)), *zip(operands[::2], operands[1::2], strict=True)]

        def address(row: Any, lane: Any, first: Any, step: Any) -> Any:
            register = builder.add(first, builder.mul(row, step))
            offset = builder.add(builder.mul(register, index(STRIDE)), lane)
            return builder.bitcast(builder.gep(numbers, [offset]), VECTOR.as_pointer())

        def run(instruction: Any, row: Any, lane: Any) -> None:
            into, *sources = (address(row, lane, *place) for place in places)
            given = (Vector(builder, builder.load(source, align=4)) for source in sources)
            builder.store(instruction(*given).value, into, align=4)

        end = builder.append_basic_block()
        switch = builder.switch(op, end)
        for number, instruction in INSTRUCTIONS.items():
            switch.add_case(index(int(number)), block := builder.append_basic_block())
            builder.position_at_end(block)
            with cgutils.for_range(builder, count) as rows:
                run(instruction, rows.index, index(0))
                with builder.if_then(builder.icmp_signed(">", arguments[3], index(WIDTH))):
                    for lane in range(WIDTH, BATCH, WIDTH):
                        run(instruction, rows.index, index(lane))
            builder.branch(end)
        builder.position_at_end(end)

    return types.void(code, types.int64, registers, types.int64), emit


@inner_kernel
def apply_layer(weights: Array, inputs: Array, outputs: Array, lane: int) -> None:
    """Apply weights (n, k + 1), bias last. Four outputs share their loads, and overrun n."""
    count, width = weights.shape[0], weights.shape[1] - 1
    for a in range(0, count, GROUP):
        b, c, d = min(a + 1, count - 1), min(a + 2, count - 1), min(a + 3, count - 1)
        one, two = splat(weights[a, width], 0), splat(weights[b, width], 0)
        three, four = splat(weights[c, width], 0), splat(weights[d, width], 0)
        for place in range(width):
            x = load(inputs, (place, lane))
            one, two = one + weights[a, place] * x, two + weights[b, place] * x
            three, four = three + weights[c, place] * x, four + weights[d, place] * x
        store(outputs, (a, lane), one)
        store(outputs, (a + 1, lane), two)
        store(outputs, (a + 2, lane), three)
        store(outputs, (a + 3, lane), four)


@inner_kernel
def run_program(code: Array, weights: Array, registers: Array, lanes: int) -> None:
    """Run instructions on the first `lanes` particles of registers (R, STRIDE)."""
    for line in range(len(code)):
        if code[line, 0] == CONSTANT:
            for row in range(code[line, 1]):
                for lane in range(0, BATCH, WIDTH):
                    store(registers, (code[line, 2] + row, lane), weights[code[line, 3] + row])
        elif code[line, 0] == AFFINE:
            first, count, width = code[line, 7], code[line, 1], code[line, 5] + 1
            matrix = weights[first : first + count * width].reshape(np.int64(count), width)
            for lane in range(0, lanes, WIDTH):
                apply_layer(matrix, registers[code[line, 3] :], registers[code[line, 2] :], lane)
        else:
            _elementwise(code, line, registers, lanes)


inlined = njit(inline="always")


@inlined
def _affine(rows: Array, member: int, row: int, inputs: Array) -> Any:
    count = rows.shape[2] - 1
    total = splat(rows[member, row, count], 0)
    for place in range(count):
        total = total + rows[member, row, place] * load(inputs, (place, 0))
    return total


@inner_kernel
def _anchored(gate: Array, factors: Array, coefficients: Array, member: int, work: Array) -> None:
    """Map the inputs work[0] and their clamped copy work[1] to corrections work[2]."""
    anchors, width, terms = gate.shape[1], gate.shape[2] // 2, factors.shape[1]
    highest, total = splat(LOWEST_LOGIT, 0), splat(0, 0)
    for anchor in range(anchors):
        logit = splat(gate[0, anchor, 2 * width], 0)
        for place in range(width):
            x = load(work, (0, place, 0))
            logit = logit + (gate[0, anchor, place] * x + gate[0, anchor, width + place]) * x
        store(work, (3, anchor, 0), larger(LOWEST_LOGIT, logit))
        highest = larger(highest, logit)
    for anchor in range(anchors):
        weight = exp(load(work, (3, anchor, 0)) - highest)
        store(work, (3, anchor, 0), weight)
        total = total + weight
    share = 1.0 / total
    for term in range(terms):
        product = share
        for factor in range(len(factors)):
            product = product * load(work, (1, factors[factor, term], 0))
        store(work, (4, term, 0), product)
    for output in range(coefficients.shape[1] // terms):
        result, rows = splat(0, 0), coefficients[member, output * terms :]
        # Four terms at a time share their loads, and need not wait for each other.
        for term in range(0, terms, 4):
            b, c, d = min(term + 1, terms - 1), min(term + 2, terms - 1), min(term + 3, terms - 1)
            one = two = three = four = splat(0, 0)
            for anchor in range(anchors - 1):
                weight = load(work, (3, anchor, 0))
                one, two = one + rows[term, anchor] * weight, two + rows[b, anchor] * weight
                three, four = three + rows[c, anchor] * weight, four + rows[d, anchor] * weight
            # The terms past the last stay zero.
            one = one * load(work, (4, term, 0)) + two * load(work, (4, term + 1, 0))
            two = three * load(work, (4, term + 2, 0)) + four * load(work, (4, term + 3, 0))
            result = result + (one + two)
        store(work, (2, output, 0), result)


@inner_kernel
def _perceptrons(first: Array, second: Array, third: Array, member: int, work: Array) -> None:
    members = range(member, member + 1) if member >= 0 else range(len(first))
    for row in range(third.shape[1]):
        store(work, (2, row, 0), 0)
    for number in members:
        for layer, source, into in ((first, 1, 3), (second, 3, 4)):
            apply_layer(layer[number], work[source], work[into], 0)
            for row in range(layer.shape[1]):
                x = load(work, (into, row, 0))
                store(work, (into, row, 0), x / (1.0 + exp(0.0 - x)))
        apply_layer(third[number], work[4], work[3], 0)
        for row in range(third.shape[1]):
            store(
                work, (2, row, 0), load(work, (2, row, 0)) + load(work, (3, row, 0)) / len(members)
            )


@borrowing_kernel
def apply_map(m: Any, t: int, cloud: Array, means: Array, padded: int) -> None:
    """Write m of a cloud, as it enters step t, to `means`."""
    kind, strength, covariates, linear, bounds, members, first, second, third = m[:9]
    code, constants, work, registers, loaded = m[9:]
    size, width, member = linear.shape[1], linear.shape[2] - 1, members[t]
    for lane in range(0, padded, WIDTH):
        own = lane % BATCH
        if kind == PROGRAM and own == 0:
            lanes = min(padded - lane, BATCH)
            for j in range(width):
                for at in range(0, lanes, WIDTH):
                    store(registers, (j, at), _input(cloud, covariates, t, j, lane + at))
            lines = code[constants:] if loaded[0] == member else code
            run_program(lines, first[member, 0], registers, lanes)
            loaded[0] = member
        for j in range(width):
            x = _input(cloud, covariates, t, j, lane)
            store(work, (0, j, 0), x)
            if kind in (ANCHORED, PERCEPTRONS):
                store(work, (1, j, 0), smaller(bounds[1, j], larger(bounds[0, j], x)))
        if kind == ANCHORED:
            _anchored(first, code, third, member, work)
        elif kind == PERCEPTRONS:
            _perceptrons(first, second, third, member, work)
        for j in range(size):
            found = load(registers, (width + j, own)) if kind == PROGRAM else load(work, (2, j, 0))
            store(means, (j, lane), _affine(linear, 0, j, work[0]) + strength * found)


@inlined
def _input(cloud: Array, covariates: Array, t: int, j: int, lane: int) -> Any:
    return load(cloud, (j, lane)) if j < len(cloud) else splat(covariates[t, j - len(cloud)], 0)


def for_numba(m: Map) -> tuple[Any, ...]:
    """Return what `apply_map` takes. Part of it is scratch, so each thread needs its own."""
    program, tensors = m.program, arrays(m.covariates, m.linear[None], *m[4:9])
    code = tensors[5].argmax(2).astype(np.int32) if program is None else program.code.numpy()
    rows = max(*m.linear.shape, m.first.shape[1], m.second.shape[1]) + GROUP
    work = aligned(5, rows, WIDTH)
    work[1] = 1  # the factor of a term of lower degree
    registers = aligned(program.registers if program else 1, STRIDE)
    constants, loaded = program.constants if program else 0, np.full(1, -1)
    return m.kind, np.float32(m.strength), *tensors, code, constants, work, registers, loaded


def arrays(*tensors: Tensor) -> tuple[Array, ...]:
    # An empty array counts as contiguous in any order, which would be compiled for anew.
    return tuple(
        x.detach().contiguous().numpy() if x.numel() else np.zeros([1] * x.ndim, np.float32)
        for x in tensors
    )


def aligned(*shape: int) -> Array:
    """Return zeros that begin on a line of the processor's cache, which no lanes then straddle."""
    size = math.prod(shape)
    numbers = np.zeros(size + WIDTH, np.float32)
    return numbers[-numbers.ctypes.data % (4 * WIDTH) // 4 :][:size].reshape(shape)
