"""Scores on values that a model has not learned from.

Every choice between models goes by how well the filter predicts each next value, from the fold
that left it out. `Validation` scores a fit, as it goes, on data of the user's choosing.
"""

from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from torchnpsem.data.encoding import Encoder
from torchnpsem.data.series import Series
from torchnpsem.fitting.problem import Problem, Stream
from torchnpsem.inference.smoothing import sample_posterior
from torchnpsem.model.conditioning import settled
from torchnpsem.model.model import Model
from torchnpsem.model.phases import placed_in_time
from torchnpsem.runtime import precise
from torchnpsem.smoothers.banded import GaussianPath
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.chain import SCORED_STEPS
from torchnpsem.smoothers.localised import Foreseen
from torchnpsem.ssm.noise import CovarianceForm
from torchnpsem.ssm.rows import Filtered
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.tails import GAUSSIAN

# The Gaussian filter's steps, times the square of the history: a fraction of a second.
MOST_SCORED_WORK = 20_000_000


def score(model: Model, problem: Problem, guess: Tensor, memory: int) -> Tensor:
    """Return log p(y_t | earlier y) at the first steps, each by the fold of m that left it out.

    `problem` is laid out for the model, and `guess` is a path on it. Unscored steps are NaN.
    """
    series, width = problem.bare or problem.series, model.order * len(model.Q)
    empty = int(series.observed.any(1).byte().argmax())
    head = series.head(empty + min(SCORED_STEPS, MOST_SCORED_WORK // width**2))
    terms = left_out_terms(model, head, guess, memory, 0, problem.generator(Stream.SCORE))
    return head.head(len(terms)).without_lead_in(terms)


def left_out_terms(
    model: Model,
    series: Series,
    guess: Tensor,
    memory: int,
    particles: int,
    generator: torch.Generator,
    warm_up: int = 0,
) -> Tensor:
    given = model.condition(series, guess[: len(series)], leave_out=True)
    space = model.bind(given.series, memory, leave_out=True)
    found = model.transition.glance(
        space, given.series, guess, particles, generator, len(series), warm_up
    )
    terms = precise(found.log_likelihood)
    return terms + given.credit()[: len(terms)].to(terms)


# One step counts for no more, or a single spike would favour a model that is too wide elsewhere.
LARGEST_GAIN = 8.0


def gains(ours: Tensor, theirs: Tensor) -> Tensor:
    """Return one score less another, at the steps that both have."""
    count = min(len(ours), len(theirs))
    differences = ours[:count] - theirs[:count]
    return differences[~differences.isnan()].clamp(-LARGEST_GAIN, LARGEST_GAIN)


def beats(ours: Tensor, theirs: Tensor, allowance: float = 0.0) -> bool:
    """Whether the lead is above its standard error, after an `allowance` for each step."""
    lead = gains(ours, theirs) - allowance
    return bool(lead.sum() > (lead - lead.mean()).norm())


def lead_per_value(ours: Tensor, theirs: Tensor, series: Series) -> float:
    return float(gains(ours, theirs).mean()) * len(series) / max(int(series.observed.sum()), 1)


def under_linear_start(model: Model, series: Series) -> StateSpace:
    return model.linear_part().but(tails=GAUSSIAN).bind(replace(series, pace=None, spans=None), 1)


def lead_over_kalman(found: Filtered | Foreseen, linear: GaussianPath, series: Series) -> float:
    """Return a filter's lead over the linear start's, on the whole of a series."""
    terms, counts = precise(found.log_likelihood), precise(series.observed.sum(1))
    scored = (counts * ~terms.isnan()).sum()
    return float((terms.nansum() * counts.sum() / scored - linear.log_likelihood()).nan_to_num(0.0))


# A validation costs as much as a dozen sweeps, so it is rare and rough.
VALIDATE_EVERY, VALIDATION_BURN_IN, VALIDATION_SWEEPS, VALIDATION_PARTICLES = 5, 3, 8, 64


@dataclass(frozen=True)
class Validation:
    series: Series
    truth: Tensor | None
    R_form: CovarianceForm
    origins: list[float | None]

    def score(self, model: Model, smoother: Smoother, generator: torch.Generator) -> float:
        """Return the RMSE of the smoothed state, or without a truth of the next observation."""
        model = model.but(R_form=self.R_form)
        given = settled(model, placed_in_time(model, self.series, self.origins), generator)
        series = model.observation.about_the_mode(model, given.series)
        space, path = model.prepare(series, generator)
        if self.truth is None:
            particles = VALIDATION_PARTICLES * model.needs_particles
            expected = model.transition.glance(space, series, path, particles, generator).expected
            squares = given.errors(expected) ** 2
            return float(np.sqrt(np.nansum(squares) / max(np.isfinite(squares).sum(), 1)))
        sweeps = (1, 2) if space.transition.is_slow else (VALIDATION_BURN_IN, VALIDATION_SWEEPS)
        mean = sample_posterior(smoother, repeat(space), series, path, *sweeps, generator).mean
        drift = None if series.drift is None else precise(series.without_lead_in(series.drift))
        return float(state_error(model, mean, drift, self.series.without_lead_in(self.truth)))


def state_error(
    model: Model, path: Tensor, drift: Tensor | None, truth: Tensor, series: Series | None = None
) -> Tensor:
    """Return the RMSE of a path of x in the user's units; of a `series`, on the user's rows."""
    observation = model.observation
    misses = observation.states(
        observation.comparable(truth, path), drift
    ) - model.encoder.states.restore(truth)
    return (misses if series is None else series.without_lead_in(misses)).square().nanmean().sqrt()


def standard_truth(truth: Tensor | None, series: Series, encoder: Encoder) -> Tensor | None:
    if truth is None:
        return None
    return series.with_steps_between(encoder.states.standardize(truth).to(series.values))
