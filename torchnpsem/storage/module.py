"""How `Parameters` lie in a module, so that `state_dict`, `to` and `deepcopy` work on them.

Beside them a file holds the constructor's arguments, as plain values.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, replace
from typing import Any, TypedDict
from weakref import WeakSet

import torch
from torch import Tensor, nn

from torchnpsem.config import Config
from torchnpsem.data.encoding import Encoder, is_per_step
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.base import LinearDynamics
from torchnpsem.dynamics.conv import ConvDynamics
from torchnpsem.dynamics.llr import LLR
from torchnpsem.dynamics.local_noise import LocalNoise
from torchnpsem.dynamics.neural import FoldNetworks, NeuralDynamics, estimator_with_lags
from torchnpsem.errors import InputError
from torchnpsem.fitting.account import Account
from torchnpsem.modules import Note, Stored
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.smoothers.enks import EnKS
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.ssm.column import Column
from torchnpsem.ssm.decoder import LinearDecoder
from torchnpsem.ssm.dynamics import Dynamics, Estimator, as_estimator
from torchnpsem.ssm.factors import FactorVAR
from torchnpsem.ssm.noise import Forms, StudentTails, forms_for
from torchnpsem.ssm.parameters import Parameters, Uncertainty, VaryingNoise
from torchnpsem.ssm.statespace import Locality
from torchnpsem.ssm.transition import LinearModel
from torchnpsem.ssm.var import VAR
from torchnpsem.storage.formats import digest

BUILT_IN = {
    kind.__name__: kind
    for kind in (
        AnchoredLLR,
        ConvDynamics,
        LLR,
        LinearDynamics,
        NeuralDynamics,
        CPFBS,
        EnKS,
        GaussNewton,
    )
}
FUNCTION, MODULE = "function", "module"
# Stored only where they were given, so other models keep the entries that they have always had.
OPTIONAL = ("rank", "decoder")


def configuration(config: Config, dynamics: Dynamics, smoother: Smoother) -> dict[str, Any]:
    """Return the constructor's arguments. Code is named, never stored."""
    parts: dict[str, Any] = {"dynamics": _describe(dynamics), "smoother": _describe(smoother)}
    parts |= {name: x for name, x in vars(config).items() if x is not None or name not in OPTIONAL}
    parts |= {name: list(value) for name, value in parts.items() if isinstance(value, tuple)}
    if isinstance(config.decoder, nn.Module):
        parts["decoder"] = MODULE
    return parts | ({} if config.H_function is None else {"H": FUNCTION})


