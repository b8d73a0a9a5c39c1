"""The likelihood of data under a model: as a number, and as a loss.

The value is the sum of a filter's terms. See `inference/gradient.py` for the gradient.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchnpsem.api.given import Given
from torchnpsem.api.opening import Call, Opening
from torchnpsem.data.encoding import Data
from torchnpsem.data.inputs import attached
from torchnpsem.data.options import read_per_step
from torchnpsem.data.series import Series
from torchnpsem.errors import optional_count
from torchnpsem.inference import filtering
from torchnpsem.inference.gradient import (
    Density,
    by_filter,
    by_paths,
    has_a_gradient,
    smoothed_paths,
    training_density,
)
from torchnpsem.inference.smoothing import NEWTON_PATHS
from torchnpsem.model.conditioning import Conditioning, settled
from torchnpsem.model.model import Model
from torchnpsem.model.uncertainty import CERTAIN
from torchnpsem.runtime import (
    WORKING_COPIES,
    check_size,
    insulated,
    plain_settings,
    precise,
    threads_for,
)
from torchnpsem.sampling import borrowed_global_generator
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.ssm.baseline import laid_out_as
from torchnpsem.ssm.noise import forms_for
from torchnpsem.ssm.statespace import check_finite

# The sampling noise of a gradient is then small beside its change over a standard error.
GRADIENT_SWEEPS = 60


class Scoring(Opening):
    @insulated
    def log_likelihood(
        self,
        y: Any,
        covariates: Any = None,
        *,
        seed: int | None = None,
        particles: int | None = None,
        H: Any = None,
        R: Any = None,
        times: Any = None,
        **reading: Any,
    ) -> float:
        """Score data under the model.

        Args:
            y: as for `smooth`.
            covariates: as for `smooth`.
            seed: makes the result repeatable.
            particles: as for `filter`.
            H: as for `smooth`.
            R: as for `smooth`.
            times: as for `smooth`.
            reading: as for `smooth`.

        Returns:
            log p(y), the sum of the filter's terms. It is exact for a linear Gaussian model.
        """
        particles = optional_count("particles", particles, 2)
        check_size("particles", particles or 0, device=self.device)
        model, given, data, generator = self._open(Call(y, covariates, H, R, times, seed, reading))
        bound = model._on(data)
        return filtering.log_likelihood(*bound, particles, generator) + _units_of(
            *bound, given, data
        )

    def log_prob(
        self,
        y: Any,
        covariates: Any = None,
        *,
        seed: int | None = None,
        sweeps: int | None = None,
        H: Any = None,
        R: Any = None,
        times: Any = None,
        **reading: Any,
    ) -> Tensor:
        """Score data, with a gradient for whatever requires one: m, H, Q, R, covariates and y.

        Args:
            y: as for `smooth`; a batch is (B, T, p).
            covariates: as for `smooth`.
            seed: makes the result repeatable.
            sweeps: take the gradient from so many sweeps of the smoother. None takes it from a
                Gaussian filter, without noise, where that is as good as particles.
            H: as for `smooth`.
            R: as for `smooth`.
            times: as for `smooth`.
            reading: as for `smooth`.

        Returns:
            log p(y), a scalar: of a batch, the sum. With your own m and a given Q and R it needs
            no `fit`.
        """
        sweeps, wanted = optional_count("sweeps", sweeps), torch.is_grad_enabled()
        check_size("sweeps", sweeps or 0, WORKING_COPIES**2)
        with plain_settings(), torch.no_grad():
            call = Call(y, covariates, H, R, times, seed, reading)
            model, given, data, generator = self._open(call)
            bound = parameters, series = model._on(data)
            standard = filtering.log_likelihood(*bound, None, generator)
            value = standard + _units_of(*bound, given, data)
            plain = model._for_user(torch.tensor(value, dtype=torch.float64))
            if not wanted:
                return plain
            with torch.enable_grad():
                live = model._attached(bound, given, data, y, covariates, H, R)
                weights = [part for part in self.parameters() if part.requires_grad]
                if not (weights or has_a_gradient(*live)):
                    return plain
            with threads_for(len(series)):
                settling = settled(parameters, series, generator, drawn=True)
            with torch.enable_grad():
                live = live[0], _conditioned_as(live[1], settling)
            with threads_for(len(series), parameters.dynamics.expensive):
                series = parameters.observation.about_the_mode(parameters, settling.series)
                whole = model._quick_density(parameters, series, standard, sweeps, generator)
                if not whole:
                    if not model.linear_Q.numel():  # The chain begins on the linear start's path.
                        started = self._open(call._replace(y=given), started=True)[0]
                        parameters = started._on(data)[0]
                    whole = _by_chain(parameters, model.smoother, series, sweeps, generator)
            with torch.enable_grad(), borrowed_global_generator(generator):
                density = training_density(*live, whole)
                check_finite(density.isfinite())
                # DistributedDataParallel waits for a gradient of every weight, used or not.
                unused = sum(0 * part.flatten()[:1].sum().to(density) for part in weights)
                return model._for_user(density - density.detach() + unused + value)

    def _quick_density(
        self,
        model: Model,
        series: Series,
        likelihood: float,
        sweeps: int | None,
        generator: torch.Generator,
    ) -> Density | None:
        """Return that of a Gaussian filter or of passes; or None where the chain must serve."""
        # With a drift, the particles' likelihood is of other values than these.
        if sweeps is None and not (model.needs_particles and model.trend.drifts):
            rival = likelihood if model.needs_particles else -math.inf
            if density := by_filter(model, series, rival):
                return density
        certain = model.but(uncertainty=CERTAIN)
        found = self._passes(certain, series, sweeps or GRADIENT_SWEEPS, generator)
        return by_paths(torch.cat([one.samples for one in found])) if found else None

    def _attached(
        self,
        bound: tuple[Model, Series],
        given: Given,
        data: Data,
        y: Any,
        z: Any,
        H: Any,
        R: Any,
    ) -> tuple[Model, Series]:
        """Bind the model to the data once more, now on the graph of the user's tensors."""
        (parameters, series), encoder = bound, self.encoder
        options: dict[str, Any] = {
            name: attached(getattr(self.config, name), part) for name, part in self._given().items()
        }
        config = replace(self.config, **options)
        H = config.H if H is None else attached(read_per_step(H, "H"), H)
        R = config.R if R is None else attached(read_per_step(R, "R"), R)
        y, z = (
            part and replace(part, values=attached(part.values, source, given.at_steps))
            for part, source in ((given.y, y), (given.covariates, z))
        )
        read = replace(given, y=y, covariates=z).data(H, R)
        live = encoder.encode(replace(read, times=data.times), parameters.Q)
        live = laid_out_as(live, parameters.trend.baseline.terms, parameters.order, series)
        noise: dict[str, Any] = {
            name: form.estimate(getattr(parameters, name))
            for name, form in zip("QR", forms_for(config, encoder, live.known_R), strict=True)
            if form.template.requires_grad or (form.held is not None and form.held.requires_grad)
        }
        return parameters.but(**noise), live


