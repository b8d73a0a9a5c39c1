"""What a fitted model holds, in the user's units: its smoother, its structure, m, Q and R.

`NPSEM` is built up by job: this class, then `Intake`, `Training`, `Opening`, `Scoring`,
`Inferring`, `RunningAhead` and `Explaining`. Tensors that were passed as Q, R or H stay the user's,
and are read at each call.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchnpsem.api.given import Given
from torchnpsem.api.units import Units
from torchnpsem.data.encoding import Encoder
from torchnpsem.data.inputs import by_name
from torchnpsem.data.options import dtype_for, read_H, read_noise_option
from torchnpsem.dynamics.ode import ODEDynamics
from torchnpsem.errors import InputError, NotFittedError
from torchnpsem.io.containers import as_array
from torchnpsem.model.transition import Transition
from torchnpsem.runtime import insulated, placed, plain_settings, precise
from torchnpsem.smoothers.base import Smoother
from torchnpsem.ssm.baseline import ZERO
from torchnpsem.storage.module import ParameterModule, as_json, configuration


class GivenTensors(nn.Module):
    """Those that are a `Parameter` become the model's, so that an optimiser finds them."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.names = list(tensors)
        for name, tensor in tensors.items():
            setattr(self, name, tensor)

    def tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self.names}

    def __getstate__(self) -> dict[str, Any]:
        # The result of a computation cannot be copied with its graph.
        state = super().__getstate__()
        return {name: x.detach() if isinstance(x, Tensor) else x for name, x in state.items()}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        for name, parameter in self.named_parameters():
            state_dict.setdefault(prefix + name, parameter)  # Earlier releases kept none.
        super()._load_from_state_dict(state_dict, prefix, *rest)


