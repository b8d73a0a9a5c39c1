"""Everything that decides the result of fitting a file."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch

from torchnpsem.config import AUTO, ESTIMATED
from torchnpsem.data.measure_options import read_bounds, read_observation
from torchnpsem.data.memory_options import read_order, read_seasons
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.conv import ConvDynamics
from torchnpsem.dynamics.linear import LinearDynamics
from torchnpsem.dynamics.llr import LLR
from torchnpsem.dynamics.neural import NeuralDynamics
from torchnpsem.errors import InputError, check_choice, optional_count
from torchnpsem.model import NPSEM
from torchnpsem.smoothers.ensemble.enks import EnKS
from torchnpsem.smoothers.particle.cpfbs import CPFBS
from torchnpsem.tables.options import ReadOptions

DYNAMICS = {
    "anchored": AnchoredLLR,
    "llr": LLR,
    "linear": LinearDynamics,
    "neural": NeuralDynamics,
    "conv": ConvDynamics,
}
SMOOTHERS = {"cpfbs": CPFBS, "enks": EnKS}


@dataclass(frozen=True)
class Columns:
    """Which columns of a file play which part. A model remembers them."""

    values: tuple[str, ...] | None = None
    covariates: tuple[str, ...] = ()
    log: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()
    log1p: tuple[str, ...] = ()
    angles: tuple[str, ...] = ()


@dataclass(frozen=True)
class ModelOptions:
    dynamics: str | None = None
    smoother: str | None = None
    tails: str = "gaussian"
    Q: str | None = None
    R: str = "diagonal"
    iterations: int | None = None
    seed: int | None = None
    device: str | None = None
    order: int | str | None = None
    seasons: Any = None
    observation: Any = None
    bounds: Any = None
    drift: bool | None = None
    volatility: bool | None = None
    states: int | None = None
    rank: int | None = None

    def __post_init__(self) -> None:
        _kind("--dynamics", self.dynamics or "anchored", DYNAMICS)
        _kind("--smoother", self.smoother or "cpfbs", SMOOTHERS)
        read_order(1 if self.order is None else self.order)
        read_seasons(() if self.seasons is None else self.seasons)
        read_observation(AUTO if self.observation is None else self.observation)
        read_bounds(self.bounds)
        check_choice("--tails", self.tails, ("gaussian", "student"))
        check_choice("--Q", self.Q or "diagonal", (*ESTIMATED, "local"))
        check_choice("--R", self.R, ESTIMATED)
        optional_count("--iterations", self.iterations, 0)
        optional_count("--states", self.states)
        optional_count("--rank", self.rank, 0)
        optional_count("--seed", self.seed, 0)

    def canonical(self) -> dict[str, Any]:
        """Return what decides the result, however it was spelled."""
        kinds: dict[str, dict] = {"dynamics": DYNAMICS, "smoother": SMOOTHERS}
        values: dict[str, Any] = asdict(self) | {"device": None}
        values = {k: x for k, x in values.items() if x is not None or k not in ("states", "rank")}
        values |= {
            name: _kind(name, values[name], kinds[name]).__name__ for name in kinds if values[name]
        }
        return values | {"seasons": None if self.seasons is None else read_seasons(self.seasons)}

    def build(self, known_R: object = None) -> NPSEM:
        model = NPSEM(
            _kind("--dynamics", self.dynamics, DYNAMICS)() if self.dynamics else None,
            _kind("--smoother", self.smoother, SMOOTHERS)() if self.smoother else None,
            Q=self.Q or AUTO,
            R=self.R if known_R is None else known_R,
            observation_tails=self.tails,
            order=self.order,
            seasons=self.seasons,
            observation=self.observation,
            bounds=self.bounds,
            drift=AUTO if self.drift is None else self.drift,
            volatility=AUTO if self.volatility is None else self.volatility,
            state_dim=self.states,
            decoder=None if self.states is None else "linear",
            rank=self.rank,
        )
        return model.to(choose_device(self.device))


@dataclass(frozen=True)
class FitOptions:
    columns: Columns = field(default_factory=Columns)
    reading: ReadOptions = field(default_factory=ReadOptions)
    model: ModelOptions = field(default_factory=ModelOptions)
    covariates_file: Path | None = None
    command: str = ""  # as it was typed, for the results to record


def choose_device(name: str | None) -> torch.device:
    if name in (None, "auto"):
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    try:
        torch.ones(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"--device {name} cannot be used here ({str(error).splitlines()[0][:100]}). "
            "Use --device cpu, or install a build of torch for that device."
        ) from error
    return torch.device(str(name))


def _kind(flag: str, name: str, kinds: dict) -> type:
    """Accept the short name, or that of the Python class, in any case."""
    spelled = name.casefold().replace("-", "").replace("_", "")
    short = next(
        (key for key, kind in kinds.items() if kind.__name__.casefold() == spelled), spelled
    )
    check_choice(flag, short if short in kinds else name, kinds)
    return kinds[short]
