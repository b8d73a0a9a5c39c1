"""The Gaussian filter of m and the columns' own filters, which take each step together."""

from typing import Any

from numpy import ndarray as Array

from torchnpsem.kernels.compiling import kernel
from torchnpsem.kernels.cpu_gaussian import Run, Tangents, filter_steps, tangents_at
from torchnpsem.kernels.loops import follow, lay_tangents
from torchnpsem.kernels.space import Outcomes


@kernel()
def _track(
    model: Any, tangent: Any, columns: Any, times: Array, lead: int, belief: Any, out: Outcomes
) -> None:
    motion, m, rows, drawn, work, row = model
    (own, table), (bank, whole, alone, shown, differences, values) = tangent, columns
    for step, t in enumerate(times):
        if step >= lead:
            tangents_at(motion, m, t, belief[0], own, table)
            lay_tangents(bank, t, table, values[t - 1])
        follow(bank, whole, alone, t, t + 1, shown, differences)
        now = Outcomes(out.table[t : t + 1], out[1], out[2], out[3], out[4], out[5], out[6])
        filter_steps(motion, m, rows, times[step : step + 1], belief, drawn, work, row, now)


def track(
    run: Run, tangents: Tangents, columns: Any, times: Array, lead: int, belief: Any, out: Outcomes
) -> Any:
    """Do as `Course.step` at each of the `times`. The first `lead` have no history yet."""
    belief = run.own(belief)
    _track(
        (*run.given, *run.parts), (tangents.work, tangents.table), columns, times, lead, belief, out
    )
    return belief