def as_json(configured: dict[str, Any]) -> dict[str, Any]:
    """Return a configuration for JSON, a large array standing in as its shape and digest."""

    def plain(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        small = value.numel() <= 100 and not value.isnan().any()
        return value.tolist() if small else f"array {tuple(value.shape)} {digest(value)[:12]}"

    return {name: plain(value) for name, value in configured.items()}


def constructor_arguments(stored: dict[str, Any], supplied: dict[str, Any]) -> dict[str, Any]:
    """Rebuild the constructor's arguments, taking the user's own code from `supplied`."""
    rebuilt = dict(stored)
    for name, given in supplied.items():
        value = stored.get(name)
        if name == "decoder" and value != MODULE:
            if given is not None:
                raise InputError("This model has no decoder of your own. Leave decoder= out.")
            continue
        if given is not None:
            rebuilt[name] = given
        elif isinstance(value, dict) and not value["own_code"]:
            rebuilt[name] = BUILT_IN[value["kind"]](**value["settings"])
        elif isinstance(value, dict | str):
            kind = value["kind"] if isinstance(value, dict) else f"a {value}"
            raise InputError(
                f"This model's {name} ({kind}) is your own code, which a model file never holds. "
                f"In Python, build it as for the fit and pass it: NPSEM.load(path, {name}=...)."
            )
    # Some options, such as `rank`, refuse a Q or a smoother that is spelled out.
    for name in {"Q", "smoother"}.intersection(rebuilt.pop("left_out")):
        if supplied.get(name) is None:
            del rebuilt[name]
    return rebuilt


def _describe(part: Dynamics | Smoother) -> dict[str, Any]:
    own_code = getattr(part, "own_code", True)
    return {"kind": type(part).__name__, "settings": part.settings(), "own_code": own_code}


_FITTED: "WeakSet[ParameterModule]" = WeakSet()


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
    last_state: Tensor  # (order d,)

    source = Note[Source | None]("file")
    account = Note[Account | None]()
    _fitted = Note[bool | None]("fitted")
    _tails = Note[list[float] | None]("tails")
    _locality = Note[list[Any] | None]("locality")
    _columns = Note[list[dict[str, Any]] | None]("columns")

    def __init__(self, config: Config, dynamics: Dynamics) -> None:
        super().__init__(
            "standard_Q", "standard_R", "linear_coefficients", "linear_Q", "linear_R", "last_state"
        )
        self.config, self.dynamics = config, dynamics
        if isinstance(config.H, nn.Module):
            self._modules["H"] = config.H
        self.decoder = LinearDecoder() if isinstance(config.decoder, str) else config.decoder
        self.encoder = Encoder(config.covariate_lags)
        self.local_noise: VaryingNoise | None = LocalNoise() if config.local_Q else None
        # The VAR is stored as "layout". These exist only in a fit that has them, so the paper's
        # model keeps its keys.
        self.layout: VAR | None = None
        self.networks: Estimator | None = None
        self.uncertainty: Uncertainty | None = None
        self.register_load_state_dict_pre_hook(_make_stored_parts)

    @property
    def is_fitted(self) -> bool:
        return bool(self._fitted)

    @property
    def estimator(self) -> Estimator:
        """What was fitted: `dynamics`, or with lags the networks that stand in for them."""
        return as_estimator(self.dynamics) if self.networks is None else self.networks

    @property
    def own_decoder(self) -> nn.Module | None:
        return None if isinstance(self.decoder, LinearDecoder) else self.decoder

    @property
    def locality(self) -> Locality | None:
        return Locality(*self._locality) if self._locality else None

    def forms(self, known_R: Tensor | None = None) -> Forms:
        if known_R is None and is_per_step(self.config.R, len(self.encoder.observations)):
            known_R = self.standard_R.unsqueeze(0)
        return forms_for(self.config, self.encoder, known_R, self.layout is not None)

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
            dynamics=self.estimator.fork(),
            Q=self.standard_Q,
            R=self.standard_R,
            local_noise=self.local_noise,
            tails=self.tails,
            linear=LinearModel(self.linear_coefficients, self.linear_Q, self.linear_R),
            last_state=self.last_state,
            forms=forms,
            encoder=self.encoder,
            H_function=self.config.H_function,
            var=self.layout,
            uncertainty=self.uncertainty,
            locality=self.locality,
            columns=tuple(map(Column.of, self._columns or ())),
            decoder=self.decoder,
        )

    def blank(self, forms: Forms, encoder: Encoder, locality: Locality | None) -> Parameters:
        """Return what a fit afresh begins from: nothing of an earlier one."""
        return replace(
            self.estimates(forms),
            dynamics=as_estimator(self.dynamics).fork(),
            tails=StudentTails() if self.config.student else None,
            encoder=encoder,
            var=None,
            uncertainty=None,
            locality=locality,
            columns=(),
        )

    def adopt(self, parameters: Parameters) -> None:
        """Hold `parameters` from now on. `dynamics` stays the object that the user passed."""
        self.layout, self.uncertainty = parameters.var, parameters.uncertainty
        if self.layout is not None and self.layout.own_network:
            self.networks = parameters.dynamics.fork()
        else:
            self.dynamics.become(parameters.dynamics.given)
        self.encoder, self.local_noise = parameters.encoder, parameters.local_noise
        self.decoder = parameters.decoder
        self.standard_Q, self.standard_R = parameters.Q, parameters.R
        linear, self.last_state = parameters.linear, parameters.last_state
        self.linear_coefficients = linear.coefficients
        self.linear_Q = linear.Q
        self.linear_R = linear.R
        self._fitted = True
        if parameters.locality is not None:
            self._locality = list(parameters.locality)
        if parameters.columns:
            self._columns = [column.plain() for column in parameters.columns]
        if parameters.tails is not None:
            self._tails = list(astuple(parameters.tails))

    def _claim_dynamics(self) -> None:
        """A fit changes the dynamics in place, so a model fitted with them earlier gets a copy."""
        if self.estimator.learns:
            for other in _FITTED:
                if other is not self and other.dynamics is self.dynamics:
                    other.dynamics = copy.deepcopy(self.dynamics)
            _FITTED.add(self)

    @contextmanager
    def _replaced_unless_failed(self, warm: bool) -> Iterator[None]:
        """The user's modules are trained in place, so only a copy of their weights can undo it."""
        self._claim_dynamics()
        before = copy.deepcopy(self.state_dict()) if self.is_fitted else None
        if not warm:
            self.forget_notes()
            self.layout = self.networks = self.uncertainty = None
        try:
            yield
        except BaseException:
            self.forget_notes()
            self.dynamics.finish()
            if before is not None:
                self.load_state_dict(before)
            raise


def _make_stored_parts(module: ParameterModule, state_dict: Any, prefix: str, *_: Any) -> None:
    """Give the module the optional parts that a state dict has, and no others."""
    if f"{prefix}standard_Q" not in state_dict:
        return
    makers = {
        "layout": FactorVAR if f"{prefix}layout.loadings" in state_dict else VAR,
        "networks": lambda: estimator_with_lags(module.config, as_estimator(module.dynamics)),
        "uncertainty": Uncertainty,
    }
    for name, make in makers.items():
        part = make() if f"{prefix}{name}._extra_state" in state_dict else None
        if name == "networks" and not isinstance(part, FoldNetworks | None):
            part = FoldNetworks()
        setattr(module, name, None if part is None else part.to(module.standard_Q))
