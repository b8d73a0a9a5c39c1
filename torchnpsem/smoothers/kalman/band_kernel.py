"""`Equations.band` for rows that differ at each step, as a compiled loop."""

import numpy as np

from torchnpsem.core.compiling import kernel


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
