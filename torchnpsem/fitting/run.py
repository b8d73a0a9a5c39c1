"""A fit under way, as callbacks see it."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.inference.chain import filtered, one_step_errors
from torchnpsem.inference.dressing import Dressing
from torchnpsem.inference.drifting import in_units
from torchnpsem.inference.tuning import GLANCE_PARTICLES, WATCHED_STEPS, WATCHED_WARM_UP
from torchnpsem.results.history import History
from torchnpsem.smoothers.newton.smoother import GaussNewton, sample_size
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.sites import credit as site_credit


@dataclass(eq=False, repr=False)
class Run:
    """Callbacks may read it. The loop keeps it up to date."""

    model: Any  # whatever holds the parameters for the user; the fit never looks inside
    problem: Problem
    iterations: int | None  # how many were asked for
    parameters: Parameters
    state: Chain
    history: History
    known_noise: dict[str, float] = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict)  # what else a checkpoint must hold
    options: dict[str, Any] = field(default_factory=dict)  # those of `fit` that shape the run
    expected: int | None = None  # the iterations that the epochs asked for will take
    writer: Any = None  # TensorBoard's, where this process has one

    @property
    def earlier(self) -> int:
        """The iterations of the fits that a warm start goes on from."""
        return self.kept.get("earlier", 0)

    def paths(self) -> Tensor:
        """Return the reference paths of the last iterations, (P, T, d), in the user's units."""
        series = self.problem.series
        if self.state.drift is not None:
            series = replace(series, drift=self.state.drift)
        return series.without_lead_in(in_units(self.parameters, series, self.state.pool), 1)

    def log_likelihood(self) -> float:
        """Estimate the log-likelihood per observed value, each left out of the dynamics' fit."""
        parameters, problem, state = self.parameters, self.problem, self.state
        # The same random numbers every time make the curve smooth.
        generator, series, credit = problem.generator(Stream.MONITOR), problem.series, None
        if parameters.dresses and series.drift is None:
            head, path = series.stretch(slice(WATCHED_STEPS)), state.following[:WATCHED_STEPS]
            dressing = Dressing.of(parameters, head, path, leave_out=True)
            series, credit = dressing.series, dressing.credit()
        seen = series.observed
        if parameters.decoder is not None and series.measured is not None:
            seen = ~series.measured.isnan() & seen.any(1, keepdim=True)
            early = replace(problem, series=series.stretch(slice(WATCHED_STEPS)))
            series = early.dressed(parameters, state.head(WATCHED_STEPS)).series
            credit = site_credit(parameters.emission, series, state.following[:WATCHED_STEPS])
        space = parameters.bind(series, state.memory, leave_out=True)
        particles = GLANCE_PARTICLES * parameters.needs_particles
        extent = WATCHED_STEPS, WATCHED_WARM_UP
        found = filtered(space, series, state.following, particles, generator, *extent)
        terms = precise(found.log_likelihood)
        terms = terms if credit is None else terms + credit[: len(terms)].to(terms)
        total, counts = (
            terms.nansum(),
            precise(~terms.isnan()) @ precise(seen[: len(terms)]),
        )
        units = counts @ parameters.encoder.observations.spread.log()
        return float((total - units) / counts.sum().clamp_min(1))

    def gaussian_sample_size(self) -> float | None:
        """Under `GaussNewton`, return the share that its draws are worth, were they weighed."""
        if not isinstance(self.problem.smoother, GaussNewton) or self.parameters.shares:
            return None
        series = self.problem.dressed(self.parameters, self.state).series
        head = replace(series, weights=self.state.weights).stretch(slice(WATCHED_STEPS))
        space = self.parameters.bind(head, self.state.memory, leave_out=True)
        if space.is_linear:
            return 1.0
        return sample_size(
            space, head, self.state.following[: len(head)], self.problem.generator(Stream.MONITOR)
        )

    def true_noise_levels(self) -> dict[str, float]:
        """Return the mean variance of Q and of R, as far as they are known.

        `known_noise` comes first. Otherwise the true states show R, and under a known m Q too.
        """
        parameters, series, truth = self.parameters, self.problem.series, self.problem.truth
        levels = {}
        if truth is not None and parameters.decoder is None:
            space = parameters.bind(series, 1)
            residuals = space.residuals(series, truth[None])[0].where(series.observed, torch.nan)
            levels["R"] = precise(residuals) * parameters.encoder.observations.spread
            if not parameters.dynamics.learns and not truth.isnan().any():
                pace = 1.0 if series.pace is None else series.pace
                errors = (one_step_errors(space, truth) / pace)[~series.unpaired]
                levels["Q"] = precise(errors) * parameters.encoder.states.spread
        found = {name: float(errors.square().nanmean()) for name, errors in levels.items()}
        return found | self.known_noise
