"""What every call on new data begins with: checking them, and binding the model to them.

A model with nothing to estimate needs no fit. It then takes its units from these data.
"""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchnpsem.api.given import Given
from torchnpsem.api.training import Training
from torchnpsem.api.units import Units
from torchnpsem.config import is_fixed
from torchnpsem.data.encoding import Data
from torchnpsem.data.inputs import around_first_values
from torchnpsem.data.options import dtype_for
from torchnpsem.data.series import Series
from torchnpsem.dynamics.training import frozen
from torchnpsem.dynamics.written import WrittenDynamics
from torchnpsem.fitting.problem import Stream
from torchnpsem.model.model import Model
from torchnpsem.model.phases import placed_in_time, places_in_time
from torchnpsem.modules import evaluating
from torchnpsem.sampling import make_generator, resolve_seed

# A sequence that opens with a gap of so many steps is smoothed from so many steps earlier.
OPENING_GAP, OPENING_RUN_UP = 5, 200


class Call(NamedTuple):
    """The arguments that all methods on new data share."""

    y: Any
    covariates: Any
    H: Any
    R: Any
    times: Any
    seed: int | None
    reading: dict[str, Any]


class Opening(Training):
    def _open(
        self,
        call: Call,
        causal: bool = False,
        ahead: int = 0,
        started: bool = True,
    ) -> tuple[Self, Given, Data, torch.Generator]:
        """Check a call's data. A model with nothing to estimate serves without a fit.

        It then takes the first state's prior from y, or if `causal` from y's first values alone.
        The times reach `ahead` steps past each sequence. Unless `started`, it may lack the linear
        start, which only a first path needs.
        """
        self._follow_given()
        y, covariates, H, R, times, seed, reading = call
        model, given = self, self._read(y, covariates, times, reading, self.is_fitted)
        if not self.is_fitted:
            self.config = replace(self.config, **self._paired_noise(given))
        config, seed = self.config, resolve_seed(seed)
        if not self.is_fitted and (config.fixed_noise or self._decoder_sets_R()):
            with frozen(self.dynamics), frozen(self.own_decoder or nn.Module()):
                if not (self.estimator.learns or isinstance(config.decoder, str)):
                    seen = (
                        self._around_first_values(given)
                        if causal and config.decoder is None
                        else given
                    )
                    past = None if ahead else times
                    plain = config.first_order and config.direct and not config.has_columns
                    if not started and plain and isinstance(self.dynamics, WrittenDynamics):
                        model = self._unstarted(seen, past, seed)
                    else:
                        model = copy.deepcopy(self, {id(part): part for part in self._shared()})
                        model.fit(seen, iterations=0, seed=seed, progress=False, times=past)
        model._check_fitted()
        encoder = model.encoder
        data = model._data(given, encoder, *self._own_matrices(given, H, R), times, ahead)
        if data.covariates is not None:
            encoder.check_range(data.covariates.values)
        if model.seasons:
            data = replace(
                data, y=replace(data.y, indexes=[*map(encoder.in_own_zone, data.y.indexes)])
            )
        return model, given, data, make_generator(self.device, seed, Stream.INFERENCE)

    def _unstarted(self, given: Given, times: Any, seed: int) -> Self:
        """Return a twin that holds the units of these data, and the given Q and R."""
        data = self._data(given, None, self.config.H, self.config.R, times)
        blank = self._first_parameters(data, warm=False)
        self._problem(blank, data, None, seed)  # for its checks
        Q, R = (form.template.to(blank.Q) for form in blank.forms)
        twin = self.shallow_copy()
        twin.adopt(blank.but(Q=Q, R=R))
        return twin

    def _decoder_sets_R(self) -> bool:
        """Whether Q is given, and the user's decoder leaves no R to estimate."""
        config, decoder = self.config, self.own_decoder
        if decoder is None or not is_fixed(config.Q):
            return False
        like = dtype_for(decoder, torch.float64, self.device)
        with suppress(IndexError, RuntimeError, ValueError), evaluating(decoder):
            if isinstance(
                decoder(self.standard_Q.new_zeros(2, config.state_dim or 1).to(like)), Distribution
            ):
                return True
        return config.observation in ("poisson", "bernoulli")

    def _shared(self) -> list[Any]:
        """Return what is the user's, and so must not be copied."""
        return [self.dynamics, self.config.H_function, self.own_decoder, self._modules.get("given")]

    def _around_first_values(self, given: Given) -> Given:
        config = self.config
        data = given.data(config.H, config.R)
        R = config.R if data.known_R is None else data.known_R[0]
        assert isinstance(config.Q, Tensor) and isinstance(R, Tensor)
        # Through an H, Q is in other units than the values.
        parts = [R, config.Q] if config.direct else [R]
        noise = sum(part.diagonal() if part.ndim == 2 else part for part in parts)
        return replace(
            given, y=around_first_values(data.y, torch.as_tensor(noise).sqrt()), units=Units()
        )

    def _from_earlier(self, data: Data) -> tuple[Data, Model, Series, list[int] | None]:
        """Do as `_on`, but begin earlier where a sequence opens with a gap, and say by how much.

        The first state's prior is far wider than what learned dynamics keep to. Values soon
        overrule it, but across a gap it would shape the result.
        """
        steps = [
            min(OPENING_RUN_UP, len(part)) * bool(part[:OPENING_GAP].isnan().all(0).any())
            for part in data.y.values.split(data.y.lengths)
        ]
        learned = (
            self.estimator.learns and self.dynamics.standardized and not self.smoother.locality
        )
        if not (learned and any(steps)):
            return data, *self._on(data), None
        longer, own = data.with_run_ups(steps), self.encoder.encode(data, self.standard_Q)
        series = self.encoder.encode(longer, self.standard_Q)
        parameters = self.estimates(self.forms(series.known_R))
        origins, turns = places_in_time(parameters, own, self.encoder.origins(data.y))
        origins = [origin - added for origin, added in zip(origins, steps, strict=True)]
        return longer, parameters, parameters.laid_out(series, origins, turns), steps

    def _on(self, data: Data, origins: list[float | None] | None = None) -> tuple[Model, Series]:
        series = self.encoder.encode(data, self.standard_Q)
        parameters = self.estimates(self.forms(series.known_R))
        return parameters, placed_in_time(
            parameters, series, origins or self.encoder.origins(data.y)
        )
