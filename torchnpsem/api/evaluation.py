"""How far to trust a result when there is no truth: hide observations, and score their recovery.

The hidden stretches are like the real gaps. npSEM meets simpler methods on the same values.
"""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from torchnpsem.api.npsem import NPSEM
from torchnpsem.api.units import Units
from torchnpsem.config import AUTO
from torchnpsem.data.clock import Clock
from torchnpsem.dynamics.base import LinearDynamics
from torchnpsem.errors import FitWarning, InputError
from torchnpsem.io.ticks import as_length, steps_in
from torchnpsem.runtime import host, insulated
from torchnpsem.sampling import resolve_seed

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
        from torchnpsem.monitoring.figures import evaluation_figure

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


# Gap lengths for data that have no gaps of their own.
STAND_IN_GAPS = (1, 3, 6, 12, 24)
# With fewer, the scores have no standard error to speak of.
FEWEST_STRETCHES = 4


@insulated
def evaluate(
    y: Any,
    covariates: Any = None,
    *,
    model: NPSEM | None = None,
    share: float = 0.15,
    iterations: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    transform: Callable[[np.ndarray], np.ndarray] | None = None,
    gap_lengths: Sequence[Any] | None = None,
    **reading: Any,
) -> Evaluation:
    """Hide stretches of y shaped like its own gaps, fit on the rest, and score four methods.

    Args:
        y: (T,) or (T, p) with NaN where missing, or a list of sequences.
        covariates: (T, c), or a list of them.
        model: the configuration to try; a copy of it is fitted. None is `NPSEM()`.
        share: about how much of the observed data to hide.
        iterations: of the fit. None stops once Q and R have settled.
        seed: makes the hidden stretches and the fit repeatable.
        progress: whether to show the fit's bar.
        transform: an increasing function of values (..., p), such as exp, applied before scoring.
        gap_lengths: the gaps to try, not y's own: steps, or durations such as "6h".
        reading: how to read a frame, as for `impute`.

    Returns:
        An `Evaluation`, with its `table`, `verdict` and `plot()`, and `by_length`.
    """
    if not 0 < share <= 0.5:
        raise InputError(f"share must lie above 0 and at most at 0.5, not {share!r}.")
    ours = NPSEM() if model is None else copy.deepcopy(model)
    if not ours.config.direct:
        raise InputError(
            "evaluate compares states with observations, so it needs H=None, and no decoder."
        )
    given = ours._with_units(ours._read(y, covariates, None, reading, False))
    data, seed, units = replace(given.modelled, listed=True), resolve_seed(seed), given.units
    values, rng = data.values.numpy(), np.random.default_rng(seed)
    ends = np.cumsum(data.lengths)
    lengths = {} if gap_lengths is None else _in_steps(gap_lengths, data.indexes)
    hidden, stretches = choose_stretches(np.isnan(values), ends, share, rng, lengths)
    if data.beyond is not None:  # A limit is no value to score against.
        hidden &= data.beyond.numpy() == 0
    parts = np.split(np.where(hidden, np.nan, values), ends[:-1])
    left = replace(data, values=torch.from_numpy(np.concatenate(parts)))
    driving = given.covariates and units.of_covariates.on(given.covariates)
    given = replace(given, y=left, covariates=driving, units=Units(), stepwise=True, source=None)
    linear, seasonal = _linear_rival(ours, False), _linear_rival(ours, True)

    def restore(modelled: np.ndarray) -> np.ndarray:
        found = Units(units.log, units.log1p).in_file_units(torch.tensor(modelled), data.names)
        return (transform or np.asarray)(found.numpy())

    estimates, bands = {}, {}
    for name, candidate, count in (
        (OURS, ours, iterations),
        (LINEAR, linear, 0),
        (SEASONAL, seasonal, 0),
    ):
        with warnings.catch_warnings():
            if name != OURS:
                warnings.simplefilter("ignore", FitWarning)
            shown = progress and name == OURS
            candidate.fit(given, iterations=count, seed=seed, progress=shown)
            found = candidate.smooth(given, seed=seed)
        samples = torch.cat([part.samples for part in found], 1).cpu()
        estimates[name] = restore(samples.numpy()).mean(0)
        pairs = zip(*(part.interval(observed=True) for part in found), strict=True)
        bounds = [np.where(hidden, host(torch.cat(side)), np.nan) for side in pairs]
        bands[name] = restore(bounds[0]), restore(bounds[1])
    lines = [pd.DataFrame(restore(part)).interpolate(limit_direction="both") for part in parts]
    estimates[INTERPOLATION] = pd.concat(lines).to_numpy()
    names = data.names or [f"x{column}" for column in range(data.width)]
    indexes = [index for index in data.indexes if index is not None]
    index = indexes[0].append(indexes[1:]) if len(indexes) == len(parts) else None
    return Evaluation(
        pd.DataFrame(restore(values), index, names), hidden, stretches, estimates, bands, lengths
    )


