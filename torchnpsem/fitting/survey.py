"""What a series shows before a model with lags is built: its seasons, and whether it needs one.

A linear model gains from lags on a nonlinear first-order system too. So the errors are those of the
nonlinear model, after a few iterations, with each step left out of its own prediction.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # It loads `signal` at first use, which spares every other command a quarter second.
import torch

from torchnpsem.config import Config
from torchnpsem.data.clock import DAY, MONTH
from torchnpsem.data.encoding import Encoder
from torchnpsem.data.options import in_steps
from torchnpsem.data.series import Series
from torchnpsem.dynamics.evidence import Regression, lag_groups
from torchnpsem.errors import InputError
from torchnpsem.fitting.column_start import MOST_SURVEYED_STEPS, SURVEYED_STRETCHES, first_measures
from torchnpsem.fitting.peaks import STEPS_IN_A_DAY, Sample, asked_for, find_seasons, lagged
from torchnpsem.fitting.problem import Problem, Stream
from torchnpsem.fitting.scoring import lead_over_kalman, under_linear_start
from torchnpsem.model.model import Model
from torchnpsem.runtime import host
from torchnpsem.smoothers.linear import linear_posterior
from torchnpsem.ssm.noise import FLOOR
from torchnpsem.ssm.rows import Filtered
from torchnpsem.ssm.tails import GAUSSIAN
from torchnpsem.ssm.terms import LAG_EDGES, Terms


@dataclass(frozen=True)
class Survey:
    whole: Sample
    terms: Terms
    periods: list[float]
    origins: list[float | None]  # None where a sequence must still be placed by its values
    drifting: tuple[float, ...] = ()  # see `Cycles`

    @cached_property
    def sample(self) -> Sample:
        """The steps whose place in time is known, as far as they are needed."""
        placed = np.array([origin is not None for origin in self.origins])[self.whole.sequences]
        sample = self.whole.rows(np.flatnonzero(placed))
        return sample.shortened(MOST_SURVEYED_STEPS, SURVEYED_STRETCHES)

    def with_origins(self, origins: list[float | None]) -> "Survey":
        positions = (
            np.array([origin or 0.0 for origin in origins])[self.whole.sequences] + self.whole.depth
        )
        return replace(self, whole=replace(self.whole, positions=positions), origins=origins)


# Without a time index: a year in days, weeks or hours, and a day at the usual logging steps.
YEARS_IN_STEPS = (365.25, 365.25 / 7, 8766.0)


def survey(
    problem: Problem, values: np.ndarray, variances: np.ndarray | None, encoder: Encoder
) -> Survey:
    """`values` (T, d) stand for the state, with NaN where nothing is known of it."""
    config, series, clock = problem.config, problem.series, encoder.clock
    sequences = series.starts.cumsum(0).cpu().numpy() - 1
    lengths, origins = np.bincount(sequences), list(problem.origins)
    if None in origins:
        richest = np.bincount(sequences, (~np.isnan(values)).sum(1)).argmax()
        origins = [0.0 if number == richest else None for number in range(len(lengths))]
    terms = _covariate_terms(series, config, int(min(len(series) // 20, lengths.max() // 2)))
    driven = terms.of_covariates(series.covariates[:, : len(terms.knots)], series.starts)
    steps = np.arange(len(sequences))
    whole = Sample(values, variances, np.zeros(0), sequences, host(driven), steps)
    found = Survey(whole, terms, [], []).with_origins(origins)
    if not config.seasons:
        return found.with_origins([origin or 0.0 for origin in origins])
    sample = found.sample
    if isinstance(config.seasons, str):
        year = [] if clock is None else [12 * MONTH / clock.seconds]
        cycles = find_seasons(sample, [*(year or YEARS_IN_STEPS), *STEPS_IN_A_DAY])
    else:
        periods = in_steps(config.seasons, clock)
        _check_long_enough(config.seasons, periods, float(np.ptp(sample.positions)) + 1)
        cycles = asked_for(periods, sample.span)
    # Sequences that are not placed in time share no trend.
    degree = 0 if None in origins else 2
    span = [float(sample.positions.min()), float(found.whole.positions.max())]
    terms = replace(terms, degree=degree, span=span, frequencies=cycles.frequencies)
    return replace(found, terms=terms, periods=cycles.periods, drifting=cycles.drifting)


def on_its_clock(terms: Terms, sample: Sample, encoder: Encoder) -> Terms:
    """Let the day and the week follow summer time, unless the values keep to the sun."""
    clock, zone = encoder.clock, encoder.zone
    if clock is None or zone is None or clock.kind != "seconds" or clock.step >= DAY:
        return terms
    local = replace(terms, clock=[*clock, zone], local=True)
    if not terms.frequencies or not np.ptp(clock.summer_time(sample.positions, zone)):
        return local

    def left(option: Terms) -> float:
        design, total = sample.design(option), 0.0
        for column, values in enumerate(sample.values.T):
            rows = sample.whitener(column, values)(np.c_[design, np.nan_to_num(values)])
            regression = Regression.of(rows)
            total += float(regression.left(regression.weights()).log())
        return total

    return min(local, terms, key=left)


# With many covariates, each gets fewer lags.
MOST_COVARIATE_TERMS = 80
# The quantiles at which a covariate's effect may bend, as light's does where it saturates.
HINGES = (0.3, 0.55, 0.8)


def _covariate_terms(series: Series, config: Config, reach: int) -> Terms:
    count = series.covariates.shape[1] // (1 + config.covariate_lags)
    lags = sum(edge <= max(reach, 1 + config.covariate_lags) for edge in LAG_EDGES[1:])
    lags = min(lags, max(MOST_COVARIATE_TERMS // max(count, 1), 2)) if config.covariate_lags else 1
    knots = []
    for z in host(series.covariates[:, :count]).T:
        inner = np.unique(np.quantile(z, HINGES))
        bends = len(series) >= 20 * count * (lags + len(HINGES))
        knots.append(inner[(z.min() < inner) & (inner < z.max()) & bends].tolist())
    return Terms(lags, knots)


def _check_long_enough(given: tuple[float | str, ...], periods: list[float], steps: float) -> None:
    for asked, period in zip(given, periods, strict=True):
        if period > 1.01 * steps:
            shown = f"{asked:g}" if isinstance(asked, float) else repr(asked)
            raise InputError(
                f"The series is too short for the season {shown}: its period is {period:.6g} "
                f"steps, and the data span {steps:.0f}. Leave that season out, or give more data."
            )


# First-order systems gain up to half of the first by chance. An imperfect map adds a share of
# its lead over the linear one, but no more than the last per value.
LEAST_LAG_GAIN, IMPERFECT_SHARE, IMPERFECT_GAIN = 4.0, 0.02, 0.01
# Past this lead a value over the linear model, peaks may be the map's own doing, and are screened.
NEARLY_LINEAR = 0.05


def needs_lags(
    model: Model,
    head: Problem,
    found: Survey,
    order: int,
    columns_gain: Callable[[], bool],
) -> bool:
    """`columns_gain` fits the columns' own models, which have only linear lags, and tries them."""
    sample, terms = found.whole.rows(np.arange(len(head.series))), found.terms
    series = head.series.without(torch.from_numpy(np.isnan(sample.values)).to(model.Q.device))
    space = replace(model.bind(series, 1, leave_out=True), tails=GAUSSIAN)
    linear = linear_posterior(model.linear_start(), series.in_float64())
    guess, generator = linear.mean.to(series.values), head.generator(Stream.PILOT)
    result = model.transition.glance(space, series, guess, 0, generator, len(series))
    lead, values = lead_over_kalman(result, linear, series), int(series.observed.sum())
    if terms.frequencies and lead < NEARLY_LINEAR * values:
        return True  # The peaks have already held their own against a linear model.
    better = result
    if lead <= 0:
        better = model.transition.glance(
            under_linear_start(model, series), series, guess, 0, generator, len(series)
        )
    last, covariates = host(better.mean), host(series.covariates)
    errors = sample.values - host(better.expected)
    gains = [
        _gains(sample, terms, order, last, covariates, column, errors[:, column])
        for column in range(errors.shape[1])
    ]
    # An imperfect map leaves a little to predict, the more so the more it has to bend.
    allowed = min(IMPERFECT_SHARE * lead, IMPERFECT_GAIN * values)
    shared = _gain_of_shared_noise(
        sample.values - host(result.expected), host(result.log_likelihood)
    )
    assert isinstance(result, Filtered)
    columns = zip(host(result.surprise).T, sample.values.T, strict=True)
    # At the floor of the variances, what varies is only rounding.
    varies = head.config.volatile and bool(
        (model.Q.diagonal() + model.R.diagonal()).min() > 10 * FLOOR
    )
    volatile = sum(_gain_of_volatility(*pair) for pair in columns) if varies else 0.0
    if max(np.sum(gains, 0).max(), shared, volatile) > max(LEAST_LAG_GAIN, allowed):
        return True
    if head.series.measured is None:
        return False
    if lead < NEARLY_LINEAR * values:
        return columns_gain()
    return any(m.low.piled or m.high.piled for m, _ in first_measures(model, head))


