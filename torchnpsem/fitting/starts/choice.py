"""Whether the paper's model will do: can anything else predict its errors?

A linear model gains from lags on a nonlinear first-order system too. So the errors are those of the
nonlinear model, after a few iterations, with each step left out of its own prediction.
"""

from dataclasses import astuple, replace

import numpy as np
import torch

from torchnpsem.core.runtime import precise
from torchnpsem.data.series import Series
from torchnpsem.fitting.evidence import Regression, first_ridges, lag_groups
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.starts.sample import Sample, lagged
from torchnpsem.fitting.starts.tuning import (
    FARTHEST_ERROR,
    FEWEST_TESTED_ROWS,
    IMPERFECT_GAIN,
    IMPERFECT_SHARE,
    LEAST_MEMORY_GAIN,
    NEARLY_LINEAR,
    PILOT_ITERATIONS,
    PILOT_PARTICLES,
    RIDGE_ROUNDS,
    TEST_FOLDS,
)
from torchnpsem.fitting.step import em_step
from torchnpsem.inference.chain import filtered
from torchnpsem.smoothers.kalman.parallel import kalman_filter
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.terms import Terms


def piloted(parameters: Parameters, chain: Chain, pilot: Problem) -> Parameters:
    for _ in range(0 if parameters.dynamics.is_linear else PILOT_ITERATIONS):
        generator = pilot.generator(Stream.PILOT, chain.iteration + 1)
        parameters, chain, _ = em_step(parameters, chain, pilot, generator)
    return parameters


def leaves_memory(
    parameters: Parameters,
    series: Series,
    sample: Sample,
    terms: Terms,
    order: int,
    fitted_on: bool,
    generator: torch.Generator,
) -> bool:
    """`series` holds the steps of `sample`, and `order` is the longest memory to look for."""
    series = series.without(torch.from_numpy(np.isnan(sample.values)).to(series.starts.device))
    space = replace(parameters.bind(series, 1, leave_out=fitted_on), tails=None)
    linear = kalman_filter(parameters.linear_start(), series.in_float64())
    states, predicted = linear.means[..., 0], linear.predicted_means[..., 0]
    result = filtered(space, series, states.to(series.values), PILOT_PARTICLES, generator)
    lead, values = (
        float(precise(result.log_likelihood).nansum() - linear.log_likelihood),
        int(series.observed.sum()),
    )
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
    return np.sum(gains, 0).max() > max(LEAST_MEMORY_GAIN, allowed)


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