class Estimates(ParameterModule):
    _smoother: Smoother
    # A Q or an R that was given with labels, which the data's own put in order.
    _labelled: Mapping[str, Any] = {}

    @property
    def smoother(self) -> Smoother:
        """The one that runs. Unless you named one, the fit has chosen it."""
        return self._own_smoother(self.transition)

    @smoother.setter
    def smoother(self, smoother: Smoother) -> None:
        if not isinstance(smoother, Smoother):
            raise InputError(
                f"smoother must be CPFBS(), GaussNewton() or EnKS(), not {smoother!r}."
            )
        left_out = tuple(name for name in self.config.left_out if name != "smoother")
        self._smoother, self.config = smoother, replace(self.config, left_out=left_out)

    @property
    def settings(self) -> dict[str, Any]:
        """The configuration, with the dynamics and the smoother that run, as values for JSON."""
        self._follow_given()
        return as_json(configuration(self.config, self.estimator.given, self.smoother))

    @property
    def units(self) -> Units:
        return Units.of(self.source)

    @property
    def order(self) -> Any:
        """The steps that m looks back; before a fit, what was asked for."""
        if not self.is_fitted:
            return self.config.order
        return self.transition.order

    @property
    def seasons(self) -> Any:
        """The periods in steps, strongest first; before a fit, what was asked for."""
        asked = self.config.seasons
        if not self.is_fitted:
            return asked if isinstance(asked, str) else list(asked)
        return list((self.baseline or ZERO).seasons)

    @property
    def is_linear(self) -> bool:
        """Whether m is linear: as asked, or because left-out data supported nothing more."""
        self._check_fitted()
        return self.transition.strength == 0

    @property
    def Q(self) -> Tensor:
        """The covariance of the process noise, (d, d). Where it is local, its average."""
        self._check_fitted()
        return self._covariances(self.encoder.states.restore_covariance(self.standard_Q))

    @property
    def R(self) -> Tensor:
        """The covariance of the observation noise, (p, p). Where it is per step, its average."""
        self._check_fitted()
        return self._covariances(self.encoder.observations.restore_covariance(self.standard_R))

    @insulated
    def noise_intervals(self, level: float = 0.95) -> dict[str, tuple[Tensor, Tensor]]:
        """Say how well the data fix the noise levels.

        Args:
            level: the probability that an interval holds the true variance, up to 0.99.

        Returns:
            For "Q" and for "R", the lower and the upper bounds of the diagonal.
        """
        self._check_fitted()
        if not 0 < level <= 0.99:
            raise InputError(f"level must lie between 0 and 0.99, such as 0.95, not {level!r}.")
        if self.uncertainty is None and not self.config.fixed_noise:
            raise InputError(
                "This fit kept no uncertainty. That needs fit_uncertainty=True, and no field or "
                "decoder."
            )
        whole = partial(self.units.with_copies, names=self.encoder.names, power=2)
        return {
            name: (whole(low), whole(high))
            for name, (low, high) in self._noise_bounds(level).items()
        }

    def _noise_bounds(self, level: float) -> dict[str, tuple[Tensor, Tensor]]:
        variances = torch.cat([self.standard_Q.diagonal(), self.standard_R.diagonal()])
        bounds = (
            variances.expand(2, -1) if self.uncertainty is None else self.uncertainty.bounds(level)
        )
        # The estimate may lie at the very edge, as where R is zero.
        bounds = torch.stack([bounds[0].minimum(variances), bounds[1].maximum(variances)])
        spreads = torch.cat([self.encoder.states.spread, self.encoder.observations.spread])
        lower, upper = self._for_user(precise(bounds) * spreads.square())
        size = len(self.standard_Q)
        return {"Q": (lower[:size], upper[:size]), "R": (lower[size:], upper[size:])}

    @plain_settings()
    def forward(self, x: Any, covariates: Any = None) -> Tensor:
        """Apply the one-step map m, differentiably.

        Args:
            x: histories (n, order, d), oldest first, or states (n, d), taken as steady.
            covariates: (n, c), taken as steady, or (n, 1 + covariate_lags, c), oldest first. With
                memory their history may have any length.

        Returns:
            The means (n, d) of the next states, with seasons and trend at their mean.
        """
        means, _ = self._one_step(x, covariates)
        return self._by_column(self.units.in_file_units, self.encoder.names, means)

    @insulated
    def Q_at(self, x: Any, covariates: Any = None) -> Tensor:
        """Return the process noise of the step from each state: Q, unless it is local.

        Args:
            x: as for `model(x)`.
            covariates: as for `model(x, covariates)`.

        Returns:
            Covariances (n, d, d).
        """
        scales = self._one_step(x, covariates)[1].unsqueeze(1)
        Q = self.encoder.states.restore_covariance(self.standard_Q)
        return self._covariances(Q * scales.to(Q) * scales.to(Q).mT)

    def _one_step(self, x: Any, covariates: Any) -> tuple[Tensor, Tensor]:
        self._check_fitted()
        (given, covariates), model = self._by_name(x, covariates), self.estimates(self.forms())
        rows, history, shape = read_histories(self.encoder, self.order, given, covariates)
        means, scales = model.transition.one_step(model, rows, history)
        dtype = given.dtype if given.is_floating_point() else torch.float64
        return placed(means, self.device, dtype).reshape(shape), scales

    def _by_name(self, x: Any, covariates: Any) -> tuple[Tensor, Any]:
        """Return them as modelled."""

        def modelled(given: Any, units: Units, names: list[str] | None, role: str) -> Tensor:
            given = by_name(given, names := units.file_names(names))
            given = given if isinstance(given, Tensor) else torch.tensor(as_array(given, role))
            return self._by_column(units.modelled, names, given)

        units, encoder = self.units, self.encoder
        if covariates is not None:
            covariates = modelled(
                covariates, units.of_covariates, encoder.covariate_names, "covariates"
            )
        return modelled(x, units, encoder.names, "x"), covariates

    def _by_column(
        self, change: Callable[..., Tensor], names: list[str] | None, x: Tensor
    ) -> Tensor:
        """Of a single column, the last axis may be left out."""
        if not (self.units and names):
            return x
        if x.ndim == len(names) == 1:
            return change(x[:, None], names).squeeze(1)
        if x.shape[-1:] != (len(names),):
            raise InputError(f"Give a column for each of {names}, not the shape {tuple(x.shape)}.")
        return change(x, names)

    def _own_smoother(self, transition: Transition) -> Smoother:
        return transition.smoother(None if "smoother" in self.config.left_out else self._smoother)

    def _told_step(self, size: int, covariates: int, dtype: torch.dtype) -> float | None:
        """Return the dt of a field that reads the time."""
        dynamics = self.dynamics
        if not isinstance(dynamics, ODEDynamics):
            return None
        like = torch.ones((), device=self.device, dtype=dtype_for(dynamics, dtype, self.device))
        reads = dynamics.reads_time(
            like.repeat(2, size), like.repeat(2, covariates) if covariates else None
        )
        return dynamics.dt if reads else None

    def _configuration(self) -> dict[str, Any]:
        return configuration(self.config, self.dynamics, self._smoother)

    def _covariances(self, modelled: Tensor) -> Tensor:
        return self._for_user(self.units.covariances(modelled, self.encoder.names))

    def _for_user(self, values: Tensor) -> Tensor:
        return placed(values, self.device, self.encoder.user_dtype)

    def _given(self) -> dict[str, Tensor]:
        given = self._modules.get("given")
        return given.tensors() if isinstance(given, GivenTensors) else {}

    def _paired_noise(self, given: Given) -> dict[str, Any]:
        return {
            name: read_noise_option(name, given.noise(option, name), ())
            for name, option in self._labelled.items()
        }

    def _follow_given(self) -> None:
        """Take up whatever has been done to the user's tensors since the last call."""
        for name, tensor in self._given().items():
            if tensor.is_meta:
                continue
            value: Any = read_H(tensor) if name == "H" else read_noise_option(name, tensor, ())
            held = getattr(self.config, name)
            if value.shape != held.shape or not torch.allclose(value, held, 0, 0, equal_nan=True):
                self.config = replace(self.config, **{name: value})
                self._refix_noise()

    @insulated
    def _refix_noise(self) -> None:
        if not self.is_fitted:
            return
        forms, old = self.forms(), torch.cat([self.standard_Q.diag(), self.standard_R.diag()])
        drawn = self.uncertainty = self.uncertainty and self.uncertainty.shallow_copy()
        for name, form in zip("QR", forms, strict=True):
            if form.kind == "fixed" or form.held is not None:
                setattr(self, f"standard_{name}", form.estimate(getattr(self, f"standard_{name}")))
                if drawn is not None:
                    setattr(drawn, name, torch.stack([*map(form.estimate, getattr(drawn, name))]))
        if drawn is not None:
            new = torch.cat([self.standard_Q.diag(), self.standard_R.diag()])
            drawn.quantiles = drawn.quantiles * new / old

    def _check_fitted(self) -> None:
        """Every call on a fitted model begins here, so this is where it catches up too."""
        self._follow_given()
        if not self.is_fitted:
            raise NotFittedError("The model is not fitted yet. Call fit(y), or use NPSEM.load.")


