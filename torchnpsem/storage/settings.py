"""A model's configuration as plain values, and back."""

from typing import Any

from torch import Tensor, nn

from torchnpsem.config import Config
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.conv import ConvDynamics
from torchnpsem.dynamics.linear import LinearDynamics
from torchnpsem.dynamics.llr import LLR
from torchnpsem.dynamics.neural import NeuralDynamics
from torchnpsem.errors import InputError
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.ensemble.enks import EnKS
from torchnpsem.smoothers.newton.smoother import GaussNewton
from torchnpsem.smoothers.particle.cpfbs import CPFBS
from torchnpsem.ssm.dynamics import Dynamics
from torchnpsem.storage.checkpoint import digest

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


def plain_settings(configured: dict[str, Any]) -> dict[str, Any]:
    """Return a configuration for JSON, a large array standing in as its shape and digest."""

    def plain(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        small = value.numel() <= 100 and not value.isnan().any()
        return value.tolist() if small else f"array {tuple(value.shape)} {digest(value)[:12]}"

    return {name: plain(value) for name, value in configured.items()}


def arguments(stored: dict[str, Any], supplied: dict[str, Any]) -> dict[str, Any]:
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
    return {"kind": type(part).__name__, "settings": part.settings(), "own_code": part.own_code}
