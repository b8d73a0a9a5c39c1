"""Hidden state, noise levels and dynamics from a noisy, gappy time series."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchnpsem.environment import VERSION

if TYPE_CHECKING:
    from torchnpsem import systems
    from torchnpsem.data.censoring import censored
    from torchnpsem.data.units import FileUnits, Units
    from torchnpsem.dynamics.anchored import AnchoredLLR
    from torchnpsem.dynamics.conv import ConvDynamics
    from torchnpsem.dynamics.known import FunctionDynamics
    from torchnpsem.dynamics.linear import LinearDynamics
    from torchnpsem.dynamics.llr import LLR
    from torchnpsem.dynamics.neural import NeuralDynamics
    from torchnpsem.dynamics.ode import ODEDynamics
    from torchnpsem.errors import (
        CheckpointMismatch,
        FitWarning,
        InputError,
        KernelWarning,
        NotFittedError,
        RankError,
        WriteError,
    )
    from torchnpsem.evaluation import evaluate
    from torchnpsem.fitting.callbacks import Callback, TrueNoise
    from torchnpsem.fitting.run import Run
    from torchnpsem.imputing import impute
    from torchnpsem.io.reader import Table, read_table
    from torchnpsem.jobs.many import Outcome, fit_many
    from torchnpsem.model import NPSEM
    from torchnpsem.model.stream import FilterStream, Update
    from torchnpsem.results.diagnostics import Diagnostics
    from torchnpsem.results.evaluation import Evaluation
    from torchnpsem.results.history import History, Report
    from torchnpsem.results.posterior import Posterior, Simulation
    from torchnpsem.results.summary import Summary
    from torchnpsem.smoothers.base import Smoother
    from torchnpsem.smoothers.ensemble.enks import EnKS
    from torchnpsem.smoothers.newton.smoother import GaussNewton
    from torchnpsem.smoothers.particle.cpfbs import CPFBS
    from torchnpsem.ssm.catalog import Catalog, Pairs
    from torchnpsem.ssm.dynamics import Dynamics

__version__ = VERSION
__all__ = [
    "CPFBS",
    "LLR",
    "NPSEM",
    "AnchoredLLR",
    "Callback",
    "Catalog",
    "CheckpointMismatch",
    "ConvDynamics",
    "Diagnostics",
    "Dynamics",
    "EnKS",
    "Evaluation",
    "FileUnits",
    "FilterStream",
    "FitWarning",
    "FunctionDynamics",
    "GaussNewton",
    "History",
    "InputError",
    "KernelWarning",
    "LinearDynamics",
    "NeuralDynamics",
    "NotFittedError",
    "ODEDynamics",
    "Outcome",
    "Pairs",
    "Posterior",
    "RankError",
    "Report",
    "Run",
    "Simulation",
    "Smoother",
    "Summary",
    "Table",
    "TrueNoise",
    "Units",
    "Update",
    "WriteError",
    "censored",
    "evaluate",
    "fit_many",
    "impute",
    "read_table",
    "systems",
]

# Names load on first use, so that `torchnpsem --help` does not wait for torch.
_HOMES = {
    "errors": (
        "CheckpointMismatch",
        "FitWarning",
        "InputError",
        "KernelWarning",
        "NotFittedError",
        "RankError",
        "WriteError",
    ),
    "dynamics.anchored": ("AnchoredLLR",),
    "dynamics.conv": ("ConvDynamics",),
    "dynamics.known": ("FunctionDynamics",),
    "dynamics.ode": ("ODEDynamics",),
    "dynamics.linear": ("LinearDynamics",),
    "dynamics.llr": ("LLR",),
    "dynamics.neural": ("NeuralDynamics",),
    "ssm.dynamics": ("Dynamics",),
    "ssm.catalog": ("Catalog", "Pairs"),
    "data.censoring": ("censored",),
    "data.units": ("FileUnits", "Units"),
    "evaluation": ("evaluate",),
    "imputing": ("impute",),
    "io.reader": ("Table", "read_table"),
    "jobs.many": ("Outcome", "fit_many"),
    "model": ("NPSEM",),
    "results.diagnostics": ("Diagnostics",),
    "results.evaluation": ("Evaluation",),
    "results.history": ("History", "Report"),
    "results.posterior": ("Posterior", "Simulation"),
    "results.summary": ("Summary",),
    "smoothers.base": ("Smoother",),
    "smoothers.particle.cpfbs": ("CPFBS",),
    "smoothers.newton.smoother": ("GaussNewton",),
    "smoothers.ensemble.enks": ("EnKS",),
    "model.stream": ("FilterStream", "Update"),
    "fitting.callbacks": ("Callback", "TrueNoise"),
    "fitting.run": ("Run",),
}


def __getattr__(name: str) -> Any:
    if name in ("systems", "sklearn"):
        return import_module(f"torchnpsem.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"torchnpsem.{home}"), name)
    raise AttributeError(f"module 'torchnpsem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
