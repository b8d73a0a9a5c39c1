"""Stochastic EM over a `DataLoader`: each batch is smoothed, and then learned from.

Each rank runs the smoother to equilibrium on its own batch, which is most of the work. The paths
are pooled, and all ranks take the same `em_step` on them.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.data.batches import Batch, BatchReader, blamed_on
from torchnpsem.data.encoding import Data
from torchnpsem.data.series import Series
from torchnpsem.errors import InputError, warn
from torchnpsem.fitting.loop import Feed
from torchnpsem.fitting.problem import Chain, Problem, Report, Stream
from torchnpsem.fitting.run import Ranks, Run
from torchnpsem.fitting.select import START_ITERATIONS, Candidate
from torchnpsem.fitting.step import em_step, recipe_for
from torchnpsem.inference.smoothing import burnt_in
from torchnpsem.io.containers import as_array
from torchnpsem.model.conditioning import conditioned
from torchnpsem.model.model import Model
from torchnpsem.model.phases import placed_in_time
from torchnpsem.model.sampled import Recipe
from torchnpsem.runtime import repeats
from torchnpsem.sampling import make_generator, uniform

# A long sequence is kept or dropped in pieces, each long beside the history that leads it in.
PIECE_STEPS, PIECE_ORDERS = 500, 8


@dataclass(frozen=True)
class Reservoir:
    """Pieces of sequences, the newest first. Those of the highest rank stay."""

    series: Series
    paths: Tensor  # (S, T, d)
    ranks: Tensor  # (T,), the same throughout a piece

    @staticmethod
    def of(
        series: Series, paths: Tensor, order: int, log_weight: float, generator: torch.Generator
    ) -> "Reservoir":
        """Rank a batch's pieces so that each stays in proportion to its weight (Gumbel top-k)."""
        times = torch.arange(len(series), device=paths.device)
        places = times - (times * series.starts).cummax(0).values
        places = places % max(PIECE_STEPS, PIECE_ORDERS * order)
        lead_in = None if series.lead_in is None else series.lead_in | (places < order)
        luck = -(-uniform((len(series),), paths, generator).log()).clamp_min(1e-30).log()
        pieces = replace(series, starts=places == 0, lead_in=lead_in)
        return Reservoir(pieces, paths, log_weight + luck[times - places])

    def after(self, newer: "Reservoir", room: int) -> "Reservoir":
        """Return `newer` whole, and as many of these pieces as there is room for beside it."""
        left, kept = room - len(newer.ranks), self.ranks > -torch.inf
        if left < len(self.ranks):
            kept = self.ranks > self.ranks.sort(descending=True).values[max(left, 0)]
        rows = kept.nonzero()[:, 0]
        return Reservoir(
            Series.join([newer.series, self.series.rows(rows)]),
            torch.cat([newer.paths, self.paths[:, rows]], 1),
            torch.cat([newer.ranks, self.ranks[rows]]),
        )


# Beside a batch, the present Q and R count as so many steps. It steadies them under small batches.
NOISE_INERTIA = 300


def _recipe_for(model: Model, config: Config) -> Recipe:
    """The noise comes first, while the batch is still new to m. That learns from the reservoir."""
    usual = model.transition.recipe(config)
    accelerated = usual.accelerated and usual.noise_first
    return Recipe(model.transition.batch_order, None, True, accelerated, NOISE_INERTIA)


# The start chooses the units, the order and the seasons from so many steps.
START_STEPS = 2000
# Past this m gains little, and LLR's search slows. A field's steps are wider, so it keeps fewer.
RESERVOIR_STEPS, RESERVOIR_VALUES = 10_000, 1_000_000
# Paths from an early, poor model hold EM back. So at most this share of the steps seen is kept,
# each with a weight of its iteration to this power.
REMEMBERED_SHARE, RECENCY = 0.3, 3.0
# Enough for a picture to show a band.
RESERVOIR_PATHS = 4


