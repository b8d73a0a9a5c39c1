"""The baseline: each column regressed on the terms, with a low-order model for what is left."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchnpsem.columns.column import Lags
from torchnpsem.fitting.evidence import Regression, first_ridges
from torchnpsem.fitting.low_order import Column
from torchnpsem.fitting.starts.sample import Sample
from torchnpsem.fitting.starts.tuning import TREND_SIGMAS
from torchnpsem.fitting.tuning import RIDGE_ROUNDS
from torchnpsem.ssm.covariance import FLOOR
from torchnpsem.ssm.terms import Terms


@dataclass(frozen=True)
class Baseline:
    terms: Terms
    weights: np.ndarray  # (F, d)
    roots: np.ndarray  # (d, F, F): square roots of each column's posterior covariance
    models: Sequence[Lags]


def fit_baseline(sample: Sample, terms: Terms, order: int) -> Baseline:
    """Of the trend that `terms` allows, each column keeps only what is beyond doubt."""
    design, groups = sample.design(terms), np.array(terms.groups())
    count, size = design.shape[1], sample.values.shape[1]
    weights, roots = np.zeros((count, size)), np.zeros((size, count, count))
    models, rests = [], np.zeros((2, size))
    for column, values in enumerate(sample.values.T):
        seen = ~np.isnan(values)
        known = None if sample.variances is None else sample.variances[:, column]
        spacing, kept = sample.spacing(column), np.ones(count, bool)
        kept[terms.waves] = np.repeat(terms.frequencies, 2) * spacing <= 0.5
        fitter = Column(seen, sample.sequences, known, spacing)
        table = np.c_[design, np.nan_to_num(values)]
        plain = Regression.of(design[seen], values[seen]).weights(first_ridges(count))
        rows = sample.whitener(column, values - design @ plain)(table)
        found, _ = _regress(rows, seen.sum(), groups, kept)
        model = fitter.fit(values - design @ found, order)
        rows = fitter.whitened(model, table)
        for place in range(terms.trend.stop - 1, terms.trend.start - 1, -1):
            found, covariance = _regress(rows, seen.sum(), groups, kept)
            kept[place] = found[place] ** 2 > TREND_SIGMAS**2 * covariance[place, place]
        found, _ = _regress(rows, seen.sum(), groups, kept)
        models.append(fitter.fit(values - design @ found, order, near=model))
        rows = fitter.whitened(models[-1], table)
        weights[:, column], covariance = _regress(rows, seen.sum(), groups, kept)
        sizes, axes = np.linalg.eigh(covariance)
        roots[column], rest = axes * np.sqrt(sizes.clip(0)), values - design @ weights[:, column]
        spread = np.sqrt((rest[seen] ** 2).sum() / max(seen.sum(), 1) + FLOOR)
        rests[:, column] = min(sample.whitener(column, rest).persistence, 0.995), spread
    # Terms of the trend that no column kept are dropped, from the highest down.
    used = [k + 1 for k in range(terms.degree) if weights[terms.trend.start + k].any()]
    kept = np.r_[: terms.trend.start + max(used, default=0), terms.trend.stop : count]
    terms = replace(terms, degree=max(used, default=0))
    lags = [
        Lags([*model.lags[::-1]], [], model.Q, model.R, *rest)
        for model, rest in zip(models, rests.T, strict=True)
    ]
    return Baseline(terms, weights[kept], roots[:, kept], lags)


def _regress(
    rows: np.ndarray, count: int, groups: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress the last of the whitened columns on those `kept`; return weights and covariance."""
    regression = replace(Regression.of(rows[:, :-1], rows[:, -1]), count=count).only(kept)
    ridges = regression.better_ridges(groups[kept], first_ridges(kept.sum()), RIDGE_ROUNDS)
    ridges[0] = 1e-3  # The level is unknown, however near zero it happens to lie.
    weights, covariance = np.zeros(len(kept)), np.zeros((len(kept), len(kept)))
    weights[kept] = regression.weights(ridges)
    noise = regression.left(weights[kept]) / max(count - 1, 1)
    covariance[np.ix_(kept, kept)] = noise * regression.covariance(ridges)
    return weights, covariance
