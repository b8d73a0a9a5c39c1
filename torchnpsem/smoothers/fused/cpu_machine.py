"""Running a compiled map on the CPU. `tracing/program.py` says what a program is.

An instruction works on up to `BATCH` particles, so finding out what it is costs little.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy import ndarray as Array

from torchnpsem.core.compiling import borrowing_kernel
from torchnpsem.smoothers.fused import lane_math
from torchnpsem.smoothers.fused.lane_math import VECTOR, WIDTH, Vector, bounded_exp
from torchnpsem.smoothers.fused.lanes import intrinsic, load, splat, store
from torchnpsem.tracing.program import GROUP, Op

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
    Op.EXP: lambda a, b, c: lane_math.exp(a),
    Op.LOG: lambda a, b, c: lane_math.log(a),
    Op.SIN: lambda a, b, c: lane_math.sin(a),
    Op.TANH: lambda a, b, c: 1 - 2 / (1 + bounded_exp(a, 2)),
    Op.SIGMOID: lambda a, b, c: 1 / (1 + bounded_exp(a, -1)),
    Op.ERF: lambda a, b, c: lane_math.erf(a),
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


@borrowing_kernel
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


@borrowing_kernel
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
