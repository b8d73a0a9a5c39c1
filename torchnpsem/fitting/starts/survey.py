"""What a series shows before any dynamics are fitted: its seasons, and its place in time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchnpsem.config import Config
from torchnpsem.data.clock import DAY, MONTH
from torchnpsem.data.encoding import Encoder
from torchnpsem.data.memory_options import in_steps
from torchnpsem.data.series import Series
from torchnpsem.errors import InputError
from torchnpsem.fitting.evidence import Regression, first_ridges
from torchnpsem.fitting.problem import Problem
from torchnpsem.fitting.starts.lines import asked_for, find_seasons
from torchnpsem.fitting.starts.sample import Sample
from torchnpsem.fitting.starts.tuning import (
    HINGES,
    MOST_COVARIATE_TERMS,
    MOST_SURVEYED_STEPS,
    STEPS_IN_A_DAY,
    SURVEYED_STRETCHES,
    YEARS_IN_STEPS,
)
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
        sequences = self.whole.sequences
        places = np.arange(len(sequences)) - np.searchsorted(sequences, sequences)
        positions = np.array([origin or 0.0 for origin in origins])[sequences] + places
        return replace(self, whole=replace(self.whole, positions=positions), origins=origins)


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
    whole = Sample(values, variances, np.zeros(0), sequences, driven.cpu().double().numpy(), steps)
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
            regression = Regression.of(rows[:, :-1], rows[:, -1])
            total += np.log(regression.left(regression.weights(first_ridges(design.shape[1]))))
        return total

    return min(local, terms, key=left)


def _covariate_terms(series: Series, config: Config, reach: int) -> Terms:
    count = series.covariates.shape[1] // (1 + config.covariate_lags)
    lags = sum(edge <= max(reach, 1 + config.covariate_lags) for edge in LAG_EDGES[1:])
    lags = min(lags, max(MOST_COVARIATE_TERMS // max(count, 1), 2)) if config.covariate_lags else 1
    knots = []
    for z in series.covariates[:, :count].cpu().double().numpy().T:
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