# In standard deviations. A few wild errors must not decide the test.
FARTHEST_ERROR = 4.0
# Fewer errors show nothing.
FEWEST_TESTED_ROWS, TEST_FOLDS = 24, 4
# In steps: the running mean that shows a volatility is this wide, and ends this early.
SCREENED_WIDTH, SCREENED_DELAY = 32.0, 4


def _gain_of_volatility(surprises: np.ndarray, values: np.ndarray) -> float:
    """Return what a slow running mean of the squared surprises gains over a constant."""
    squares = (surprises[~np.isnan(surprises + values)] ** 2).clip(max=FARTHEST_ERROR**2)
    if len(squares) < FEWEST_TESTED_ROWS or not squares.any():
        return 0.0
    squares, keep = squares / squares.mean(), np.exp(-1 / SCREENED_WIDTH)
    # An imperfect map errs for a few steps on end, so the last few do not count.
    recent = 1 + 0.8 * scipy.signal.lfilter(
        [0.0] * SCREENED_DELAY + [1 - keep], [1, -keep], squares - 1
    )
    return float((squares - squares / recent - np.log(recent)).sum() / 2)


def _gain_of_shared_noise(errors: np.ndarray, terms: np.ndarray) -> float:
    """Return what one full covariance of the errors (T, p) gains over the pilot's own densities.

    With lags Q is full, and that alone fills one column's gap from the others.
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
    depth = sample.depth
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
    return np.maximum(len(errors) * np.log(ratios) / 2, -LEAST_LAG_GAIN / size)


def _left_out(design: np.ndarray, target: np.ndarray, groups: np.ndarray) -> float:
    """Return the squared error over folds of time, each predicted from the others."""
    folds = np.arange(len(target)) * 4 * TEST_FOLDS // len(target) % TEST_FOLDS
    rows = np.c_[design, target]
    own = np.array([rows[folds == fold].T @ rows[folds == fold] for fold in range(TEST_FOLDS)])
    others = Regression.of_table(own.sum(0) - own, torch.tensor(len(rows) - np.bincount(folds)))
    total = Regression.of_table(own, 0).left(others.weights(others.ridges(groups, 1.0))).sum()
    return float(total)
