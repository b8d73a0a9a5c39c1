"""The filter's costly steps, in place: each in NumPy, and as the loop that numba is given."""

import numpy as np
from numpy import ndarray as Array


def add_scaled(total: Array, factor: float, vector: Array) -> None:
    total += factor * vector


def _add_scaled(total: Array, factor: float, vector: Array) -> None:
    for j in range(len(total)):
        total[j] += factor * vector[j]


def dot(left: Array, right: Array) -> float:
    """Over the length of `left`."""
    return float(left @ right[: len(left)])


def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


def mix_rows(total: Array, weights: Array, rows: Array) -> None:
    np.matmul(weights, rows, out=total)


def _mix_rows(total: Array, weights: Array, rows: Array) -> None:
    total[:] = 0.0
    for i in range(len(weights)):
        if weights[i] != 0:
            weight, row = weights[i], rows[i]
            for j in range(len(total)):
                total[j] += weight * row[j]


def add_outer(matrix: Array, left: Array, right: Array) -> None:
    """Add the outer product and its transpose."""
    product = np.outer(left, right)
    matrix += product + product.T


def _add_outer(matrix: Array, left: Array, right: Array) -> None:
    for i in range(len(left)):
        row, ours, theirs = matrix[i], left[i], right[i]
        for j in range(len(left)):
            row[j] += ours * right[j] + theirs * left[j]


def move(vector: Array, keep: Array, link: Array, way: int) -> None:
    """Each of the first entries keeps a share, and takes one of its neighbour, `way` = 1 or -1."""
    count, shape = len(keep), (-1,) + (1,) * (vector.ndim - 1)
    head = vector[:count]
    head[...] = keep.reshape(shape) * head + link.reshape(shape) * np.roll(head, -way, 0)


def _move(vector: Array, keep: Array, link: Array, way: int) -> None:
    count = len(keep)
    for k in range(count):
        i = k if way > 0 else count - 1 - k
        vector[i] = keep[i] * vector[i] + (link[i] * vector[i + way] if link[i] else 0.0)


def move_both_sides(matrix: Array, keep: Array, link: Array, way: int) -> None:
    move(matrix, keep, link, way)
    move(matrix.T, keep, link, way)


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
