"""A fit under way, as callbacks see it, and the processes that share it.

They meet only in `gather`. A rank that fails brings its error to the next meeting, so none is left
waiting. What they exchange goes through the CPU, whatever their own devices are.
"""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import starmap
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, distributed

from torchnpsem.errors import RankError
from torchnpsem.fitting.iterations import Trial
from torchnpsem.fitting.problem import Chain, History, Problem, Report, Stream
from torchnpsem.fitting.scoring import left_out_terms
from torchnpsem.model.model import Model
from torchnpsem.runtime import precise
from torchnpsem.smoothers.gauss_newton import GaussNewton, sample_size
from torchnpsem.ssm.decoder import Measured

T = TypeVar("T")


class _Failure(NamedTuple):
    message: str


class Ranks:
    """Without a group, it is one process alone."""

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.rank = 0 if group is None else distributed.get_rank(group)
        self.size = 1 if group is None else distributed.get_world_size(group)

    def gather(self, value: T) -> list[T]:
        """Return every rank's value, in their order."""
        if self.group is None:
            return [value]
        found: list[Any] = [None] * self.size
        try:
            distributed.all_gather_object(found, value, self.group)
        except RuntimeError as error:
            raise RankError(
                f"Another rank has died, or no longer answers rank {self.rank}. Its own output "
                "says why. Run the job again, and it goes on from its checkpoint, if it has one."
            ) from error
        for rank, item in enumerate(found):
            if isinstance(item, _Failure):
                raise RankError(f"Rank {rank} has failed, so this one stops too. {item.message}")
        return found

    def from_first(self, make: Callable[[], T]) -> T:
        """Call `make` on rank 0 alone, and return its result on all."""
        found: Any = self.gather(None if self.rank else make())[0]
        return found


@contextmanager
def joined_ranks() -> Iterator[Ranks]:
    """Join the other ranks if there are any, starting torch.distributed if the user has not."""
    started = distributed.is_available() and distributed.is_initialized()
    launched = "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1
    if not started and launched:
        distributed.init_process_group("gloo")
    if not (started or launched) or distributed.get_world_size() == 1:
        yield Ranks()
        return
    # The user's own group has the user's time limit, but NCCL's cannot go through the CPU.
    shared = "gloo" in distributed.get_backend()
    ranks = Ranks(distributed.group.WORLD if shared else distributed.new_group(backend="gloo"))
    try:
        yield ranks
        ranks.gather(None)
    except RankError:
        raise
    except BaseException as error:
        with suppress(RankError):
            ranks.gather(_Failure(f"{type(error).__name__}: {error}"))
        raise
    finally:
        if not shared:
            distributed.destroy_process_group(ranks.group)


# Enough to show a large difference between two models.
GLANCED_STEPS, GLANCE_PARTICLES = 2000, 16
# A curve that is only watched may be rougher still, and must not slow the fit.
WATCHED_STEPS, WATCHED_WARM_UP = 500, 3


