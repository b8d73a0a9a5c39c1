"""What stays fixed during a fit, and the Markov chain that moves."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.core.runtime import host, make_generator
from torchnpsem.data.series import Series
from torchnpsem.fitting.tuning import FEWEST_STEPS, PIVOT_PATHS, RECENT_LAGS
from torchnpsem.inference.dressing import Dressing
from torchnpsem.results.history import Report
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.default import default_smoother
from torchnpsem.ssm.catalog import Catalog
from torchnpsem.ssm.layout import Layout, laid_out
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.sites import as_sites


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


@dataclass(frozen=True)
class Problem:
    config: Config
    smoother: Smoother
    series: Series
    truth: Tensor | None  # (T, d), standardised, NaN where unknown
    seed: int
    origins: Sequence[float | None] = (None,)  # the step at which each sequence begins, if known
    # The iterations that the start has run, by what they were for. All stretches share it.
    trials: dict[str, list[Report]] = field(default_factory=dict)
    curves: dict[str, list[dict[str, float]]] = field(default_factory=dict)  # of other passes
    # Steps of the fit that its pilot has already taken: from a chain's id, it and what followed.
    taken: dict[int, tuple[Any, ...]] = field(default_factory=dict)
    unseen: bool = False  # whether m has not learned from the series, as with a new batch
    bare: Series | None = None  # where `series` is dressed: what it was before
    # Wraps a long stage of the start, given its name and its length, to show the time left.
    counted: Callable[[Iterable[Any], str, int], Iterable[Any]] = lambda items, name, count: items

    def laid_out(self, layout: Layout | None) -> "Problem":
        """Return the problem as a model with memory sees it: with lead-ins, and its smoother."""
        if layout is None:
            return self
        # A model that was begun on a head has placed only the sequences in that.
        known = [origin or 0.0 for origin in self.origins[len(layout.origins) :]]
        series = laid_out(self.series, layout.terms, layout.order, [*layout.origins, *known])
        truth = self.truth
        if truth is not None:
            truth = truth[(~series.unpaired).cumsum(0).sub(1).clamp_min(0)]
        smoother = default_smoother(layout) if "smoother" in self.config.left_out else self.smoother
        return replace(self, series=series, truth=truth, smoother=smoother)

    def dressed(self, parameters: Parameters, chain: "Chain") -> "Problem":
        """Return the problem as m sees it, under the drift that goes with the chain's paths."""
        if parameters.decoder is not None:
            pivots = chain.pool[-PIVOT_PATHS:].mean(0)
            return replace(self, series=as_sites(parameters.emission, self.series, pivots))
        if not parameters.dresses or self.series.drift is not None:
            return self
        dressing = Dressing.of(parameters, self.series, chain.following, leave_out=True)
        if chain.drift is not None:
            dressing = replace(dressing, drift=host(chain.drift))
        return replace(self, series=dressing.series, bare=self.series)

    def head(self, steps: int) -> "Problem":
        """Return its beginning, with so many observed steps and each column's first value."""
        seen = self.series.observed
        end = int((seen.any(1).cumsum(0) <= steps).sum().maximum(seen.byte().argmax(0).max() + 1))
        series = self.series.stretch(slice(end))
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

    @cached_property
    def _continuing(self) -> Tensor:
        return ~self.series.starts

    def trusted(self, parameters: Parameters) -> Tensor:
        """Return the steps (T,) that m and Q learn from."""
        if parameters.layout is None:
            return self._continuing
        return trusted_steps(self.series, parameters.order if parameters.strength else 0)

    def generator(self, stream: Stream, iteration: int = 0) -> torch.Generator:
        return make_generator(self.series.values.device, self.seed, stream, iteration)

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
        starts, paired = self.series.starts, ~self.series.unpaired
        usable = paired if known is None else paired & known & known.roll(1)
        given = paths, self.series.covariates, usable, starts, generator, iteration, final, memory
        return Catalog(*given, spans=self.series.spans, unseen=self.unseen)


@dataclass(frozen=True)
class Chain:
    """With the parameters, all that a resumed fit needs."""

    iteration: int
    memory: int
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


def trusted_steps(series: Series, order: int) -> Tensor:
    """Return the steps (T,) to learn from: those observed after observed ones, if they are enough.

    In a gap a sample is Gaussian, so it strays from the routes that a nonlinear map can take.
    """
    seen, times = series.observed.any(1), torch.arange(len(series), device=series.starts.device)
    run, usable = times - (times * ~seen).cummax(0).values, seen & ~series.unpaired
    for reach in (min(order, RECENT_LAGS), 1) if order else ():
        chosen = usable & (run > reach)
        if chosen.sum() >= max(int(usable.sum()) // 3, FEWEST_STEPS):
            return chosen
    return usable
