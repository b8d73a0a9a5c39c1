"""What a fit holds: the problem that stays fixed, the chain that moves, and the reports so far.

The fit has settled once Q and R differ between two windows of reports by sampling noise alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.data.encoding import Encoder
from torchnpsem.data.series import Series
from torchnpsem.fitting.iterations import Figures, Learned, Loop
from torchnpsem.model.model import Model
from torchnpsem.model.sampled import catalog_of
from torchnpsem.runtime import host
from torchnpsem.sampling import make_generator
from torchnpsem.smoothers.base import Smoother
from torchnpsem.ssm.dynamics import Catalog


@dataclass(frozen=True)
class Report:
    """One iteration, in the user's units. Tensors are on the CPU.

    Attributes:
        iteration: from 1.
        Q: (d, d).
        R: (p, p).
        rmse_one_step: of the dynamics on the smoothed paths, left out in time.
        replaced: the share of steps at which the sweep left the reference path.
        rmse_state: against `truth`.
        rmse_validation: on the iterations at which `validation` is scored.
        diagnostics: from the dynamics.
        seconds: by phase.
        steps: how many the iteration smoothed.
        epoch: from 1, in a fit over a loader.
        writer: for a callback, the fit's `SummaryWriter`. None without `log_dir`, or past rank 0.
    """

    iteration: int
    Q: Tensor
    R: Tensor
    rmse_one_step: float
    replaced: float
    rmse_state: float | None = None
    rmse_validation: float | None = None
    diagnostics: dict[str, float] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    steps: int = 0
    epoch: int | None = None
    writer: Any = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"writer": None}

    def scalars(self) -> dict[str, float]:
        """Return the figures by name, Q and R as their mean variances."""
        named = {
            "Q": float(self.Q.diagonal().mean()),
            "R": float(self.R.diagonal().mean()),
            "rmse_one_step": self.rmse_one_step,
            "rmse_state": self.rmse_state,
            "rmse_validation": self.rmse_validation,
            "replaced": self.replaced,
            **self.diagnostics,
        }
        return {name: value for name, value in named.items() if value is not None}


class History(Sequence[Report]):
    """The reports of a fit, in order, those from before a resume included.

    Args:
        reports: one for each iteration.
        seed: the seed that repeats the fit.
    """

    def __init__(self, reports: Sequence[Report] = (), seed: int | None = None) -> None:
        self.reports, self.seed, self.settled = list(reports), seed, False

    def __len__(self) -> int:
        return len(self.reports)

    def __getitem__(self, position: Any) -> Any:
        return self.reports[position]

    def __iter__(self) -> Iterator[Report]:
        return iter(self.reports)

    def __repr__(self) -> str:
        return f"History(iterations={len(self)}, settled={self.settled}, seed={self.seed})"

    @property
    def best(self) -> Report | None:
        """The first report with the least validation error, if any has one."""
        scored = [report for report in self if report.rmse_validation is not None]
        return min(scored, key=lambda report: report.rmse_validation or 0.0, default=None)

    @property
    def Q(self) -> Tensor:
        """Each iteration's estimate, (iterations, d, d)."""
        return torch.stack([report.Q for report in self]) if self else torch.empty(0, 0, 0)

    @property
    def R(self) -> Tensor:
        return torch.stack([report.R for report in self]) if self else torch.empty(0, 0, 0)

    def to_frame(self) -> pd.DataFrame:
        """Return the `scalars` of each report, a row for each iteration."""
        index = pd.Index([report.iteration for report in self], name="iteration")
        return pd.DataFrame([report.scalars() for report in self], index=index)


# Means over so many iterations differ by about this much from sampling noise alone.
WINDOW, SETTLED_DRIFT = 30, 0.04
# A variance this far below the other no longer matters, though it may keep falling for ever.
NEGLIGIBLE_SHARE = 0.05