def _in_steps(given: Any, indexes: list[pd.Index | None]) -> dict[str, int]:
    clock, lengths = Clock.of(indexes), {}
    seconds = clock and (86400 * clock.step if clock.kind == "business days" else clock.seconds)
    for length in given if np.ndim(given) else [given]:
        steps = steps_in(as_length(length), "--gap-lengths", seconds)
        if round(steps) < 1:
            raise InputError(f"--gap-lengths {length} is shorter than a step. Give longer ones.")
        lengths[str(length)] = round(steps)
    return lengths


def _linear_rival(ours: NPSEM, remembers: bool) -> NPSEM:
    """A rival with lags is told whatever npSEM is told, and finds the rest in the same way."""
    config = ours.config
    Q = AUTO if config.local_Q or "Q" in config.left_out else config.Q
    structure: dict[str, Any] = {
        "order": AUTO if config.order == 1 else config.order,
        "seasons": config.seasons or AUTO,
        "bounds": config.bounds,
    }
    options: dict[str, Any] = {"Q": Q, "R": config.R, "covariate_lags": config.covariate_lags}
    return NPSEM(LinearDynamics(), **options, **(structure if remembers else {})).to(ours.device)


def choose_stretches(
    missing: np.ndarray,
    ends: np.ndarray,
    share: float,
    rng: np.random.Generator,
    lengths: dict[str, int] | None = None,
) -> tuple[np.ndarray, list[slice]]:
    """Copy real gaps, with their lengths and columns, to places that have values on both sides.

    With `lengths`, hide all the columns for so many steps, and as many values at each length.
    """
    steps, width = missing.shape
    hidden, taken, stretches = np.zeros_like(missing), np.zeros(steps, bool), list[slice]()
    longest, budget = max(int(share * steps / FEWEST_STRETCHES / 2), 1), share * (~missing).sum()

    def hide(shapes: list[tuple[int, np.ndarray]], left: float, fewest: int) -> int:
        count = 0
        for start in rng.permutation(np.flatnonzero(~missing.all(1))):
            length, columns = shapes[rng.integers(len(shapes))]
            stretch, end = slice(start, start + length), ends[np.searchsorted(ends, start, "right")]
            first = ends[ends <= start].max(initial=0)
            newly = ~missing[stretch] & columns
            if start == first or stretch.stop >= end or taken[stretch].any() or not newly.any():
                continue
            # Beside a real gap, one of a stated length would be longer.
            if lengths and missing[[start - 1, stretch.stop]].all(1).any():
                continue
            # Interpolation needs a value that stays, in each hidden column of this sequence.
            before = slice(max(first, start - 10 * longest), start)
            if not (~missing[before] & ~hidden[before]).any(0)[columns].all():
                continue
            hidden[stretch], taken[start - 1 : stretch.stop + 1] = newly, True
            stretches.append(stretch)
            left, count = left - newly.sum(), count + 1
            if left <= 0 and count >= fewest:
                break
        return count

    distinct = {length: name for name, length in (lengths or {}).items()}
    for length, name in sorted(distinct.items(), reverse=True):
        count = hide([(length, np.ones(width, bool))], budget / len(distinct), FEWEST_STRETCHES)
        if count < FEWEST_STRETCHES or 2 * hidden.sum() > (~missing).sum():
            raise InputError(
                f"The series has no room to hide {FEWEST_STRETCHES} gaps of {name} between its "
                "values. Give shorter --gap-lengths, or fewer."
            )
    if not lengths and hide(_own_gaps(missing, longest, rng), budget, 0) < FEWEST_STRETCHES:
        raise InputError(
            f"The series is too short to hide {FEWEST_STRETCHES} stretches of it. Evaluate on "
            "at least 50 observed steps, or raise `share`."
        )
    return hidden, sorted(stretches, key=lambda stretch: stretch.start)


def _own_gaps(
    missing: np.ndarray, longest: int, rng: np.random.Generator
) -> list[tuple[int, np.ndarray]]:
    (steps, width), shapes = missing.shape, list[tuple[int, Any]]()
    for column in missing.T:
        edges = np.flatnonzero(np.diff(column, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in edges[rng.permutation(len(edges))[:1000]]:
            if start > 0 and stop < steps:
                shapes.append((min(stop - start, longest), missing[start:stop].all(0)))
    return shapes or [(min(length, longest), np.ones(width, bool)) for length in STAND_IN_GAPS]