class Batches(Feed):
    """A run's problem and pool are the reservoir's, so monitors and the finish need no other."""

    def __init__(
        self, reader: BatchReader, read: Callable[[Batch], Data], epochs: int | None, ranks: Ranks
    ) -> None:
        self.reader, self.read, self.epochs, self.ranks = reader, read, epochs, ranks
        heads = ranks.gather(reader.peek(START_STEPS // ranks.size))
        if not any(heads):
            raise InputError(
                "The loader is empty: it gave no batch. Check its dataset, and that drop_last=True "
                "does not drop the only one."
            )
        if all(heads[:2]) and len(heads) > 1 and _alike(heads[0][0], heads[1][0]):
            warn("The ranks read the same batches. Give the loader a DistributedSampler.")
        self.head = Batch.join([batch for head in heads for batch in head])
        self.lengths, self.steps_seen = ranks.gather(reader.length), 0
        self.identity = f" in {self.lengths} batches of {reader.loader.batch_size}"

    def settings(self) -> dict[str, Any]:
        size = self.reader.loader.batch_size
        return {"epochs": self.epochs, "batch_size": size, "ranks": self.ranks.size}

    def begin(self, blank: Model, problem: Problem) -> tuple[Model, Chain]:
        """Iterate on the first batches too: EM's slow part needs iterations more than data."""
        problem = replace(problem, unseen=True)
        begun = Candidate.of("first batches", super().begin(blank, problem), problem)
        if all(trial.name != "teacher" for trial in problem.loop.trials):
            usual = recipe_for(begun.parameters, problem.config).iterations
            begun = begun.run(usual or START_ITERATIONS)
        begun.parameters.dynamics.go_on()
        return begun.parameters, replace(begun.chain, iteration=0)

    def start(self, run: Run) -> None:
        series, generator = run.problem.series, run.problem.generator(Stream.START, 4)
        series = conditioned(run.parameters, series, generator, drawn=True)
        sweep, weights = burnt_in(run.parameters, run.problem.smoother, series, generator)
        paths, series = self._kept_paths(run, sweep.paths), replace(series, weights=weights)
        self._hold(run, Reservoir.of(series, paths, run.parameters.order, -RECENCY, generator), 0)

    def restore(self, run: Run) -> None:
        stored, device = run.kept["batches"], run.state.pool.device
        series = Series(**{name: part.to(device) for name, part in stored["series"].items()})
        reservoir = Reservoir(series, run.state.pool, stored["ranks"].to(device))
        self.steps_seen = stored["steps"]
        self.reader.go_to(stored["epoch"], stored["taken"])
        self._hold(run, reservoir, run.state.iteration)

    def is_complete(self, run: Run) -> bool:
        reader = self.reader
        while not any(self.ranks.gather(bool(reader.peek(1)))):
            if not reader.taken:
                raise InputError(
                    f"The loader is empty in epoch {reader.epoch + 1}, as over a generator that "
                    "has run out. Use epochs=1, or a dataset whose __iter__ begins again."
                )
            if reader.epoch + 1 >= (self.epochs or math.inf):
                return True
            reader.go_to(reader.epoch + 1, 0)
        enough = super().is_complete(run)
        if self.epochs is None:
            return enough and (run.iterations is not None or reader.epoch > 0)
        return reader.epoch >= self.epochs or (enough and run.iterations is not None)

    def step(self, run: Run) -> Report:
        model, iteration, began = run.parameters, run.state.iteration + 1, time.perf_counter()
        series, paths, following = self._pooled(run, self._smoothed(run, iteration))
        generator = run.problem.generator(Stream.ITERATION, iteration)
        # Weights under an optimiser remember by themselves, and gain most from new rows.
        trained = model.dynamics.optimizers()
        log_weight = RECENCY * (iteration if trained else math.log(iteration))
        newer = Reservoir.of(series, paths, model.order, log_weight, generator)
        self.steps_seen += len(series)
        room = min(repeats(RESERVOIR_STEPS), RESERVOIR_VALUES // len(model.Q))
        room = min(room, max(int(REMEMBERED_SHARE * self.steps_seen), START_STEPS))
        self._hold(run, self.reservoir.after(newer, room), iteration)

        reservoir = run.problem.series, run.state.pool
        problem = replace(run.problem, series=replace(series, weights=None), reservoir=reservoir)
        chain = Chain(iteration - 1, run.state.memory, following[None], series.weights)
        seconds = {"batch": time.perf_counter() - began}
        run.parameters, _, report = em_step(
            model, chain, problem, generator, _recipe_for(model, problem.config)
        )
        return replace(report, seconds=seconds | report.seconds, epoch=self.reader.epoch + 1)

    def _smoothed(self, run: Run, iteration: int) -> tuple[Series, Tensor, Tensor] | None:
        """Return this rank's batch, paths through it, and the one that a sweep goes on from."""
        model, problem, reader = run.parameters, run.problem, self.reader
        if (batch := reader.take()) is None:
            reader.taken += 1  # in step with the ranks that have more
            return None
        with blamed_on(f"batch {reader.taken} of the loader"):
            data = self.read(batch)
        series = model.encoder.encode(data, model.Q)
        series = placed_in_time(model, series, model.encoder.origins(data.y))
        stream = Stream.BATCH, iteration, self.ranks.rank
        generator = make_generator(model.Q.device, problem.seed, *stream)
        series = conditioned(model, series, generator, drawn=True)
        sweep, weights = burnt_in(model, problem.smoother, series, generator, leave_out=True)
        return replace(series, weights=weights), self._kept_paths(run, sweep.paths), sweep.following

    def _pooled(
        self, run: Run, own: tuple[Series, Tensor, Tensor] | None
    ) -> tuple[Series, Tensor, Tensor]:
        def moved(part: tuple[Series, Tensor, Tensor], to: Any) -> tuple[Series, Tensor, Tensor]:
            return part[0].map(lambda x: x.to(to)), part[1].to(to), part[2].to(to)

        if self.ranks.size == 1 and own is not None:
            return own
        found = self.ranks.gather(own and moved(own, "cpu"))
        parts = [moved(part, run.parameters.Q.device) for part in found if part is not None]
        series, paths, following = zip(*parts, strict=True)
        return Series.join(list(series)), torch.cat(paths, 1), torch.cat(following)

    def _kept_paths(self, run: Run, paths: Tensor) -> Tensor:
        paths = run.parameters.transition.taught_paths(paths)
        return paths[: 1 if run.parameters.dynamics.expensive else RESERVOIR_PATHS]

    def _hold(self, run: Run, reservoir: Reservoir, iteration: int) -> None:
        self.reservoir, series, reader = reservoir, reservoir.series, self.reader
        run.problem = replace(run.problem, series=replace(series, weights=None), unseen=True)
        model = run.parameters
        memory = run.state.memory
        if iteration > run.state.iteration:
            memory = model.transition.mixing_time(model, series.head(START_STEPS))
        run.state = Chain(iteration, memory, reservoir.paths, series.weights)
        run.kept["batches"] = {
            "series": series.present(),
            "ranks": reservoir.ranks,
            "steps": self.steps_seen,
            "epoch": reader.epoch,
            "taken": reader.taken,
            "shuffled": reader.shuffles,
        }
        if self.epochs is not None and None not in self.lengths:
            run.expected = self.epochs * max(length or 0 for length in self.lengths)


def _alike(first: Batch, second: Batch) -> bool:
    ours, theirs = (as_array(batch.y[0], "y") for batch in (first, second))
    return np.array_equal(ours, theirs, equal_nan=True)
