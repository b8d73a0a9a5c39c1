"""Hidden state, noise levels and dynamics from a noisy, gappy time series."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchnpsem.moved import MovedModules

if TYPE_CHECKING:
    from torchnpsem import systems
    from torchnpsem.dynamics.anchored import AnchoredLLR
    from torchnpsem.dynamics.conv import ConvDynamics
    from torchnpsem.dynamics.known import FunctionDynamics, ODEDynamics
    from torchnpsem.dynamics.linear import LinearDynamics
    from torchnpsem.dynamics.llr import LLR
    from torchnpsem.dynamics.neural import NeuralDynamics
    from torchnpsem.errors import FitWarning, InputError
    from torchnpsem.evaluation import evaluate
    from torchnpsem.fitting.callbacks import Callback, TrueNoise
    from torchnpsem.io.reader import read_table
    from torchnpsem.jobs.many import fit_many
    from torchnpsem.model import NPSEM
    from torchnpsem.results.history import History, Report
    from torchnpsem.results.posterior import Posterior
    from torchnpsem.smoothers.ensemble.enks import EnKS
    from torchnpsem.smoothers.particle.cpfbs import CPFBS
    from torchnpsem.ssm.catalog import Catalog
    from torchnpsem.ssm.dynamics import Dynamics

sys.meta_path.append(MovedModules())

__version__ = "0.1.0"
__all__ = [
    "CPFBS",
    "LLR",
    "NPSEM",
    "AnchoredLLR",
    "Callback",
    "Catalog",
    "ConvDynamics",
    "Dynamics",
    "EnKS",
    "FitWarning",
    "FunctionDynamics",
    "History",
    "InputError",
    "LinearDynamics",
    "NeuralDynamics",
    "ODEDynamics",
    "Posterior",
    "Report",
    "TrueNoise",
    "evaluate",
    "fit_many",
    "read_table",
    "systems",
]

# Names load on first use, so that `torchnpsem --help` does not wait for torch.
_HOMES = {
    "errors": ("FitWarning", "InputError"),
    "dynamics.anchored": ("AnchoredLLR",),
    "ssm.dynamics": ("Dynamics",),
    "ssm.catalog": ("Catalog",),
    "dynamics.conv": ("ConvDynamics",),
    "dynamics.known": ("FunctionDynamics", "ODEDynamics"),
    "dynamics.linear": ("LinearDynamics",),
    "dynamics.llr": ("LLR",),
    "dynamics.neural": ("NeuralDynamics",),
    "evaluation": ("evaluate",),
    "io.reader": ("read_table",),
    "jobs.many": ("fit_many",),
    "model": ("NPSEM",),
    "results.posterior": ("Posterior",),
    "smoothers.particle.cpfbs": ("CPFBS",),
    "smoothers.ensemble.enks": ("EnKS",),
    "fitting.callbacks": ("Callback", "TrueNoise"),
    "results.history": ("History", "Report"),
}


def __getattr__(name: str) -> Any:
    if name == "systems":
        return import_module("torchnpsem.systems")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"torchnpsem.{home}"), name)
    raise AttributeError(f"module 'torchnpsem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
