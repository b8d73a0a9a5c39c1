"""A quick test, before any model with memory is built: can anything predict the pilot's errors?

A linear model gains from lags on a nonlinear first-order system too. So the errors are those of the
nonlinear model, after a few iterations, with each step left out of its own prediction.
"""

from collections.abc import Callable
from dataclasses import astuple, replace

import numpy as np
import torch
from scipy.signal import lfilter

from torchnpsem.core.runtime import host
from torchnpsem.filters.base import Outcome
from torchnpsem.fitting.drifting.measures import first_measures
from torchnpsem.fitting.evidence import Regression, first_ridges, lag_groups
from torchnpsem.fitting.problem import Problem, Stream
from torchnpsem.fitting.scoring import lead_over_kalman
from torchnpsem.fitting.starts.sample import Sample, lagged
from torchnpsem.fitting.starts.survey import Survey
from torchnpsem.fitting.starts.tuning import (
    FARTHEST_ERROR,
    FEWEST_TESTED_ROWS,
    IMPERFECT_GAIN,
    IMPERFECT_SHARE,
    LEAST_MEMORY_GAIN,
    NEARLY_LINEAR,
    SCREENED_DELAY,
    SCREENED_WIDTH,
    TEST_FOLDS,
)
from torchnpsem.fitting.tuning import RIDGE_ROUNDS
from torchnpsem.inference.chain import filtered
from torchnpsem.smoothers.kalman.parallel import kalman_filter
from torchnpsem.ssm.covariance import FLOOR
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.terms import Terms


def leaves_memory(
    parameters: Parameters,
    head: Problem,
    found: Survey,
    order: int,
    columns_gain: Callable[[], bool],
) -> bool:
    """`columns_gain` fits the columns' own models, which have only linear lags, and tries them."""
    sample, terms = found.whole.rows(np.arange(len(head.series))), found.terms
    series = head.series.without(torch.from_numpy(np.isnan(sample.values)).to(parameters.Q.device))
    space = replace(parameters.bind(series, 1, leave_out=True), tails=None)
    linear = kalman_filter(parameters.linear_start(), series.in_float64())
    states, predicted = linear.means[..., 0], linear.predicted_means[..., 0]
    guess, generator = states.to(series.values), head.generator(Stream.PILOT)
    result = filtered(space, series, guess, 0, generator, len(series))
    lead, values = lead_over_kalman(result, linear, series), int(series.observed.sum())
    if terms.frequencies and lead < NEARLY_LINEAR * values:
        return True  # The lines have already held their own against a linear model.
    if lead > 0:
        states, predicted = result.mean, result.expected
    last, covariates = (part.cpu().double().numpy() for part in (states, series.covariates))
    errors = sample.values - predicted.cpu().double().numpy()
    gains = [
        _gains(sample, terms, order, last, covariates, column, errors[:, column])
        for column in range(errors.shape[1])
    ]
    # An imperfect map leaves a little to predict, the more so the more it has to bend.
    allowed = min(IMPERFECT_SHARE * lead, IMPERFECT_GAIN * values)
    shared = _gain_of_shared_noise(
        sample.values - host(result.expected), host(result.log_likelihood)
    )
    assert isinstance(result, Outcome)
    columns = zip(host(result.surprise).T, sample.values.T, strict=True)
    # At the floor of the variances, what swells is only rounding.
    swells = head.config.swells and bool(
        (parameters.Q.diagonal() + parameters.R.diagonal()).min() > 10 * FLOOR
    )
    swelling = sum(_gain_of_volatility(*pair) for pair in columns) if swells else 0.0
    if max(np.sum(gains, 0).max(), shared, swelling) > max(LEAST_MEMORY_GAIN, allowed):
        return True
    if head.series.measured is None:
        return False
    if lead < NEARLY_LINEAR * values:
        return columns_gain()
    return any(m.low.piled or m.high.piled for m, _ in first_measures(parameters, head))