def read_rows(encoder: Encoder, x: Tensor, covariates: Any) -> tuple[Tensor, Tensor]:
    """Return states (n, d) and each one's history of covariates (n, 1 + lags, c)."""
    encoder.check_covariates_given(covariates)
    size, count, lags = len(encoder.states), encoder.covariate_count, encoder.lags
    if x.ndim == 0 or (x.shape[-1] != size and (size > 1 or x.ndim > 1)):
        raise InputError(f"x must have the shape (n, {size}), not {tuple(x.shape)}.")
    states = x.reshape(-1, size)
    if covariates is None:
        return states, states.new_empty(len(states), 1 + lags, 0)
    shapes = [(len(states), count), (len(states), 1 + lags, count)]
    if covariates.shape not in [*shapes, (len(states) * count,)]:
        raise InputError(f"covariates must have the shape {shapes[0]} or {shapes[1]}.")
    return states, covariates.reshape(len(states), -1, count).expand(-1, 1 + lags, -1)


def read_histories(
    encoder: Encoder, order: int, x: Tensor, covariates: Any
) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Return histories (n, order, d), those of the covariates (n, L, c), and the result's shape."""
    size, count = len(encoder.states), encoder.covariate_count
    whole = x.ndim == 3 and x.shape[1:] == (order, size)
    if not whole and x.ndim == 3 and x.shape[1] > 1 < order:
        raise InputError(
            f"x must have the shape (n, {order}, {size}), since the model's order is {order}, or "
            f"(n, {size}) for a steady history, not {tuple(x.shape)}."
        )
    rows = x.shape[0] if whole else x.numel() // size
    long = (
        covariates is not None and covariates.ndim == 3 and covariates.shape[::2] == (rows, count)
    )
    states, past = read_rows(
        encoder, x[:, -1] if whole else x, covariates[:, -1] if long else covariates
    )
    history = x if whole else states.unsqueeze(1).expand(-1, order, -1)
    return history, covariates if long else past, (rows, size) if whole else tuple(x.shape)
