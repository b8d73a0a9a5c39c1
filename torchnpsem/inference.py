"""The questions that a fitted model answers: smoothing, forecasts, simulation and likelihood."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpsem.core.encoding import Data, is_per_step
from torchnpsem.core.errors import InputError, NotFittedError, check_count, optional_count
from torchnpsem.core.inputs import as_array, read_covariates
from torchnpsem.core.observer import read_H, read_per_step
from torchnpsem.core.posterior import Posterior, Simulation
from torchnpsem.core.runtime import make_generator, placed, precise, resolve_seed, threads_for
from torchnpsem.training import prediction, results, smoothing
from torchnpsem.training.admission import check_even_spacing
from torchnpsem.training.doubts import check_mixing
from torchnpsem.training.estimates import Estimates
from torchnpsem.training.problem import Stream

FORECAST_PARTICLES, LIKELIHOOD_PARTICLES = 4000, 1000
LONGEST_FORECAST = 100_000


class FittedModel(Estimates):
    """The half of `NPSEM` that uses the estimates. Everything here is in the user's units."""

    @property
    def is_fitted(self) -> bool:
        return bool(self.notes.get("fitted"))

    @property
    def Q(self) -> Tensor:
        """The covariance of the process noise, (d, d). Where it is local, its average."""
        self._check_fitted()
        return self._for_user(self.encoder.states.restore_covariance(self.standard_Q))

    @property
    def R(self) -> Tensor:
        """The covariance of the observation noise, (p, p). Under Student tails, its scale."""
        self._check_fitted()
        return self._for_user(self.encoder.observations.restore_covariance(self.standard_R))

    def forward(self, x: Any, covariates: Any = None) -> Tensor:
        """Return the one-step map m at states (n, d), differentiably.

        `covariates` are (n, c), taken as steady, or (n, 1 + covariate_lags, c), oldest first.
        """
        given = x if isinstance(x, Tensor) else torch.from_numpy(as_array(x, "x"))
        dtype = given.dtype if given.is_floating_point() else torch.float64
        states, history = self._rows(given, covariates)
        if self.dynamics.standardized:
            means = self.dynamics(*self._standardized(states, history))
            means = self.encoder.states.restore(means)
        else:
            wanted = self.dtype_for(self.dynamics, self.encoder.user_dtype)
            inputs = [states, history[:, -1]] if history.shape[-1] else [states]
            means = self.dynamics(*(placed(part, self.device, wanted) for part in inputs))
        return placed(means, self.device, dtype).reshape(given.shape)

    @torch.no_grad()
    def Q_at(self, x: Any, covariates: Any = None) -> Tensor:
        """Return the noise covariance (n, d, d) of the step from each state: Q, unless local."""
        states, history = self._rows(torch.from_numpy(as_array(x, "x")), covariates)
        if self.local_noise is None:
            return self.Q.expand(len(states), -1, -1)
        cloud, features = self._standardized(states, history)
        scales = self.local_noise(cloud.unsqueeze(1), features).to(self.Q)
        return self.Q * scales * scales.mT

    @torch.no_grad()
    def smooth(
        self,
        y: Any,
        covariates: Any = None,
        *,
        seed: int | None = None,
        sweeps: int | None = None,
        H: Any = None,
        R: Any = None,
    ) -> Any:
        """Return the `Posterior` of the hidden state; for a list of sequences, a list of them.

        `sweeps` fixes their number; otherwise they stop once the mean is steady. `H` and `R` give
        this data's own per-step values.
        """
        sweeps = optional_count("sweeps", sweeps)
        model, data, generator = self._open(y, covariates, H, R, seed)
        series = model.encoder.encode(data, model.standard_Q)
        stop_early, sweeps = sweeps is None, sweeps or smoothing.default_sweeps(model, len(series))
        burn_in = min(model.smoother.burn_in, max(sweeps // 3, 1))
        with threads_for(len(series), model.dynamics.expensive):
            space, path = smoothing.prepare(model, series, generator)
            summary = smoothing.sample_posterior(
                model.smoother, space, series, path, burn_in, sweeps, generator, stop_early
            )
        check_mixing(summary.replaced)
        found = results.posteriors(model, summary, data.y)
        return found if data.y.listed else found[0]

    @torch.no_grad()
    def forecast(
        self,
        y: Any,
        steps: int = 1,
        covariates: Any = None,
        *,
        future_covariates: Any = None,
        seed: int | None = None,
        H: Any = None,
        R: Any = None,
    ) -> Any:
        """Return the `Posterior` of the state over the `steps` that follow y.

        Covariates must reach that far: in `future_covariates`, or as further rows of `covariates`.
        """
        if check_count("steps", steps) > LONGEST_FORECAST:
            raise InputError(f"steps={steps} is above the limit of {LONGEST_FORECAST}. Use fewer.")
        if future_covariates is None and covariates is not None:
            covariates, future_covariates = _split_off_future(y, covariates, steps)
        model, data, generator = self._open(y, covariates, H, R, seed)
        model.encoder.check_covariates_given(future_covariates)
        count, future = len(data.y.lengths), None
        if future_covariates is not None:
            names, width = model.encoder.notes["covariate_names"], model.encoder.covariate_count
            future = read_covariates(future_covariates, [steps] * count, names, width).values
        found = []
        for position in range(count):
            ahead = None if future is None else future[position * steps :][:steps]
            found.append(model._forecast_one(data.sequence(position), steps, ahead, generator))
        return found if data.y.listed else found[0]

    @torch.no_grad()
    def simulate(
        self,
        steps: int,
        covariates: Any = None,
        *,
        seed: int | None = None,
        initial_state: Any = None,
        H: Any = None,
        R: Any = None,
    ) -> Simulation:
        """Draw new states and observations, by default onward from where the fitted data end."""
        self._check_fitted()
        shape = (check_count("steps", steps), len(self.encoder.observations))
        if R is None and is_per_step(self.R_option, shape[1]) and len(self.R_option) != steps:
            R = self.R.expand(steps, -1, -1)
        _, data, generator = self._open(np.zeros(shape), covariates, H, R, seed)
        series, state = self.encoder.encode(data, self.standard_Q), self.last_state
        if initial_state is not None:
            given = torch.from_numpy(as_array(initial_state, "initial_state")).flatten()
            if given.shape != state.shape or not given.isfinite().all():
                raise InputError(f"initial_state must be {len(state)} finite number(s).")
            state = self.encoder.states.standardize(given).to(state)
        space = self.bind(series, self.forms(series), memory=1)
        with threads_for(0):
            path = prediction.propagate(space, state.view(1, 1, -1), 0, steps, generator)[0]
        values = prediction.observe_with_noise(space, series, path, generator)
        return Simulation(
            self._for_user(self.encoder.states.restore(path)),
            self._for_user(self.encoder.decode_values(values, data)),
        )

    @torch.no_grad()
    def log_likelihood(
        self,
        y: Any,
        covariates: Any = None,
        *,
        seed: int | None = None,
        particles: int | None = None,
        H: Any = None,
        R: Any = None,
    ) -> float:
        """Return log p(y): exact for `LinearDynamics`, else a particle filter's estimate."""
        particles = optional_count("particles", particles, 2)
        model, data, generator = self._open(y, covariates, H, R, seed)
        series = model.encoder.encode(data, model.standard_Q)
        particles = particles or LIKELIHOOD_PARTICLES // (10 if model.dynamics.expensive else 1)
        with threads_for(len(series), model.dynamics.expensive):
            return prediction.log_likelihood(model, series, particles, generator)

    def _forecast_one(
        self, data: Data, steps: int, future: Tensor | None, generator: torch.Generator
    ) -> Posterior:
        length = data.y.lengths[0]
        series = self.encoder.encode(data.extended(steps, future), self.standard_Q)
        count = FORECAST_PARTICLES // (8 if self.dynamics.expensive else 1)
        count = min(count, max(smoothing.MOST_KEPT_VALUES // (steps * len(self.standard_Q)), 100))
        with threads_for(length, self.dynamics.expensive):
            space, path = smoothing.prepare(self, series, generator)
            cloud = prediction.filtered_cloud(space, series, path, length, count, generator)
            paths = prediction.propagate(space, cloud, length, length + steps, generator)
        summary = smoothing.Summary(precise(paths).mean(0), precise(paths).var(0), paths)
        unobserved = replace(
            data.y,
            values=data.y.values.new_full((steps, data.y.width), torch.nan),
            lengths=[steps],
            indexes=[results.following_index(data.y.indexes[0], length, steps)],
        )
        return results.posteriors(self, summary, unobserved)[0]

    def _open(
        self, y: Any, covariates: Any, H: Any, R: Any, seed: int | None
    ) -> tuple["FittedModel", Data, torch.Generator]:
        """Check a call's data. A model with nothing to estimate serves without a fit."""
        model, seed = self, resolve_seed(seed)
        fixed = isinstance(self.Q_option, Tensor) and isinstance(self.R_option, Tensor)
        if not self.is_fitted and fixed and not self.dynamics.learns:
            model = copy.deepcopy(self, {id(self.dynamics): self.dynamics})
            model._calibrate(y, covariates, seed)
        model._check_fitted()
        if H is not None and not (isinstance(self.H, Tensor) and not callable(H)):
            raise InputError("H= can only replace matrices by matrices. Set H in NPSEM(H=...).")
        R = self.R_option if R is None else read_per_step(R, "R")
        if R is not self.R_option and not is_per_step(R, len(model.encoder.observations)):
            raise InputError("R= in a call takes one value per step. Fix R with NPSEM(R=...).")
        data = model.encoder.read(y, covariates, self.H if H is None else read_H(H), R, fitted=True)
        check_even_spacing(data)
        return model, data, make_generator(self.device, seed, Stream.INFERENCE)

    def _calibrate(self, y: Any, covariates: Any, seed: int) -> None:
        """Learn the scales and the linear start from `y`, and nothing else."""
        raise NotImplementedError

    def _rows(self, x: Tensor, covariates: Any) -> tuple[Tensor, Tensor]:
        """Return states (n, d) and each one's history of covariates (n, 1 + lags, c)."""
        self._check_fitted()
        self.encoder.check_covariates_given(covariates)
        size, count, lags = len(self.standard_Q), self.encoder.covariate_count, self.encoder.lags
        if x.ndim == 0 or (x.shape[-1] != size and (size > 1 or x.ndim > 1)):
            raise InputError(f"x must have the shape (n, {size}), not {tuple(x.shape)}.")
        states = x.reshape(-1, size)
        if covariates is None:
            return states, states.new_empty(len(states), 1 + lags, 0)
        if not isinstance(covariates, Tensor):
            covariates = torch.from_numpy(as_array(covariates, "covariates"))
        shapes = [(len(states), count), (len(states), 1 + lags, count)]
        if covariates.shape not in [*shapes, (len(states) * count,)]:
            raise InputError(f"covariates must have the shape {shapes[0]} or {shapes[1]}.")
        return states, covariates.reshape(len(states), -1, count).expand(-1, 1 + lags, -1)

    def _standardized(self, states: Tensor, history: Tensor) -> tuple[Tensor, Tensor]:
        differences = (history[:, -1:] - history[:, :-1].flip(1)).flatten(1)
        features = self.encoder.features.standardize(torch.cat([history[:, -1], differences], 1))
        return self.encoder.states.standardize(states).to(self.standard_Q), features.to(
            self.standard_Q
        )

    def _for_user(self, values: Tensor) -> Tensor:
        return placed(values, self.device, self.encoder.user_dtype)

    def _check_fitted(self) -> None:
        if not self.is_fitted:
            raise NotFittedError("The model is not fitted yet. Call fit(y), or use NPSEM.load.")


def _split_off_future(y: Any, covariates: Any, steps: int) -> tuple[Any, Any]:
    listed = isinstance(y, list | tuple) and getattr(y[0], "ndim", 0) > 0
    pairs = list(zip(y, covariates, strict=False)) if listed else [(y, covariates)]
    if any(len(rows) != len(values) + steps for values, rows in pairs):
        raise InputError(
            f"A forecast needs the covariates of the {steps} future steps too. Pass them as "
            f"future_covariates=, or give covariates {steps} rows more than y."
        )
    parts = [getattr(rows, "iloc", rows) for _, rows in pairs]
    past, future = [part[:-steps] for part in parts], [part[-steps:] for part in parts]
    return (past, future) if listed else (past[0], future[0])
