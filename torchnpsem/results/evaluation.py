"""The scores of several methods on hidden observations, and the verdict in words."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OURS, LINEAR, SEASONAL, INTERPOLATION = "npSEM", "linear", "seasonal AR", "interpolation"
TITLES = {
    INTERPOLATION: "plain interpolation",
    LINEAR: "the first-order linear model",
    SEASONAL: "the linear model with seasons and memory",
}
# npSEM counts as better only by more than this, and by more than twice the standard error.
LEAST_GAIN = 0.02


@dataclass(frozen=True, repr=False)
class Evaluation:
    """Arrays are (T, p), with several sequences end to end."""

    observations: pd.DataFrame
    hidden: np.ndarray  # which values were hidden
    stretches: list[slice]
    estimates: dict[str, np.ndarray]  # by method
    bands: dict[str, tuple[np.ndarray, np.ndarray]]  # 95%, for an observation; NaN if not hidden
    gap_lengths: dict[str, int] = field(default_factory=dict)  # in steps, if some were asked for

    def __repr__(self) -> str:
        count = f"{self.hidden.sum()} values hidden in {len(self.stretches)} stretches"
        table = self.table.to_string(float_format="{:.4g}".format, na_rep="-")
        if self.gap_lengths:
            rows = self.by_length.to_string(float_format="{:.4g}".format)
            table += f"\nBy the length of a gap: each method's RMSE, and npSEM's coverage\n{rows}"
        return f"{count}\n{table}\n{self.verdict}"

    @property
    def by_length(self) -> pd.DataFrame:
        """For each column and each of `gap_lengths`: every method's RMSE, and npSEM's coverage."""
        rows = {}
        for label, (count, table) in self._tables_by_length().items():
            for name in table.index.unique("column"):
                own = table.loc[name]
                rows[name, label] = {
                    "gaps": count,
                    **own["rmse"],
                    "coverage": own["coverage"][OURS],
                }
        labels = pd.MultiIndex.from_tuples(rows, names=["column", "length"])
        return pd.DataFrame(rows.values(), labels)

    def _tables_by_length(self) -> dict[str, tuple[int, pd.DataFrame]]:
        tables = {}
        for label, length in self.gap_lengths.items():
            own = [part for part in self.stretches if part.stop - part.start == length]
            hidden = np.zeros_like(self.hidden)
            for part in own:
                hidden[part] = self.hidden[part]
            tables[label] = len(own), replace(self, hidden=hidden).table
        return tables

    @property
    def table(self) -> pd.DataFrame:
        """RMSE, mean absolute error and the share covered by the band, by column and method."""
        rows, values = {}, self.observations.to_numpy()
        for column, name in enumerate(self.observations):
            hidden = self.hidden[:, column]
            for method, estimate in self.estimates.items() if hidden.any() else ():
                truth = values[hidden, column]
                errors = estimate[hidden, column] - truth
                row = {"rmse": np.sqrt(np.mean(errors**2)), "mae": np.abs(errors).mean()}
                if method in self.bands:
                    lower, upper = (bound[hidden, column] for bound in self.bands[method])
                    row["coverage"] = np.mean((lower <= truth) & (truth <= upper))
                rows[name, method] = row
        return pd.DataFrame(rows).T.rename_axis(["column", "method"])

    @property
    def verdict(self) -> str:
        gains = {rival: self._gain_over(rival) for rival in TITLES if rival in self.estimates}
        sentences = []
        for rival, (gain, error) in gains.items():
            if gain > max(LEAST_GAIN, 2 * error):
                sentences.append(f"npSEM's error is {gain:.0%} below that of {TITLES[rival]}.")
            else:
                outcome = "better" if -gain > max(LEAST_GAIN, 2 * error) else "as well"
                sentences.append(
                    f"A simpler method, {TITLES[rival]}, does {outcome} here: npSEM's error is "
                    f"{_in_words(gain, 2 * error)}."
                )
        covered = self.table.xs(OURS, level="method")["coverage"].mean()
        doubt = ", so take it as too narrow" if covered < 0.88 else ""
        return "\n".join(
            [*sentences, f"The 95% band holds {covered:.0%} of the hidden values{doubt}."]
        )

    def summary(self) -> dict[str, Any]:
        """Return the result as values that JSON can hold."""
        lengths = {
            label: {"steps": self.gap_lengths[label], "stretches": count, "columns": _nested(table)}
            for label, (count, table) in self._tables_by_length().items()
        }
        counts = {"hidden_values": int(self.hidden.sum()), "stretches": len(self.stretches)}
        results = {"columns": _nested(self.table), "verdict": self.verdict}
        return counts | results | ({"gap_lengths": lengths} if lengths else {})

    def plot(self) -> "Figure":
        from torchnpsem.plots.evaluation import evaluation_figure

        return evaluation_figure(self)

    def _gain_over(self, rival: str) -> tuple[float, float]:
        """Return the relative fall in RMSE, and its standard error over the hidden stretches."""
        values = self.observations.to_numpy()
        squares = [
            np.where(self.hidden, self.estimates[method] - values, 0) ** 2
            for method in (OURS, rival)
        ]
        scale = np.maximum(squares[1].sum(0), 1e-300)
        ours, theirs = (
            np.array([(part[steps] / scale).sum() for steps in self.stretches]) for part in squares
        )
        if theirs.sum() == 0:
            return 0.0, 0.0
        ratio = ours.sum() / theirs.sum()
        error = np.sqrt(np.sum((ours - ratio * theirs) ** 2)) / theirs.sum()
        return 1 - ratio**0.5, error / (2 * max(ratio, 1e-12) ** 0.5)


def _nested(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    columns: dict[str, dict[str, Any]] = {}
    for (name, method), scores in table.iterrows():
        columns.setdefault(name, {})[method] = scores.dropna().to_dict()
    return columns


def _in_words(gain: float, margin: float) -> str:
    change = f"{abs(gain):.0%} {'lower' if gain > 0 else 'higher'}"
    change = change if round(gain, 2) else "the same"
    return f"{change}, give or take {margin:.0%}" if round(margin, 2) else change
