"""A model's configuration as plain values, and back."""

from typing import Any

from torch import Tensor

from torchnpsem.core.errors import InputError
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.base import Dynamics
from torchnpsem.dynamics.linear import LinearDynamics
from torchnpsem.dynamics.llr import LLR
from torchnpsem.dynamics.networks import Copies
from torchnpsem.dynamics.neural import NeuralDynamics
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.smoothers.enks import EnKS
from torchnpsem.training.checkpoint import digest
from torchnpsem.training.estimates import Estimates

BUILT_IN = {
    kind.__name__: kind for kind in (AnchoredLLR, LLR, LinearDynamics, NeuralDynamics, CPFBS, EnKS)
}
FUNCTION = "function"


def configuration(model: Estimates) -> dict[str, Any]:
    """Return the constructor's arguments. Code is named, never stored."""
    return {
        "dynamics": _describe(model.dynamics),
        "smoother": _describe(model.smoother),
        "Q": model.Q_option,
        "R": model.R_option,
        "H": model.H if model.H_callable is None else FUNCTION,
        "covariate_lags": model.encoder.lags,
        "observation_tails": model.observation_tails,
        "state_dim": model.state_dim,
        "catalog": model.catalog,
        "start_iterations": model.start_iterations,
        "rebalance": model.rebalance,
    }


def plain_settings(model: Estimates) -> dict[str, Any]:
    """Return the configuration for JSON, a large array standing in as its shape and digest."""

    def plain(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        small = value.numel() <= 100 and not value.isnan().any()
        return value.tolist() if small else f"array {tuple(value.shape)} {digest(value)[:12]}"

    return {name: plain(value) for name, value in configuration(model).items()}


def arguments(stored: dict[str, Any], supplied: dict[str, Any]) -> dict[str, Any]:
    """Rebuild the constructor's arguments, taking the user's own code from `supplied`."""
    rebuilt = dict(stored)
    for name, given in supplied.items():
        value = stored[name]
        if given is not None:
            rebuilt[name] = given
        elif isinstance(value, dict) and not value["own_code"]:
            rebuilt[name] = BUILT_IN[value["kind"]](**value["settings"])
        elif isinstance(value, dict | str):
            kind = value["kind"] if isinstance(value, dict) else "a function"
            raise InputError(
                f"This model's {name} ({kind}) is your own code, which a model file never holds. "
                f"In Python, build it as for the fit and pass it: NPSEM.load(path, {name}=...)."
            )
    return rebuilt


def _describe(part: Dynamics | Smoother) -> dict[str, Any]:
    kind = type(part)
    own_module = isinstance(part, NeuralDynamics) and isinstance(part.networks, Copies)
    own_code = own_module or BUILT_IN.get(kind.__name__) is not kind
    return {"kind": kind.__name__, "settings": part.settings(), "own_code": own_code}