def _conditioned_as(live: Series, given: Conditioning) -> Series:
    """Give a series on the user's graph the conditioning of its twin.

    Values keep their gradient.
    """
    if not given.passes or live.measured is None:
        return live
    moved, conditioned, measures = live.values, given.series, given.model.observation.measures
    if live.measured.requires_grad:
        pairs = zip(measures, precise(live.measured).T, precise(live.observed).T > 0, strict=True)
        plain = (
            own.transform(x.where(seen & (not own.counts), own.transform.anchor))
            for own, x, seen in pairs
        )
        moved = torch.stack([*plain], 1).to(moved)
    parts = {
        name: getattr(conditioned, name) for name in ("drift", "pace", "noise_factor", "slack")
    }
    return replace(live, values=conditioned.values + (moved - moved.detach()), **parts)


def _by_chain(
    model: Model, smoother: Smoother, series: Series, sweeps: int | None, generator: torch.Generator
) -> Density:
    if isinstance(smoother, GaussNewton):
        smoother = GaussNewton(NEWTON_PATHS, smoother.reroutes)
    sweeps = sweeps or (GRADIENT_SWEEPS if smoother.burn_in > 1 else 4)
    return by_paths(smoothed_paths(model, smoother, series, sweeps, generator))


def _units_of(model: Model, series: Series, given: Given, data: Data) -> float:
    """Return what turns the log-likelihood of standardised values into that of the user's."""
    spreads = precise(series.observed.sum(0)) @ model.encoder.observations.spread.log()
    return given.units.log_jacobian(data.y) - float(spreads)
