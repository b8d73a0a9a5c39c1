"""How `Model` lie in a module, so that `state_dict`, `to` and `deepcopy` work on them.

Beside them a file holds the constructor's arguments, as plain values.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, astuple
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
from torchnpsem.fitting.admission import FIELD_MEMBERS, FIELD_RADIUS
from torchnpsem.model.decoded import Decoded
from torchnpsem.model.direct import Direct
from torchnpsem.model.factors import Factored
from torchnpsem.model.field import Field
from torchnpsem.model.lags import Lagged
from torchnpsem.model.model import Model
from torchnpsem.model.noise import FactorNoise, FieldNoise, ProcessNoise
from torchnpsem.model.observation import Observation
from torchnpsem.model.transition import Transition
from torchnpsem.model.trend import Trend
from torchnpsem.model.uncertainty import CERTAIN, Uncertainty
from torchnpsem.modules import Note, Stored
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.smoothers.enks import EnKS
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.ssm.baseline import ZERO, Baseline
from torchnpsem.ssm.column import Drift, Lags, State, Volatility
from torchnpsem.ssm.decoder import LinearDecoder
from torchnpsem.ssm.dynamics import Dynamics, Estimator, as_estimator
from torchnpsem.ssm.factors import FactorVAR
from torchnpsem.ssm.measure import BoxCox, End, Measure
from torchnpsem.ssm.noise import Forms, forms_for
from torchnpsem.ssm.sensor import FunctionSensor
from torchnpsem.ssm.statespace import CONSTANT, GLOBAL, Locality, VaryingNoise
from torchnpsem.ssm.tails import GAUSSIAN, StudentTails, Tails
from torchnpsem.ssm.transition import LinearModel
from torchnpsem.ssm.var import VAR
from torchnpsem.storage.formats import digest
from torchnpsem.storage.upgrade import upgrade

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
    arguments = dict(stored)
    for name, given in supplied.items():
        value = stored.get(name)
        if name == "decoder" and value != MODULE:
            if given is not None:
                raise InputError("This model has no decoder of your own. Leave decoder= out.")
            continue
        if given is not None:
            arguments[name] = given
        elif isinstance(value, dict) and not value["own_code"]:
            arguments[name] = BUILT_IN[value["kind"]](**value["settings"])
        elif isinstance(value, dict | str):
            kind = value["kind"] if isinstance(value, dict) else f"a {value}"
            raise InputError(
                f"This model's {name} ({kind}) is your own code, which a model file never holds. "
                f"In Python, build it as for the fit and pass it: NPSEM.load(path, {name}=...)."
            )
    # Some options, such as `rank`, refuse a Q or a smoother that is spelled out.
    for name in {"Q", "smoother"}.intersection(arguments.pop("left_out")):
        if supplied.get(name) is None:
            del arguments[name]
    return arguments


def _describe(part: Dynamics | Smoother) -> dict[str, Any]:
    own_code = getattr(part, "own_code", True)
    return {"kind": type(part).__name__, "settings": part.settings(), "own_code": own_code}


_FITTED: "WeakSet[ParameterModule]" = WeakSet()


class Source(TypedDict):
    """How the file that a model was fitted on was read."""

    columns: dict[str, Any]
    covariates_file: str | None
    reading: dict[str, Any]


# The notes with an entry for each column. The linear ones are kept only where they differ.
COLUMN_NOTES = {
    "measures": Measure,
    "drifts": Drift,
    "linear_drifts": Drift,
    "volatilities": Volatility,
    "linear_volatilities": Volatility,
}
# The fields of those that are no plain values.
INNER = {"transform": BoxCox, "low": End, "high": End, "lags": Lags, "states": State}


def rebuilt(plain: Any, kind: type) -> Any:
    """Undo `asdict`, for one value or for a list of them."""
    if not isinstance(plain, dict):
        return tuple(rebuilt(item, kind) for item in plain)
    return kind(**{key: rebuilt(x, INNER[key]) if key in INNER else x for key, x in plain.items()})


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
        # These exist only in a fit that has them, so the paper's model has no keys for them.
        self.var: VAR | None = None
        self.baseline: Baseline | None = None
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

    def forms(self, known_R: Tensor | None = None) -> Forms:
        if known_R is None and is_per_step(self.config.R, len(self.encoder.observations)):
            known_R = self.standard_R.unsqueeze(0)
        return forms_for(self.config, self.encoder, known_R, self.var is not None)

    @property
    def device(self) -> torch.device:
        return self.standard_Q.device

    @property
    def tails(self) -> StudentTails | None:
        """The estimated degrees of freedom and share of spikes, under Student tails."""
        return StudentTails(*(self._tails or ())) if self.config.student else None

    @property
    def transition(self) -> Transition:
        """Before a fit it has only its dynamics, and for a field the usual sites."""
        ring = self.estimator.ends_meet
        usual = GLOBAL if ring is None else Locality(FIELD_RADIUS, ring, FIELD_MEMBERS)
        return self._transition(self.estimator, self.var, Locality(*self._locality or usual))

    def _transition(self, dynamics: Estimator, var: VAR | None, locality: Locality) -> Transition:
        parts = (
            dynamics.fork(),
            LinearModel(self.linear_coefficients, self.linear_Q, self.linear_R),
            self.last_state,
        )
        if isinstance(var, FactorVAR):
            return Factored(*parts, var=var)
        if var is not None:
            return Lagged(*parts, var=var)
        return Field(*parts, sites=locality) if locality else Transition(*parts)

    def estimates(self, forms: Forms) -> Model:
        """Return what the module holds now, as a value that a later fit leaves alone."""
        model = self._assembled(self.transition, forms, self.encoder, self.tails or GAUSSIAN)
        held = {
            name: rebuilt(self.notes.get(name, ()), kind) for name, kind in COLUMN_NOTES.items()
        }
        for name in ("drifts", "volatilities"):
            held[f"linear_{name}"] = held[f"linear_{name}"] or held[name]
        return model.but(
            baseline=self.baseline or ZERO, uncertainty=self.uncertainty or CERTAIN, **held
        )

    def blank(self, forms: Forms, encoder: Encoder, locality: Locality) -> Model:
        """Return what a fit afresh begins from: nothing of an earlier one."""
        transition = self._transition(as_estimator(self.dynamics), None, locality)
        return self._assembled(
            transition, forms, encoder, StudentTails() if self.config.student else GAUSSIAN
        )

    def _assembled(
        self, transition: Transition, forms: Forms, encoder: Encoder, tails: Tails
    ) -> Model:
        kinds: dict[type, type[ProcessNoise]] = {Field: FieldNoise, Factored: FactorNoise}
        noise = kinds.get(type(transition), ProcessNoise)(
            self.standard_Q, forms.Q, self.local_noise or CONSTANT
        )
        parts, function = (self.standard_R, forms.R, encoder, tails), self.config.H_function
        observation = Direct(*parts) if self.config.direct else Observation(*parts)
        if self.decoder is not None:
            observation = Decoded(*parts, decoder=self.decoder)
        elif function is not None:
            observation = Observation(*parts, H=FunctionSensor(function, encoder, self.device))
        return Model(transition, noise, Trend(), observation)

    def adopt(self, model: Model) -> None:
        """Hold `model` from now on. `dynamics` stays the object that the user passed."""
        transition, noise, trend, observation, uncertainty = vars(model).values()
        self.var, self.uncertainty = getattr(transition, "var", None), uncertainty or None
        self.baseline = self.var and trend.baseline
        if self.var is not None and self.var.own_network:
            self.networks = model.dynamics.fork()
        else:
            self.dynamics.become(model.dynamics.given)
        self.encoder, self.decoder = model.encoder, observation.modules.get("decoder")
        self.local_noise = noise.local if noise.local.varies else None
        linear = transition.linear
        self.standard_Q, self.standard_R, self.last_state = model.Q, model.R, transition.last_state
        self.linear_coefficients, self.linear_Q, self.linear_R = (
            linear.coefficients,
            linear.Q,
            linear.R,
        )
        self._fitted, held = True, vars(noise) | vars(trend) | vars(observation)
        if transition.locality:
            self._locality = list(transition.locality)
        if self.config.student:
            self._tails = list(astuple(observation.tails))
        for name in COLUMN_NOTES:
            self.notes.pop(name, None)
            whole = name.removeprefix("linear_")
            if held[name] and (name == whole or held[name] != held[whole]):
                self.notes[name] = [*map(asdict, held[name])]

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
            self.var = self.baseline = self.networks = self.uncertainty = None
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
    upgraded = upgrade(state_dict, prefix)
    state_dict.clear()
    state_dict.update(upgraded)
    makers = {
        "var": FactorVAR if f"{prefix}var.loadings" in state_dict else VAR,
        "baseline": Baseline,
        "networks": lambda: estimator_with_lags(module.config, as_estimator(module.dynamics)),
        "uncertainty": Uncertainty,
    }
    for name, make in makers.items():
        part = make() if f"{prefix}{name}._extra_state" in state_dict else None
        if name == "networks" and not isinstance(part, FoldNetworks | None):
            part = FoldNetworks()
        setattr(module, name, None if part is None else part.to(module.standard_Q))
