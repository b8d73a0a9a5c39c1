"""What a fit found, to be printed."""

import textwrap
from dataclasses import dataclass

import pandas as pd

MOST_SHOWN_COLUMNS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What a fit found. Print it.

    Attributes:
        order: the steps that m looks back.
        seasons: the periods, in the units of the time index.
        structure: those and the kind of dynamics, in words.
        nonlinearity: the share of a linear model's one-step squared error that m removes.
        noise: each column's variances Q and R, with their 95% intervals where the fit kept them.
        iterations: how many the fit took.
        doubts: whatever speaks against trusting the result.
        dynamics: the estimator of m that ran.
        smoother: the smoother that ran.
        kernel: whether m runs compiled in it; and if not, why.
        columns: of many columns, a row for each, the most doubtful first. `doubt` is the state's
            mean error in the column's standard deviations, `missing` the share of its steps
            without a value, and `shared` the share of its Q that the factors bring.
    """

    order: int
    seasons: list[str]
    structure: str
    nonlinearity: float | None
    noise: pd.DataFrame
    iterations: int | None
    doubts: list[str]
    dynamics: str = ""
    smoother: str = ""
    kernel: str = ""
    columns: pd.DataFrame | None = None

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.4g}".format, na_rep="-", max_rows=20)
        doubts = [
            textwrap.fill(doubt, 100, initial_indent="- ", subsequent_indent="  ")
            for doubt in self.doubts
        ]
        return "\n".join(
            [
                *self.lines,
                f"{self.heading}:",
                table,
                "Doubts:" if doubts else "Doubts: none",
                *doubts,
            ]
        )

    @property
    def table(self) -> pd.DataFrame:
        """What is printed: the noise, or of many columns the most doubtful."""
        return self.noise if self.columns is None else self.columns.head(MOST_SHOWN_COLUMNS)

    @property
    def heading(self) -> str:
        """The words above the `table`."""
        if self.columns is None:
            return "Variances of the process noise Q and the observation noise R"
        return (
            f"The {len(self.table)} most doubtful of {len(self.columns)} columns, with the state's "
            "error in standard deviations,\nthe shares that are missing and shared, and the "
            "variances Q and R"
        )

    @property
    def lines(self) -> list[str]:
        """The sentences that precede the table."""
        lines = [f"Model: {self.structure}"]
        if self.nonlinearity:
            share = "under 1%" if self.nonlinearity < 0.01 else f"{self.nonlinearity:.0%}"
            lines.append(f"The nonlinear part removes {share} of a linear model's squared error")
        if self.smoother:
            lines.append(f"Dynamics by {self.dynamics}, smoothing by {self.smoother}")
        if self.kernel:
            lines.append(self.kernel)
        return lines + [f"Fitted in {self.iterations} iterations"] * (self.iterations is not None)
