"""How far to trust a result when there is no truth: hide observations, and predict them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from torchnpsem.core.errors import InputError
from torchnpsem.core.inputs import read_sequences
from torchnpsem.core.runtime import resolve_seed
from torchnpsem.dynamics.linear import LinearDynamics
from torchnpsem.model import NPSEM

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OURS, LINEAR, INTERPOLATION = "npSEM", "linear", "interpolation"
# Gap lengths for data that have no gaps of their own.
STAND_IN_GAPS = (1, 3, 6, 12, 24)
FEWEST_STRETCHES = 4
# npSEM counts as better only by more than this, and by more than twice the standard error.
LEAST_GAIN = 0.02
BAND_DRAWS = 400


@dataclass(frozen=True, repr=False)
class Evaluation:
    """Arrays are (T, p), with several sequences end to end."""

    observations: pd.DataFrame
    hidden: np.ndarray  # which values were hidden
    stretches: list[slice]
    estimates: dict[str, np.ndarray]  # by method
    bands: dict[str, tuple[np.ndarray, np.ndarray]]  # 95%, for an observation; NaN if not hidden

    def __repr__(self) -> str:
        count = f"{self.hidden.sum()} values hidden in {len(self.stretches)} stretches"
        table = self.table.to_string(float_format="{:.4g}".format, na_rep="-")
        return f"{count}\n{table}\n{self.verdict}"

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
        gains = {rival: self._gain_over(rival) for rival in (INTERPOLATION, LINEAR)}
        titles = {INTERPOLATION: "plain interpolation", LINEAR: "the linear model"}
        sentences = []
        for rival, (gain, error) in gains.items():
            if gain > max(LEAST_GAIN, 2 * error):
                sentences.append(f"npSEM's error is {gain:.0%} below that of {titles[rival]}.")
            else:
                outcome = "better" if -gain > max(LEAST_GAIN, 2 * error) else "as well"
                sentences.append(
                    f"A simpler method, {titles[rival]}, does {outcome} here: npSEM's error is "
                    f"{_in_words(gain, 2 * error)}."
                )
        covered = self.table.xs(OURS, level="method")["coverage"].mean()
        doubt = ", so take it as too narrow" if covered < 0.88 else ""
        return "\n".join(
            [*sentences, f"The 95% band holds {covered:.0%} of the hidden values{doubt}."]
        )

    def summary(self) -> dict[str, Any]:
        """Return the result as values that JSON can hold."""
        columns: dict[str, dict[str, Any]] = {}
        for (name, method), scores in self.table.iterrows():
            columns.setdefault(name, {})[method] = scores.dropna().to_dict()
        counts = {"hidden_values": int(self.hidden.sum()), "stretches": len(self.stretches)}
        return counts | {"columns": columns, "verdict": self.verdict}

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


def _in_words(gain: float, margin: float) -> str:
    change = f"{abs(gain):.0%} {'lower' if gain > 0 else 'higher'}"
    change = change if round(gain, 2) else "the same"
    return f"{change}, give or take {margin:.0%}" if round(margin, 2) else change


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
) -> Evaluation:
    """Hide stretches of y shaped like its own gaps, fit on the rest, and score three methods.

    Args:
        model: the configuration to try; a copy of it is fitted. None is `NPSEM()`.
        share: about how much of the observed data to hide.
        transform: an increasing function of values (..., p), such as exp, applied before scoring.
    """
    if not 0 < share <= 0.5:
        raise InputError(f"share must lie above 0 and at most at 0.5, not {share!r}.")
    ours = NPSEM() if model is None else copy.deepcopy(model)
    if ours.H is not None:
        raise InputError("evaluate compares states with observations, so it needs H=None.")
    data, seed = read_sequences(y, "y"), resolve_seed(seed)
    values, rng = data.values.numpy(), np.random.default_rng(seed)
    ends = np.cumsum(data.lengths)
    hidden, stretches = choose_stretches(np.isnan(values), ends, share, rng)
    parts = np.split(np.where(hidden, np.nan, values), ends[:-1])
    frames = [pd.DataFrame(part, columns=data.names) for part in parts]
    given = frames if data.listed else frames[0]
    linear = NPSEM(
        LinearDynamics(),
        Q="diagonal" if ours.local_noise else ours.Q_option,
        R=ours.R_option,
        covariate_lags=ours.encoder.lags,
    ).to(ours.device)
    restore = transform or np.asarray
    estimates, bands = {}, {}
    for name, candidate, count in ((OURS, ours, iterations), (LINEAR, linear, 0)):
        candidate.fit(
            given, covariates, iterations=count, seed=seed, progress=progress and name == OURS
        )
        found = candidate.smooth(given, covariates, seed=seed)
        samples = torch.cat([part.samples for part in (found if data.listed else [found])], 1).cpu()
        estimates[name] = restore(samples.numpy()).mean(0)
        bounds = _observation_band(candidate, samples.numpy(), hidden, rng)
        bands[name] = restore(bounds[0]), restore(bounds[1])
    lines = [pd.DataFrame(restore(part)).interpolate(limit_direction="both") for part in parts]
    estimates[INTERPOLATION] = pd.concat(lines).to_numpy()
    names = data.names or [f"x{column}" for column in range(data.width)]
    indexes = [index for index in data.indexes if index is not None]
    index = indexes[0].append(indexes[1:]) if len(indexes) == len(parts) else None
    return Evaluation(
        pd.DataFrame(restore(values), index, names), hidden, stretches, estimates, bands
    )


def choose_stretches(
    missing: np.ndarray, ends: np.ndarray, share: float, rng: np.random.Generator
) -> tuple[np.ndarray, list[slice]]:
    """Copy real gaps, with their lengths and columns, to places that have values on both sides."""
    steps, width = missing.shape
    longest, shapes = max(int(share * steps / FEWEST_STRETCHES / 2), 1), []
    for column in missing.T:
        edges = np.flatnonzero(np.diff(column, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in edges[rng.permutation(len(edges))[:1000]]:
            if start > 0 and stop < steps:
                shapes.append((min(stop - start, longest), missing[start:stop].all(0)))
    shapes = shapes or [(min(length, longest), np.ones(width, bool)) for length in STAND_IN_GAPS]
    hidden, taken, stretches = np.zeros_like(missing), np.zeros(steps, bool), []
    anchors, left = np.flatnonzero(~missing.all(1)), share * (~missing).sum()
    for start in rng.permutation(anchors):
        length, columns = shapes[rng.integers(len(shapes))]
        stretch, end = slice(start, start + length), ends[np.searchsorted(ends, start, "right")]
        first = ends[ends <= start].max(initial=0)
        newly = ~missing[stretch] & columns
        if start == first or stretch.stop >= end or taken[stretch].any() or not newly.any():
            continue
        # Interpolation needs a value that stays, in each hidden column of this sequence.
        before = slice(max(first, start - 10 * longest), start)
        if not (~missing[before] & ~hidden[before]).any(0)[columns].all():
            continue
        hidden[stretch], taken[start - 1 : stretch.stop + 1] = newly, True
        stretches.append(stretch)
        left -= newly.sum()
        if left <= 0:
            break
    if len(stretches) < FEWEST_STRETCHES:
        raise InputError(
            f"The series is too short to hide {FEWEST_STRETCHES} stretches of it. Evaluate on "
            "at least 50 observed steps, or raise `share`."
        )
    return hidden, sorted(stretches, key=lambda stretch: stretch.start)


def _observation_band(
    model: NPSEM, samples: np.ndarray, hidden: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A hidden value is noisy, so its band is that of the state plus the observation noise."""
    states, deviations = samples[:, hidden], model.R.diagonal().sqrt().cpu().numpy()
    shape = (BAND_DRAWS, states.shape[1])
    if len(states) < BAND_DRAWS // 4:
        states = rng.normal(states.mean(0), states.std(0, ddof=1), shape)
    shape, tails = states.shape, model.tails
    noise = (
        rng.standard_normal(shape)
        if tails is None
        else rng.standard_t(tails.degrees_of_freedom, shape)
    )
    bounds = np.full((2, *hidden.shape), np.nan)
    draws = states + noise * deviations[hidden.nonzero()[1]]
    bounds[:, hidden] = np.quantile(draws, [0.025, 0.975], 0)
    return bounds
