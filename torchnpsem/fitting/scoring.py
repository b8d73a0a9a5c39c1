"""Scores on values that a model has not learned from.

Every choice between models goes by how well the filter predicts each next value, from the fold
that left it out. `Validation` scores a fit, as it goes, on data of the user's choosing.
"""

from dataclasses import dataclass, replace
from itertools import repeat

import torch
from torch import Tensor

from torchnpsem.data.encoding import Encoder
from torchnpsem.data.series import Series
from torchnpsem.fitting.problem import Problem, Stream
from torchnpsem.inference.chain import SCORED_STEPS, as_smoothed, filtered
from torchnpsem.inference.conditioning import Conditioning, settled
from torchnpsem.inference.filtering import filter_for
from torchnpsem.inference.measurement import aligned_to
from torchnpsem.inference.phases import placed_in_time
from torchnpsem.inference.smoothing import prepare, sample_posterior
from torchnpsem.runtime import host, precise
from torchnpsem.smoothers.banded import GaussianPath
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.enks import Foreseen
from torchnpsem.smoothers.filter_step import Filtered, in_order
from torchnpsem.ssm.noise import CovarianceForm
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace

# The Gaussian filter's steps, times the square of the history: a fraction of a second.
MOST_SCORED_WORK = 20_000_000


def score(parameters: Parameters, problem: Problem, guess: Tensor, memory: int) -> Tensor:
    """Return log p(y_t | earlier y) at the first steps, each by the fold of m that left it out.

    `problem` is laid out for the model, and `guess` is a path on it. Unscored steps are NaN.
    """
    series, width = problem.series, parameters.order * len(parameters.Q)
    empty = int(series.observed.any(1).byte().argmax())
    steps = empty + min(SCORED_STEPS, MOST_SCORED_WORK // width**2)
    bare, credit = problem.bare or series, torch.zeros(steps)
    if parameters.conditions and bare.drift is None:
        head = bare.head(steps)
        conditioning = Conditioning.of(parameters, head, guess[:steps], leave_out=True)
        series, credit = conditioning.series, conditioning.credit()
    space = parameters.bind(series, memory, leave_out=True)
    generator = problem.generator(Stream.SCORE)
    terms = filtered(space, series, guess, 0, generator, steps).log_likelihood
    terms = precise(terms) + credit[: len(terms)].to(precise(terms))
    return series.head(len(terms)).without_lead_in(terms)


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


def under_linear_start(space: StateSpace, parameters: Parameters, series: Series) -> StateSpace:
    linear = parameters.linear

    def step(cloud: Tensor, times: Tensor) -> Tensor:
        return linear.predict(cloud, series.covariates[times])

    return replace(space, transition=step, Q=linear.Q, R=linear.R, noise_scale=None)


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

    def score(
        self, parameters: Parameters, smoother: Smoother, generator: torch.Generator
    ) -> float:
        """Return the RMSE of the smoothed state, or without a truth of the next observation."""
        series = placed_in_time(parameters, self.series, self.origins)
        forms, encoder = parameters.forms._replace(R=self.R_form), parameters.encoder
        parameters = replace(parameters, forms=forms)
        conditioning = settled(parameters, series, generator)
        if parameters.decoder is not None and self.truth is None:
            runner = filter_for(parameters, VALIDATION_PARTICLES, generator.initial_seed())
            expected = in_order(runner, parameters.bind(series, 1), series).expected
            errors = (precise(series.values) - expected) * encoder.observations.spread
            return float(errors[series.observed.to(errors.device)].square().mean().sqrt())
        series = as_smoothed(parameters, series) if conditioning is None else conditioning.series
        space, path = prepare(parameters, series, generator)
        if self.truth is not None:
            sweeps = (VALIDATION_BURN_IN, VALIDATION_SWEEPS) if space.lagged is None else (1, 2)
            mean = sample_posterior(smoother, repeat(space), series, path, *sweeps, generator).mean
            if series.drift is not None and parameters.sees_state:
                mean = mean + precise(series.without_lead_in(series.drift))
            if parameters.decoder is not None:
                mean = aligned_to(self.series.without_lead_in(self.truth), mean)
            errors = parameters.untransformed(mean) - encoder.states.restore(
                self.series.without_lead_in(self.truth)
            )
            return float(errors.square().nanmean().sqrt())
        particles = VALIDATION_PARTICLES * parameters.needs_particles
        expected = precise(filtered(space, series, path, particles, generator).expected)
        head = series.head(len(expected))
        errors = (precise(head.values) - expected) * precise(head.observed)
        errors = errors * encoder.observations.spread
        if conditioning is not None:
            errors = torch.from_numpy(conditioning.errors(host(expected)))
        return float((errors.square().sum() / max(int(head.observed.sum()), 1)).sqrt())


def standard_truth(truth: Tensor | None, series: Series, encoder: Encoder) -> Tensor | None:
    if truth is None:
        return None
    return series.with_steps_between(encoder.states.standardize(truth).to(series.values))
