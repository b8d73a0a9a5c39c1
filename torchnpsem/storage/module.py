"""How `Parameters` lie in a module, so that `state_dict`, `to` and `deepcopy` work on them."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from torchnpsem.config import Config
from torchnpsem.core.stored import Note, Stored
from torchnpsem.data.encoding import Encoder
from torchnpsem.dynamics.local_noise import LocalNoise
from torchnpsem.ssm.covariance import Forms
from torchnpsem.ssm.dynamics import Dynamics
from torchnpsem.ssm.linear import LinearModel
from torchnpsem.ssm.parameters import Parameters, VaryingNoise
from torchnpsem.ssm.tails import StudentTails


class Source(TypedDict):
    """How the file that a model was fitted on was read."""

    columns: dict[str, Any]
    covariates_file: str | None
    reading: dict[str, Any]


class ParameterModule(Stored):
    """The names here are the keys of stored files. Buffers are standardised."""

    standard_Q: Tensor  # (d, d)
    standard_R: Tensor  # (p, p)
    linear_coefficients: Tensor
    linear_Q: Tensor
    linear_R: Tensor
    last_state: Tensor  # (d,)

    source = Note[Source | None]("file")
    _fitted = Note[bool | None]("fitted")
    _tails = Note[list[float] | None]("tails")

    def __init__(self, config: Config, dynamics: Dynamics) -> None:
        super().__init__(
            "standard_Q", "standard_R", "linear_coefficients", "linear_Q", "linear_R", "last_state"
        )
        self.config, self.dynamics = config, dynamics
        if isinstance(config.H, nn.Module):
            self._modules["H"] = config.H
        self.encoder = Encoder(config.covariate_lags)
        self.local_noise: VaryingNoise | None = LocalNoise() if config.local_Q else None

    @property
    def is_fitted(self) -> bool:
        return bool(self._fitted)

    @property
    def device(self) -> torch.device:
        return self.standard_Q.device

    @property
    def tails(self) -> StudentTails | None:
        """The estimated degrees of freedom and share of spikes, under Student tails."""
        return StudentTails(*(self._tails or ())) if self.config.student else None

    def estimates(self, forms: Forms) -> Parameters:
        """Return what the module holds now, as a value that a later fit leaves alone."""
        return Parameters(
            dynamics=self.dynamics.fork(),
            Q=self.standard_Q,
            R=self.standard_R,
            local_noise=self.local_noise,
            tails=self.tails,
            linear=LinearModel(self.linear_coefficients, self.linear_Q, self.linear_R),
            last_state=self.last_state,
            forms=forms,
            encoder=self.encoder,
            H_function=self.config.H_function,
        )

    def adopt(self, parameters: Parameters) -> None:
        """Hold `parameters` from now on. `dynamics` stays the object that the user passed."""
        self.dynamics.become(parameters.dynamics)
        self.encoder, self.local_noise = parameters.encoder, parameters.local_noise
        self.standard_Q, self.standard_R = parameters.Q, parameters.R
        linear, self.last_state = parameters.linear, parameters.last_state
        self.linear_coefficients, self.linear_Q, self.linear_R = (
            linear.coefficients,
            linear.Q,
            linear.R,
        )
        self._fitted = True
        if parameters.tails is not None:
            self._tails = list(astuple(parameters.tails))

    @contextmanager
    def _replaced_unless_failed(self) -> Iterator[None]:
        """The user's modules are trained in place, so only a copy of their weights can undo it."""
        before = copy.deepcopy(self.state_dict()) if self.is_fitted else None
        self.forget_notes()
        try:
            yield
        except BaseException:
            self.forget_notes()
            if before is not None:
                self.load_state_dict(before)
            raise
