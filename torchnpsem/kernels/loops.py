"""The loops of the Gaussian smoothers, in numba: de Jong's passes, and those of the banded solver.

`de_jong.py` is plain NumPy. Here its costly steps are written as loops, and all of it is compiled.
"""

from typing import Any

import numpy as np
from numba.extending import overload, register_jitable
from numpy import ndarray as Array

from torchnpsem.kernels import bank, de_jong, likelihoods
from torchnpsem.kernels.compiling import kernel
from torchnpsem.kernels.de_jong import add_outer, add_scaled, dot, mix_rows, move, move_both_sides


def _add_scaled(total: Array, factor: float, vector: Array) -> None:
    for j in range(len(total)):
        total[j] += factor * vector[j]


def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


def _mix_rows(total: Array, weights: Array, rows: Array) -> None:
    total[:] = 0.0
    for i in range(len(weights)):
        if weights[i] != 0:
            weight, row = weights[i], rows[i]
            for j in range(len(total)):
                total[j] += weight * row[j]


def _add_outer(matrix: Array, left: Array, right: Array) -> None:
    for i in range(len(left)):
        row, ours, theirs = matrix[i], left[i], right[i]
        for j in range(len(left)):
            row[j] += ours * right[j] + theirs * left[j]


def _move(vector: Array, keep: Array, link: Array, way: int) -> None:
    count = len(keep)
    for k in range(count):
        i = k if way > 0 else count - 1 - k
        vector[i] = keep[i] * vector[i] + (link[i] * vector[i + way] if link[i] else 0.0)


def _move_both_sides(matrix: Array, keep: Array, link: Array, way: int) -> None:
    count, size = len(keep), len(matrix)
    for k in range(count):
        i = k if way > 0 else count - 1 - k
        row, kept, linked = matrix[i], keep[i], link[i]
        if linked:
            other = matrix[i + way]
            for j in range(size):
                row[j] = kept * row[j] + linked * other[j]
        elif kept != 1:
            for j in range(size):
                row[j] *= kept
    for i in range(count):
        move(matrix[i], keep, link, way)
    for j in range(count, size):
        for i in range(count):
            matrix[j, i] = matrix[i, j]


LOOPS = {
    add_scaled: _add_scaled,
    dot: _dot,
    mix_rows: _mix_rows,
    add_outer: _add_outer,
    move: _move,
    move_both_sides: _move_both_sides,
}
# Sums may be reordered, but NaN marks a missing value.
_VECTORISED: Any = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "_nrt": False}


def _use(plain: Any, loop: Any) -> None:
    overload(plain, jit_options=_VECTORISED, strict=False)(lambda *given: loop)


for _plain, _loop in LOOPS.items():
    _use(_plain, _loop)
for _step in (
    de_jong.ring,
    de_jong.load,
    de_jong.advance,
    de_jong.retreat,
    de_jong.forget,
    de_jong.blend,
    de_jong.remember,
):
    register_jitable(error_model="numpy", _nrt=False)(_step)
for _rule in (
    likelihoods.log_below,
    likelihoods.truncated,
    likelihoods.log_probability,
    likelihoods.counted,
):
    register_jitable(error_model="numpy")(_rule)
for _answer in (likelihoods.pseudo_observation, de_jong.answer, bank.column_system):
    register_jitable(error_model="numpy")(_answer)
forward, cumulants_r, cumulants_N, unrolled, faded = map(
    kernel(),
    (de_jong.forward, de_jong.cumulants_r, de_jong.cumulants_N, de_jong.unrolled, de_jong.faded),
)
pseudo_observations, run_free, expected_volatility, follow, lay_tangents = map(
    kernel(),
    (
        likelihoods.pseudo_observations,
        de_jong.run_free,
        de_jong.expected_volatility,
        bank.follow,
        bank.lay_tangents,
    ),
)
overload(de_jong.forward, strict=False)(lambda *given: lambda *given: forward(*given))


@kernel("void(f8[:, :, ::1], f8[::1], i8, f8[:, ::1])", fastmath=True)
def add_products(rows: np.ndarray, active: np.ndarray, size: int, band: np.ndarray) -> None:
    steps, count, width = rows.shape
    for step in range(steps):
        if active[step] == 0:
            continue
        first = (step + 1) * size - width
        for position in range(max(-first, 0), width):
            into = band[first + position]
            for equation in range(count):
                rest = rows[step, equation, position:]
                factor = rest[0]
                for offset in range(len(rest)):
                    into[offset] += factor * rest[offset]


@kernel(fastmath={"reassoc", "contract"}, _nrt=False)
def invert_in_band(root: Array, inverse: Array) -> None:
    """Fill a band of zeros with the inverse, from a Cholesky factor (n, w) (Takahashi 1973)."""
    for i in range(len(root) - 1, -1, -1):
        below, row, scale = root[i, 1 : len(root) - i], inverse[i, 1:], 1 / root[i, 0]
        # Only half of the symmetric inverse is kept, so each later row serves as its column too.
        for j in range(len(below)):
            later = inverse[i + 1 + j]
            row[j] -= scale * dot(below[j:], later)
            add_scaled(row[j + 1 : len(below)], -scale * below[j], later[1:])
        inverse[i, 0] = scale * (scale - dot(below, row))


@kernel(fastmath={"reassoc", "contract"}, _nrt=False)
def whitened(root: Array, right: Array) -> None:
    """Solve with the factor, in place, for all k columns together."""
    for i in range(len(root)):
        row, scale = right[i], 1 / root[i, 0]
        for k in range(len(row)):
            row[k] *= scale
        for j in range(1, min(root.shape[1], len(root) - i)):
            add_scaled(right[i + j], -root[i, j], row)


@kernel(fastmath={"reassoc", "contract"}, _nrt=False)
def coloured(root: Array, draws: Array) -> None:
    """Solve with the factor's transpose, in place. LAPACK would take the k draws one by one."""
    for i in range(len(root) - 1, -1, -1):
        for j in range(1, min(root.shape[1], len(root) - i)):
            add_scaled(draws[i], -root[i, j], draws[i + j])
        row, scale = draws[i], 1 / root[i, 0]
        for k in range(len(row)):
            row[k] *= scale