@dataclass(eq=False, repr=False)
class Run:
    """Callbacks may read it. The loop keeps it up to date."""

    model: Any  # whatever holds the parameters for the user; the fit never looks inside
    problem: Problem
    iterations: int | None  # how many were asked for
    parameters: Model
    state: Chain
    history: History
    known_noise: dict[str, float] = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict)  # what else a checkpoint must hold
    options: dict[str, Any] = field(default_factory=dict)  # those of `fit` that shape the run
    expected: int | None = None  # the iterations that the epochs asked for will take
    writer: Any = None  # TensorBoard's, where this process has one

    @property
    def earlier(self) -> int:
        """The iterations of the fits that a warm start goes on from."""
        return self.kept.get("earlier", 0)

    @property
    def trials(self) -> list[Trial]:
        """The iterations of its start."""
        return [*starmap(Trial, json.loads(self.kept.get("trials", "[]")))]

    def paths(self) -> Tensor:
        """Return the reference paths of the last iterations, (P, T, d), in the user's units."""
        paths = self.parameters.observation.states(self.state.pool, self.state.drift)
        return self.problem.series.without_lead_in(paths, 1)

    def log_likelihood(self) -> float:
        """Estimate the log-likelihood per observed value, each left out of the dynamics' fit."""
        model, state, head = self.parameters, self.state, self.problem.series.head(WATCHED_STEPS)
        # The same random numbers every time make the curve smooth.
        how = GLANCE_PARTICLES * model.needs_particles, self.problem.generator(Stream.MONITOR)
        terms = left_out_terms(model, head, state.following, state.memory, *how, WATCHED_WARM_UP)
        seen = head.observed if head.measured is None else ~Measured.of(head).values.isnan()
        counts = precise(~terms.isnan()) @ precise(seen[: len(terms)])
        units = counts @ model.encoder.observations.spread.log()
        return float((terms.nansum() - units) / counts.sum().clamp_min(1))

    def gaussian_sample_size(self) -> float | None:
        """Under `GaussNewton`, return the share that its draws are worth, were they weighed."""
        if not isinstance(self.problem.smoother, GaussNewton) or self.parameters.transition.is_wide:
            return None
        series = self.problem.conditioned(self.parameters, self.state).series
        head = replace(series, weights=self.state.weights).head(WATCHED_STEPS)
        space = self.parameters.bind(head, self.state.memory, leave_out=True)
        if space.is_linear:
            return 1.0
        return sample_size(
            space, head, self.state.following[: len(head)], self.problem.generator(Stream.MONITOR)
        )

    def true_noise_levels(self) -> dict[str, float]:
        """Return the mean variance of Q and of R, as far as they are known.

        `known_noise` comes first. Otherwise the true states show R, and under a known m Q too.
        """
        model, series, truth = self.parameters, self.problem.series, self.problem.truth
        levels = {}
        if (truth := model.observation.on_own_axes(truth)) is not None:
            space = model.bind(series, 1)
            residuals = space.residuals(series, truth[None])[0].where(series.observed, torch.nan)
            levels["R"] = precise(residuals) * model.encoder.observations.spread
            if not model.dynamics.learns and not truth.isnan().any():
                pace = 1.0 if series.pace is None else series.pace
                errors = (space.one_step_errors(truth) / pace)[~series.unpaired]
                levels["Q"] = precise(errors) * model.encoder.states.spread
        found = {name: float(errors.square().nanmean()) for name, errors in levels.items()}
        return found | self.known_noise


class Callback:
    """Override what you need. A plain function of the report serves as `on_iteration`."""

    def on_trial(self, trial: Trial) -> None:
        """Called after each iteration of the start, which precedes `on_start`.

        Args:
            trial: what it was of, and its figures.
        """

    def on_start(self, run: Run) -> None:
        """Called before the first iteration, and again on a resume.

        Args:
            run: the fit, which stays up to date as it goes.
        """

    def on_iteration(self, report: Report) -> bool | None:
        """Called after each iteration.

        Args:
            report: that iteration's estimates and errors.

        Returns:
            True to stop the fit. The model is then finished as usual.
        """
        return None

    def on_end(self, history: History) -> None:
        """Called once the model holds its final estimates.

        Args:
            history: the reports of all iterations.
        """

    def close(self) -> None:
        """Called last, however the fit ended."""


class TrueNoise(Callback):
    """Tell the monitors the true Q and R of a simulation, to be drawn beside the estimates.

    Args:
        Q: a variance, or a matrix (d, d).
        R: a variance, or a matrix (p, p).
    """

    def __init__(self, Q: float | Tensor, R: float | Tensor) -> None:
        matrices = {
            "Q": torch.atleast_2d(torch.as_tensor(Q)),
            "R": torch.atleast_2d(torch.as_tensor(R)),
        }
        self.levels = {name: float(m.diagonal().double().mean()) for name, m in matrices.items()}

    def on_start(self, run: Run) -> None:
        run.known_noise.update(self.levels)