def drift(history: History, encoder: Encoder) -> float:
    """Return the relative change of Q or R, whichever is larger, between the last two windows."""
    window = min(WINDOW, len(history) // 2)
    recent = History(history[-2 * window :])
    Q = recent.Q.diagonal(0, 1, 2) / encoder.states.spread.cpu().square()
    R = recent.R.diagonal(0, 1, 2) / encoder.observations.spread.cpu().square()
    floor = NEGLIGIBLE_SHARE * (Q.mean() + R.mean()) + 1e-7
    levels = torch.stack([(part + floor).log().mean(1) for part in (Q, R)], 1)
    return float((levels[window:].mean(0) - levels[:window].mean(0)).abs().max())


# Two windows must follow the first rush. A fit that still drifts at the end seldom stops doing so.
FEWEST_ITERATIONS, MOST_ITERATIONS = 90, 400


def has_settled(history: History, encoder: Encoder, iterations: int | None) -> bool:
    """`iterations` are those that the recipe takes, if it has a number."""
    if iterations is not None:
        return len(history) >= iterations
    due = len(history) >= FEWEST_ITERATIONS and len(history) % 5 == 0
    return due and drift(history, encoder) < SETTLED_DRIFT


class Stream(IntEnum):
    """Independent random streams of one seed, so that watching a fit cannot change it."""

    START = 0
    ITERATION = 1
    FINISH = 2
    MONITOR = 3
    INFERENCE = 4
    PILOT = 5
    SCORE = 6
    BATCH = 7
    TRIAL = 8


@dataclass(frozen=True)
class Problem:
    config: Config
    smoother: Smoother
    series: Series
    truth: Tensor | None  # (T, d), standardised, NaN where unknown
    seed: int
    origins: Sequence[float | None] = (None,)  # the step at which each sequence begins, if known
    loop: Loop = field(default_factory=Loop)  # All stretches of a problem share it.
    # Steps of the fit that its pilot has already taken: from a chain's id, it and what followed.
    taken: dict[int, tuple[Any, ...]] = field(default_factory=dict)
    unseen: bool = False  # whether m has not learned from the series, as with a new batch
    reservoir: tuple[Series, Tensor] | None = None  # see `Sampled`
    bare: Series | None = None  # where `series` is conditioned: what it was before

    def laid_out(self, model: Model) -> "Problem":
        """Return the problem as a model sees it: with its lead-ins and terms, and its smoother."""
        # A model that was begun on a head has placed only the sequences in that.
        placed = model.trend.baseline.origins
        series = model.laid_out(
            self.series, [*placed, *(at or 0.0 for at in self.origins[len(placed) :])]
        )
        if series is self.series:
            return self
        truth = self.truth
        if truth is not None:
            truth = truth[(~series.unpaired).cumsum(0).sub(1).clamp_min(0)]
        smoother = (
            model.transition.smoother() if "smoother" in self.config.left_out else self.smoother
        )
        return replace(self, series=series, truth=truth, smoother=smoother)

    def conditioned(self, model: Model, chain: "Chain") -> "Problem":
        """Return the problem as m sees it, under the drift that goes with the chain's paths."""
        given = model.condition(self.series, chain.following, leave_out=True)
        if given.passes and chain.drift is not None:
            given = replace(given, drift=[*host(chain.drift).T])
        series = model.observation.linearise(given.series, chain.pool)
        return replace(self, series=series, bare=self.series if given.passes else self.bare)

    def head(self, steps: int) -> "Problem":
        """Return its beginning, with so many observed steps and each column's first value."""
        seen = self.series.observed
        end = int((seen.any(1).cumsum(0) <= steps).sum().maximum(seen.byte().argmax(0).max() + 1))
        series = self.series.head(end)
        origins = self.origins[: int(series.starts.sum())]
        return replace(
            self,
            series=series,
            truth=self.truth if self.truth is None else self.truth[:end],
            origins=origins,
        )

    @cached_property
    def longest_gap(self) -> int:
        return self.series.longest_gap()

    def generator(self, stream: Stream, iteration: int = 0) -> torch.Generator:
        return make_generator(self.series.values.device, self.seed, stream, iteration)

    def trial(
        self,
        name: str,
        state: Learned,
        step: Callable[[Learned, torch.Generator], tuple[Learned, Figures]],
        count: int,
        **options: Any,
    ) -> Learned:
        """Do as `Loop.trial`. Each step draws from a stream of its own, so any can be the first."""
        return self.loop.trial(
            name, state, lambda now, n: step(now, self.generator(Stream.TRIAL, n)), count, **options
        )

    def catalog(
        self,
        paths: Tensor,
        generator: torch.Generator,
        iteration: int,
        memory: int,
        known: Tensor | None = None,
        final: bool = False,
    ) -> Catalog:
        """Make a catalog of `paths`, from the pairs whose two steps are `known` (T,)."""
        catalog = catalog_of(self.series, paths, generator, iteration, memory)
        usable = catalog.usable if known is None else catalog.usable & known & known.roll(1)
        return replace(catalog, usable=usable, final=final, unseen=self.unseen)


@dataclass(frozen=True)
class Chain:
    """With the parameters, all that a resumed fit needs."""

    iteration: int
    memory: int  # the mixing time
    pool: Tensor  # (P, T, d): the reference paths of the last iterations, newest last
    weights: Tensor | None  # (T, p): the latent weights of Student tails
    mode: Tensor | None = None  # (T, d): where Gauss-Newton ended
    drift: Tensor | None = None  # (T, p): the draw of it under which the last path was sampled

    @property
    def reference_path(self) -> Tensor:
        return self.pool[-1]

    def head(self, steps: int) -> "Chain":
        weights, mode, drift = (
            None if part is None else part[:steps] for part in (self.weights, self.mode, self.drift)
        )
        return replace(self, pool=self.pool[:, :steps], weights=weights, mode=mode, drift=drift)

    @property
    def following(self) -> Tensor:
        """The path that the next sweep begins on."""
        return self.reference_path if self.mode is None else self.mode


def noise_levels(encoder: Encoder, Q: Tensor, R: Tensor) -> Figures:
    """Return the mean variances in the user's units."""
    parts = {"Q": (Q, encoder.states), "R": (R, encoder.observations)}
    return {
        name: float(np.mean(host(x.diagonal()) * host(scale.spread) ** 2))
        for name, (x, scale) in parts.items()
        if len(x) == len(scale)
    }
