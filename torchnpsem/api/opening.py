"""What every call on new data begins with: checking them, and binding the model to them.

A model with nothing to estimate needs no fit. It then takes its units from these data.
"""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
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
from torchnpsem.inference.passes import CloudPass, run_passes
from torchnpsem.io.containers import as_array, as_pandas
from torchnpsem.io.options import NONE
from torchnpsem.model.model import Model
from torchnpsem.model.phases import placed_in_time, places_in_time
from torchnpsem.modules import evaluating
from torchnpsem.runtime import host, insulated, placed, threads_for
from torchnpsem.sampling import make_generator, resolve_seed
from torchnpsem.smoothers.cpfbs import CPFBS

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
        started: bool = False,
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
        if self._serves_unfitted():
            seen = self._around_first_values(given) if causal and config.decoder is None else given
            past = None if ahead else times
            plain = config.first_order and config.decoder is None and not config.has_columns
            with frozen(self.dynamics), frozen(self.own_decoder or nn.Module()):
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

    def _serves_unfitted(self) -> bool:
        """Whether it has had no fit, and has nothing to estimate."""
        if self.is_fitted or not (self.config.fixed_noise or self._decoder_sets_R()):
            return False
        with frozen(self.dynamics), frozen(self.own_decoder or nn.Module()):
            return not (self.estimator.learns or isinstance(self.config.decoder, str))

    @insulated
    def _about_values(self, row: Any, covariates: Any = None) -> Self:
        """Return the twin that `filter` would make for data that begin with this step."""
        y, z = _repeated(row), None if covariates is None else _repeated(covariates)
        y = (
            y.fillna(y.iloc[0].mean())
            if isinstance(y, pd.DataFrame)
            else np.where(np.isnan(y), np.nanmean(y), y)
        )
        twin = self._open(
            Call(y, z, None, None, None, 0, {"time": NONE, "missing": NONE}), causal=True
        )[0]
        twin.encoder.covariate_range = twin.source = None
        return twin

    def _about_state(self, given: np.ndarray, runs: int, covariates: Any) -> Self:
        """Do so for data that would show the last of some states."""
        config = self.config
        size = self._stated_size() or (
            1 if given.shape in ((), (runs,)) and runs > 1 else np.atleast_1d(given).shape[-1]
        )
        state = torch.tensor(given, dtype=torch.float64).flatten()[-size:]
        if isinstance(config.H, Tensor):
            state = config.H.reshape(-1, *config.H.shape[-2:])[0, :, -len(state) :] @ state
        elif seeing := config.H_function or self.own_decoder:
            found = seeing(
                placed(state[None], self.device, dtype_for(seeing, torch.float64, self.device))
            )
            state = (found.sample() if isinstance(found, Distribution) else found)[0]
        first = (
            None if covariates is None else getattr(as_pandas(covariates), "iloc", covariates)[0]
        )
        return self._about_values(
            host(state).astype(np.result_type(given.dtype, np.float32)), first
        )

    def _stated_size(self) -> int | None:
        """Return that of the state, where an option tells it."""
        config = self.config
        shaped = [x for x in (config.H, config.Q) if isinstance(x, Tensor) and x.ndim]
        return config.state_dim or (shaped[0].shape[-1] if shaped else None)

    def _accepted_size(self) -> int | None:
        """Return the fewest components on which m runs."""
        like = torch.ones(
            (), device=self.device, dtype=dtype_for(self.dynamics, torch.float64, self.device)
        )
        for size in range(1, MOST_TRIED_COMPONENTS):
            with (
                suppress(Exception),
                evaluating(self.dynamics),
            ):  # The user's code can raise anything.
                if self.dynamics(like.repeat(2, size)).shape == (2, size):
                    return size
        return None

    def _unstarted(self, given: Given, times: Any, seed: int) -> Self:
        """Return a twin that holds the units of these data, and the given Q and R."""
        data = self._data(given, None, self.config.H, self.config.R, times)
        blank = self._first_parameters(data, warm=False)
        self._problem(blank, data, None, seed)  # for its checks
        Q, R = (form.template.to(blank.Q) for form in blank.forms)
        twin = self.shallow_copy()
        twin.adopt(blank.but(Q=Q, R=R, last_state=0 * Q[0]))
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

    def _passes(
        self, model: Model, series: Series, sweeps: int | None, generator: torch.Generator
    ) -> list[CloudPass]:
        """They stand in for the default smoother, where they can."""
        if "smoother" not in self.config.left_out or not isinstance(self.smoother, CPFBS):
            return []
        with threads_for(len(series)):
            return run_passes(model, series, sweeps, generator)


# Enough for the checks that any data must pass.
STAND_IN_STEPS = 200
# Without data or shapes, the size of the state is sought up to this.
MOST_TRIED_COMPONENTS = 65


def _repeated(row: Any) -> Any:
    if isinstance(row, pd.Series | dict):
        return pd.DataFrame([dict(row)] * STAND_IN_STEPS)
    return np.tile(as_array(row, "y").ravel(), (STAND_IN_STEPS, 1))