def _gain_of_volatility(surprises: np.ndarray, values: np.ndarray) -> float:
    """Return what a slow running mean of the squared surprises gains over a constant."""
    squares = (surprises[~np.isnan(surprises + values)] ** 2).clip(max=FARTHEST_ERROR**2)
    if len(squares) < FEWEST_TESTED_ROWS or not squares.any():
        return 0.0
    squares, keep = squares / squares.mean(), np.exp(-1 / SCREENED_WIDTH)
    # An imperfect map errs for a few steps on end, so the last few do not count.
    recent = 1 + 0.8 * lfilter([0.0] * SCREENED_DELAY + [1 - keep], [1, -keep], squares - 1)
    return float((squares - squares / recent - np.log(recent)).sum() / 2)


def _gain_of_shared_noise(errors: np.ndarray, terms: np.ndarray) -> float:
    """Return what one full covariance of the errors (T, p) gains over the pilot's own densities.

    With memory Q is full, and that alone fills one column's gap from the others.
    """
    rows, size = ~np.isnan(errors.sum(1) + terms), errors.shape[1]
    if size < 2 or rows.sum() < max(FEWEST_TESTED_ROWS, 2 * size):
        return 0.0
    covariance = np.cov(errors[rows].T) + FLOOR * np.eye(size)
    density = -np.linalg.slogdet(2 * np.pi * np.e * covariance)[1] / 2
    return float(rows.sum() * density - terms[rows].sum() - size**2)


def _gains(
    sample: Sample,
    terms: Terms,
    order: int,
    states: np.ndarray,
    covariates: np.ndarray,
    column: int,
    errors: np.ndarray,
) -> np.ndarray:
    """Return the left-out log-likelihood that each kind of input adds to the last state alone."""
    size, seen = states.shape[1], ~np.isnan(errors)
    depth = np.arange(len(seen)) - np.searchsorted(sample.sequences, sample.sequences)
    rows = seen & (depth >= max(min(order, np.median(depth) // 2), 1))
    following = rows & np.roll(seen, 1)
    rows = following if following.sum() > rows.sum() / 2 else rows
    past, design, numbers = lagged(states, order), sample.design(terms), np.array(terms.groups())
    own = past[:, column::size][:, -4:].T
    bends = [own[a] * own[b] for a in range(len(own) - 1) for b in range(a, len(own))]
    # At order 1 the covariates' longer past is no reason to leave the paper's model.
    driven, timed = slice(1, terms.direct.stop if order > 1 else 1), slice(terms.trend.start, None)
    kinds = [
        (past[:, :-size], lag_groups(order, size, column)[:-size]),
        (np.reshape(bends, (-1, len(seen))).T, np.zeros(len(bends), int)),
        (design[:, driven], numbers[driven]),
        (design[:, timed], numbers[timed]),
    ]
    if rows.sum() < FEWEST_TESTED_ROWS:
        return np.zeros(len(kinds))
    usual = np.c_[np.ones(len(seen)), past[:, -size:], covariates, own[-1] ** 2][rows]
    limit = FARTHEST_ERROR * errors[rows].std()
    errors = errors[rows].clip(-limit, limit)

    def left(inputs: np.ndarray, groups: np.ndarray) -> float:
        return _left_out(
            np.c_[usual, inputs[rows]], errors, np.r_[np.zeros(usual.shape[1], int), 1 + groups]
        )

    alone = left(past[:, :0], numbers[:0])
    ratios = [alone / left(*kind) if len(kind[1]) else 1.0 for kind in kinds]
    return np.maximum(len(errors) * np.log(ratios) / 2, -LEAST_MEMORY_GAIN / size)


def _left_out(design: np.ndarray, target: np.ndarray, groups: np.ndarray) -> float:
    """Return the squared error over folds of time, each predicted from the others."""
    folds, total = np.arange(len(target)) * 4 * TEST_FOLDS // len(target) % TEST_FOLDS, 1e-30
    whole = Regression.of(design, target)
    for fold in range(TEST_FOLDS):
        own = Regression.of(design[folds == fold], target[folds == fold])
        regression = Regression(*(a - b for a, b in zip(astuple(whole), astuple(own), strict=True)))
        ridges = regression.better_ridges(groups, first_ridges(len(groups)) * 1e3, RIDGE_ROUNDS)
        total += own.left(regression.weights(ridges))
    return float(total)
