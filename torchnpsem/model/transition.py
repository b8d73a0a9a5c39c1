"""The transition at order 1, which is the paper's: x_t = m(x_{t-1}, z_t) + shock.

`lags.py`, `factors.py` and `field.py` hold the other values. A transition says how it is fitted,
smoothed and filtered, so that nothing else need know which it is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.config import Config
from torchnpsem.data.encoding import Encoder
from torchnpsem.data.options import dtype_for
from torchnpsem.data.series import Series
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.base import LinearDynamics, ResidualDynamics
from torchnpsem.model.noise import ProcessNoise
from torchnpsem.model.sampled import Recipe, Sampled, catalog_of
from torchnpsem.model.trend import Trend
from torchnpsem.model.uncertainty import CERTAIN, Uncertainty, drawn_uncertainty
from torchnpsem.modules import evaluating
from torchnpsem.runtime import host, placed, precise, repeats
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.chain import (
    EXPENSIVE_SCORED_STEPS,
    SCORED_STEPS,
    SCORING_WARM_UP,
    refined,
)
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.smoothers.filter_runs import in_windows
from torchnpsem.smoothers.filter_step import Filter
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.smoothers.gaussian_filter import GaussianFilter
from torchnpsem.smoothers.linear import mixing_time_of, smooth_linearly, without_spikes
from torchnpsem.smoothers.localised import Foreseen
from torchnpsem.smoothers.particle_filter import ParticleFilter
from torchnpsem.ssm.baseline import Baseline
from torchnpsem.ssm.column import Column
from torchnpsem.ssm.dynamics import Catalog, Estimator
from torchnpsem.ssm.rows import Filtered
from torchnpsem.ssm.statespace import CONSTANT, GLOBAL, Locality, StateSpace
from torchnpsem.ssm.transition import BoundMap, LinearModel

if TYPE_CHECKING:
    from torchnpsem.model.model import Model

# From each iteration on, the gap between refits. One costs four sweeps, and m soon moves slowly.
REFIT_GAPS = ((1, 1), (8, 2), (32, 4), (64, 8))
# The error is then within 0.3% of an endless cloud's, or 1% with those that a costly m can afford.
FILTER_PARTICLES, COSTLY_FILTER_PARTICLES = 384, 128
# The most that a program of a GPU holds.
DEVICE_PARTICLES = 256
# A hundred paths then lie beyond each bound of the 95% band, likewise.
FORECAST_PATHS, EXPENSIVE_FORECAST_PATHS = 4000, 500
# A polynomial that only just helps on the data fitted does harm at their edges.
ANCHORED_PENALTY = 12.0


@dataclass(frozen=True, eq=False)
class Transition:
    dynamics: Estimator  # m
    linear: LinearModel  # the start, which also gives new data their first path
    last_state: Tensor  # (order d,): where simulations begin
    errors: tuple[Tensor, ...] = ()  # one draw of those of the linear weights, then the baseline's

    phase: ClassVar[str] = "refit"
    refuses: ClassVar[frozenset[str]] = frozenset()  # the options that are no use advising
    batch_order: ClassVar[tuple[str, ...]] = ("observation", "noise", "transition")
    is_wide: ClassVar[bool] = False  # whether the state is too large to regress on, or to draw
    newton_sweeps: ClassVar[int] = 16  # in a smoothing by Gaussians: one for each draw of the fit

    @property
    def order(self) -> int:
        return 1

    @property
    def lead(self) -> int:
        """The unobserved steps that give each sequence a history."""
        return 0

    @property
    def locality(self) -> Locality:
        return GLOBAL

    @property
    def strength(self) -> float:
        """The share of m's nonlinear part that is kept."""
        return 0.0 if self.dynamics.is_linear else getattr(self.dynamics, "strength", 1.0)

    @property
    def varies(self) -> bool:
        """Whether it scales Q by the state."""
        return False

    @property
    def lags(self) -> Tensor:
        """The slopes of the linear part."""
        return self.linear.coefficients[:, : len(self.linear.Q)]

    @property
    def linear_noise(self) -> tuple[Tensor, Tensor]:
        """Q and R under the linear part alone."""
        return self.linear.Q, self.linear.R

    def in_words(self) -> list[str]:
        return []

    def predictor(self, model: Model, series: Series, path: Tensor) -> Tensor:
        """Return what a picture draws each state of a path (T, d) against: the one before."""
        return path.roll(1, 0)

    def column_figures(self, Q: Tensor) -> dict[str, Tensor]:
        """Return any figures (d,) by which a summary should list the columns."""
        return {}

    # Binding

    def laid_out(
        self, series: Series, baseline: Baseline, origins: list[float], turns: Tensor | None = None
    ) -> Series:
        """Give a series whatever m needs beside its values. See `ssm/baseline.py`."""
        return series

    def bind(self, model: Model, series: Series, leave_out: bool) -> BoundMap:
        shift = self.errors[0] if self.errors else None
        return BoundMap(*self._bound(model, series, leave_out), shift, series.spans)

    def _bound(
        self, model: Model, series: Series, leave_out: bool
    ) -> tuple[Estimator, Tensor, Encoder, bool, bool]:
        covariates = series.covariates if self.dynamics.standardized else series.raw_covariates
        return self.dynamics, covariates, model.encoder, leave_out, not self.strength

    def one_step(self, model: Model, rows: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """Return means in the user's units and factors on Q's deviations, with no season or trend.

        `rows` (n, order, d) and `covariates` (n, L, c) are in the user's units, oldest first.
        Before the oldest, covariates are steady.
        """
        dynamics, encoder, like, states = self.dynamics.given, model.encoder, model.Q, rows[:, -1]
        now, past = covariates[:, -1], last_steps(covariates, 1 + encoder.lags)[:, :-1]
        differences = (now.unsqueeze(1) - past.flip(1)).flatten(1)
        features = encoder.features.standardize(torch.cat([now, differences], 1)).to(like)
        cloud, local = model.observation.modelled(states).to(like), model.noise.local
        scales = (
            local(cloud.unsqueeze(1), features)[:, 0] if local.varies else torch.ones_like(cloud)
        )
        if dynamics.standardized:
            return model.observation.restored(dynamics(cloud, features)), scales
        dtype, inputs = dtype_for(dynamics, encoder.user_dtype, like.device), (states, now)
        with evaluating(dynamics):
            return dynamics(*(placed(x, like.device, dtype) for x in inputs if x.shape[1])), scales

    # Smoothing and filtering

    @property
    def needs_particles(self) -> bool:
        """Unless the whole model is linear and Gaussian."""
        return True

    @property
    def is_costly(self) -> bool:
        """Whether a short series is worth a second thread."""
        return self.dynamics.expensive

    @property
    def forecast_paths(self) -> int:
        return EXPENSIVE_FORECAST_PATHS if self.dynamics.expensive else FORECAST_PATHS

    def smoother(self, asked: Smoother | None = None) -> Smoother:
        return asked or (CPFBS() if self.needs_particles else GaussNewton())

    def filter(self, model: Model, particles: int | None, seed: int, bands: bool) -> Filter:
        """Particles, unless a Gaussian is as good.

        With `bands` it carries the fit's uncertainty.
        """
        if not (particles or model.needs_particles):
            return self._gaussian_filter(model.uncertainty if bands else CERTAIN)
        costly = self.dynamics.expensive or self.dynamics.averages
        usual = COSTLY_FILTER_PARTICLES if costly else FILTER_PARTICLES
        return ParticleFilter(
            particles or (usual if model.Q.is_cpu else min(usual, DEVICE_PARTICLES)), seed
        )

    def _gaussian_filter(self, uncertainty: Uncertainty) -> Filter:
        return GaussianFilter()

    def glance(
        self,
        space: StateSpace,
        series: Series,
        guess: Tensor,
        particles: int,
        generator: torch.Generator,
        steps: int = SCORED_STEPS,
        warm_up: int = 0,
    ) -> Filtered | Foreseen:
        """Filter the first steps in windows, enough to score a model.

        No particles is a Gaussian.
        """
        head = series.stretch(
            slice(min(EXPENSIVE_SCORED_STEPS, steps) if space.expensive else steps)
        )
        return self._in_windows(
            space,
            replace(head, weights=None),
            guess,
            particles,
            generator,
            warm_up or self._warm_up(space),
        )

    def _in_windows(
        self,
        space: StateSpace,
        series: Series,
        guess: Tensor,
        particles: int,
        generator: torch.Generator,
        warm_up: int,
    ) -> Filtered | Foreseen:
        runner = (
            ParticleFilter(particles, generator.initial_seed())
            if particles
            else self._gaussian_filter(CERTAIN)
        )
        return in_windows(runner, space, series, guess, 1 + repeats(warm_up - 1))

    def _warm_up(self, space: StateSpace) -> int:
        return max(2 * space.memory, SCORING_WARM_UP)

    def mixing_time(self, model: Model, series: Series) -> int:
        """Return the memory of the linear start's map under the current Q and R."""
        Q, R = precise(model.Q), precise(model.observation.shown_noise[0])
        head = model.observation.sensor.tangent(series.head(SCORED_STEPS), len(Q))
        return mixing_time_of(replace(model.linear_start(), Q=Q, R=R), head)

    def linear_path(self, model: Model, series: Series, generator: torch.Generator) -> Tensor:
        """Sample the linear start's smoother, but under the current R. H must be linear.

        The linear start may have R near zero. Its paths then sit on the observations, where they
        outweigh every bootstrap particle and are never replaced.
        """
        linear = model.linear_start()
        shortfall = (precise(model.Q) - linear.Q).diagonal().clamp_min(0).diag()
        linear = replace(
            linear, Q=linear.Q + shortfall, R=precise(model.observation.shown_noise[0])
        )
        return smooth_linearly(linear, series, 1, generator)[1][0]

    def prepare(
        self, model: Model, series: Series, generator: torch.Generator
    ) -> tuple[StateSpace, Tensor]:
        """Bind the model to new data, and find a path for a chain or a filter to start on."""
        path = self.linear_path(model, self._cleaned(model, series), generator)
        space = model.bind(series, self.mixing_time(model, series))
        return space, refined(
            space, series, path, generator
        ) if model.observation.hides_state else path

    def _cleaned(self, model: Model, series: Series) -> Series:
        """Return the series as the linear start can take it: H made linear, and spikes hidden."""
        seen = model.observation.sensor.tangent(series, len(model.Q))
        for _ in range(model.observation.shown_tails.spike_rounds):
            seen = without_spikes(model.linear_start(), seen)
        return seen

    def stand_ins(self, model: Model, columns: list[Column]) -> list[Column]:
        """Return columns that show the state, with the best linear lags at hand."""
        return columns

    def needs_tangent(self, trend: Trend) -> bool:
        """Whether such columns' linear lags are too poor a stand-in for m."""
        return bool(self.strength)

    # Learning

    def recipe(self, config: Config) -> Recipe:
        """The paper's order: R and Q under the m that drew the paths, then m."""
        order = "observation", "noise", "transition", "trend"
        return Recipe(order, noise_first=True, accelerated=config.start_iterations is None)

    def trusted(self, series: Series) -> Tensor:
        """Return the steps (T,) that m and Q learn from."""
        return ~series.starts

    def m_step(self, model: Model, sampled: Sampled) -> Self:
        dynamics, learned, sampled = self.dynamics, self, sampled.remembered
        ours = isinstance(dynamics, ResidualDynamics) and not (
            dynamics.own_code or getattr(dynamics, "optimizer", None)
        )
        every = max(gap for first, gap in REFIT_GAPS if sampled.iteration >= first)
        due = not (sampled.settles and ours) or sampled.iteration % every == 0
        if due and dynamics.learns and sampled.config.catalog == "smoothed":
            series, paths = sampled.series, self.taught_paths(sampled.sweep.paths)
            catalog = catalog_of(
                series, paths, sampled.generator, sampled.iteration, sampled.memory
            )
            catalog = replace(catalog, usable=self.trusted(series), unseen=sampled.unseen)
            learned = self.refitted(model, catalog, series)
        sampled.scalars.update(learned.dynamics.diagnostics())
        return learned

    def taught_paths(self, paths: Tensor) -> Tensor:
        return paths

    def baseline_refitted(self, model: Model, sampled: Sampled) -> Baseline:
        """Return the trend's baseline, with whatever its columns could not see alone."""
        return model.trend.baseline

    def restarted(self, linear: Tensor, generator: torch.Generator) -> Self:
        """Begin m afresh from linear coefficients (d, d + c + 1)."""
        dynamics = self.dynamics.fork()
        dynamics.reset(linear, generator)
        return replace(self, dynamics=dynamics)

    def refitted(self, model: Model, catalog: Catalog, series: Series) -> Self:
        dynamics = self.dynamics.fork()
        dynamics.refit(self._examples(model, replace(catalog, order=self.order), series))
        return replace(self, dynamics=dynamics)

    def _examples(self, model: Model, catalog: Catalog, series: Series) -> Catalog:
        """Return the catalog as the dynamics take it."""
        if self.dynamics.standardized:
            return catalog
        device = model.Q.device
        dtype = dtype_for(self.dynamics, model.encoder.user_dtype, device)
        paths = placed(model.encoder.states.restore(catalog.paths), device, dtype)
        return replace(
            catalog, paths=paths, covariates=placed(series.raw_covariates, device, dtype)
        )

    def finished(self, model: Model, catalog: Catalog, series: Series) -> Self:
        """Learn once more, from the paths of the last iterations together."""
        return self.refitted(model, replace(catalog, usable=self.trusted(series)), series)

    def reopened(self, model: Model, catalog: Catalog, series: Series) -> Self:
        """Begin a warm start. The last fit may have cut back what these data support."""
        own = self.dynamics
        if not (isinstance(own, ResidualDynamics) and own.strength < 1):
            return self
        whole = replace(self, dynamics=own.weakened(1.0, self.linear.coefficients))
        return whole.refitted(model, catalog, series)

    def noise_after_runs(self, model: Model, series: Series, paths: Tensor) -> ProcessNoise:
        """Return the noise once m has been trained on long runs.

        Here it is an average, and stays.
        """
        return model.noise

    def can_be_weakened(self, held: bool = False) -> bool:
        """`held` says that m has learned from a fixed catalog, which the user meant it to."""
        return (
            not held and self.dynamics.users_module is None and hasattr(self.dynamics, "weakened")
        )

    @property
    def penalty(self) -> float:
        """The log-likelihood that the whole nonlinear part must gain, to be kept."""
        return ANCHORED_PENALTY * isinstance(self.dynamics, AnchoredLLR)

    def weakened(self, model: Model, strength: float, varies: bool) -> Model:
        """Return the model between its linear part (0) and its present (1)."""
        whole: Any = self.dynamics
        model = model.but(dynamics=whole.weakened(strength, self.linear.coefficients))
        noise = model.noise.towards(self.linear.Q, 1 - strength)
        # The linear start saw only the tangent of a function H, so its noise is then no guide.
        if noise is model.noise or not model.observation.sensor.is_linear:
            return model
        return model.but(
            noise=noise, observation=model.observation.towards(self.linear.R, 1 - strength)
        )

    def linear_part(self, model: Model) -> Model:
        dynamics = LinearDynamics()
        dynamics.coefficients = self.linear.coefficients
        return model.but(dynamics=dynamics, Q=self.linear.Q, R=self.linear.R, local=CONSTANT)

    def uncertainty(
        self, model: Model, series: Series, path: Tensor, generator: torch.Generator
    ) -> Uncertainty:
        return drawn_uncertainty(model, series, path, generator)

    def regression(self, model: Model, series: Series, path: Tensor) -> tuple[Array, Array, Array]:
        """Return the linear weights' Gram matrix, their ridges, and the variances those are for."""
        inputs = pad(torch.cat([path.roll(1, 0), series.covariates], 1), (0, 1), value=1.0)
        inputs, variances = precise(inputs[series.scored]), host(model.Q.diagonal())
        return host(inputs.T @ inputs), np.outer(variances, np.ones(inputs.shape[1])), variances


def last_steps(covariates: Tensor, count: int) -> Tensor:
    """Cut histories (n, L, c) to `count` steps, or lengthen them by their oldest."""
    steps = torch.arange(covariates.shape[1] - count, covariates.shape[1]).clamp_min(0)
    return covariates[:, steps.to(covariates.device)]
