"""What a fit found, and whether its one-step errors look as they must under a right model.

Standardised errors of prediction should be white, unbiased, of variance one, and without spikes.
"""

import textwrap
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from torchnpsem.fitting.account import more_lags

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


LAGS = 24
# A long series shows any small flaw, so a doubt must be both beyond chance and this large.
CHANCE = 1e-3
LEAST_CORRELATION = 0.12
WIDEST_SPREAD = 1.25
LARGEST_BIAS = 0.2
MOST_FAR_SHARE = 0.005
FEWEST_ERRORS, FAR_ERROR = 30, 4.0


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Checks of a model's one-step errors.

    Attributes:
        errors: (T, p), in standard deviations, with NaN where missing.
        names: of the columns.
        exhausted: the remedies that the model has used up, of "order", "tails" and "logarithm".
    """

    errors: np.ndarray
    names: list[str]
    exhausted: Collection[str] = field(default=(), kw_only=True)

    def __repr__(self) -> str:
        return "\n".join(self.doubts) or "The one-step errors show nothing against the model."

    @property
    def correlations(self) -> np.ndarray:
        """Of each column with its own past, (lags, p), from lag 1."""
        return self._lagged()[0]

    @property
    def passed(self) -> bool:
        return not self.doubts

    @cached_property
    def doubts(self) -> list[str]:
        found, (correlations, pairs) = [], self._lagged()
        for name, errors, own, counts in zip(
            self.names, self.errors.T, correlations.T, pairs.T, strict=True
        ):
            if len(errors := errors[~np.isnan(errors)]) < FEWEST_ERRORS:
                continue
            lag = int(abs(own * counts**0.5).argmax())
            spread = errors.std()
            unit = len(errors) ** -0.5
            if chdtrc(LAGS, counts @ own**2) < CHANCE and abs(own[lag]) > LEAST_CORRELATION:
                found.append(
                    f"The errors of {name!r} are correlated, by {own[lag]:.2f} at lag {lag + 1}: "
                    f"the model misses some memory or a season. {more_lags(self.exhausted)}"
                )
            if abs(np.log(spread + 1e-9)) > max(np.log(WIDEST_SPREAD), 3 * unit):
                found.append(
                    f"The errors of {name!r} are {spread:.2f} times as large as the model expects, "
                    f"so its bands are too {'narrow' if spread > 1 else 'wide'}."
                )
            if abs(errors.mean()) > max(LARGEST_BIAS, 4 * unit):
                found.append(
                    f"The predictions of {name!r} are too {'low' if errors.mean() > 0 else 'high'} "
                    "on average."
                )
            if (far := (abs(errors) > FAR_ERROR).sum()) > 3 + MOST_FAR_SHARE * len(errors):
                remedies = {"tails": "Student tails", "logarithm": "a logarithm"}
                left = [words for key, words in remedies.items() if key not in self.exhausted]
                found.append(
                    f"{far} values of {name!r} lie too far out for the model's noise."
                    + f" Try {', or '.join(left)}." * bool(left)
                )
        return found

    def plot(self) -> "Figure":
        """Return a figure of the errors, their correlation and their quantiles."""
        from torchnpsem.monitoring.figures import diagnostics_figure

        return diagnostics_figure(self.errors, self.correlations, self.names, len(self.doubts))

    def _lagged(self) -> tuple[np.ndarray, np.ndarray]:
        seen = ~np.isnan(self.errors)
        errors, counts = np.nan_to_num(self.errors).clip(-FAR_ERROR, FAR_ERROR), seen.sum(0).clip(1)
        errors = (errors - errors.sum(0) / counts) * seen
        sums, pairs = (
            np.array([(x[lag:] * x[:-lag]).sum(0) for lag in range(1, LAGS + 1)])
            for x in (errors, seen)
        )
        return sums / pairs.clip(1) / ((errors**2).sum(0) / counts + 1e-30), pairs
