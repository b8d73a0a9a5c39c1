"""The EM loop."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.training import stopping
from torchnpsem.training.chain import GLANCE_PARTICLES, filtered, one_step_errors
from torchnpsem.training.checkpoint import Checkpoint
from torchnpsem.training.doubts import check_fit, warn
from torchnpsem.training.estimates import Estimates
from torchnpsem.training.finish import finish
from torchnpsem.training.interrupts import DeferredInterrupts
from torchnpsem.training.problem import Problem, State, Stream
from torchnpsem.training.reports import Callback, History
from torchnpsem.training.start import start
from torchnpsem.training.step import step
from torchnpsem.training.validation import Validation

VALIDATE_EVERY = 5


class Run:
    """A fit under way. Callbacks may read its `model`, `state`, `history` and `iterations`."""

    state: State
    history: History

    def __init__(
        self,
        model: Estimates,
        problem: Problem,
        iterations: int | None,
        validation: Validation | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.model, self.problem, self.iterations = model, problem, iterations
        self.validation, self.checkpoint = validation, checkpoint
        self.known_noise: dict[str, float] = {}

    def execute(self, callbacks: Sequence[Callback]) -> History:
        model, problem, checkpoint = self.model, self.problem, self.checkpoint
        with ExitStack() as stack:
            with DeferredInterrupts(active=checkpoint is not None) as interrupts:
                self._start_or_resume()
                for callback in callbacks:
                    stack.callback(callback.close)
                    callback.on_start(self)
                stopped = False
                while not (stopped or interrupts.received or self._is_complete()):
                    if checkpoint is not None:
                        checkpoint.write_if_due(model, self.state, self.history)
                    stopped = self._iterate(callbacks)
                if checkpoint is not None:
                    checkpoint.write(model, self.state, self.history)
            finish(model, problem, self.state, self.history)
            for callback in callbacks:
                callback.on_end(self.history)
        check_fit(model, problem, self.state, self.history)
        return self.history

    def paths(self) -> Tensor:
        """Return the reference paths of the last iterations, (P, T, d), in the user's units."""
        return self.model.encoder.states.restore(self.state.pool)

    def log_likelihood(self) -> float:
        """Estimate the log-likelihood per observed value, each left out of the dynamics' fit."""
        model, problem, state = self.model, self.problem, self.state
        space = model.bind(problem.series, problem.forms, state.memory, leave_out=True)
        # The same random numbers every time make the curve smooth.
        generator = problem.generator(Stream.MONITOR)
        result = filtered(space, problem.series, state.reference_path, GLANCE_PARTICLES, generator)
        counts = precise(problem.series.observed[: len(result.means)].sum(0))
        units = counts @ model.encoder.observations.spread.log()
        return float((precise(result.log_likelihoods).sum() - units) / counts.sum().clamp_min(1))

    def true_noise_levels(self) -> dict[str, float]:
        """Return the mean variance of Q and of R, as far as they are known.

        `known_noise` comes first. Otherwise the true states show R, and under a known m Q too.
        """
        model, series, truth = self.model, self.problem.series, self.problem.truth
        levels = {}
        if truth is not None:
            space = model.bind(series, self.problem.forms, 1)
            residuals = space.residuals(series, truth[None])[0].where(series.observed, torch.nan)
            levels["R"] = precise(residuals) * model.encoder.observations.spread
            if not model.dynamics.learns and not truth.isnan().any():
                errors = one_step_errors(space, truth)[~series.starts]
                levels["Q"] = precise(errors) * model.encoder.states.spread
        found = {name: float(errors.square().nanmean()) for name, errors in levels.items()}
        return found | self.known_noise

    def _start_or_resume(self) -> None:
        resumed = self.checkpoint and self.checkpoint.restore(self.model, self.problem)
        self.state, self.history = resumed or (
            start(self.model, self.problem),
            History(seed=self.problem.seed),
        )
        if self.iterations is not None and self.state.iteration > self.iterations:
            warn(
                f"The checkpoint is already at iteration {self.state.iteration}, past the "
                f"{self.iterations} asked for, and is used as it is. Remove it to start afresh."
            )

    def _iterate(self, callbacks: Sequence[Callback]) -> bool:
        self.state, report = step(self.model, self.problem, self.state)
        due = report.iteration in (1, self.iterations) or report.iteration % VALIDATE_EVERY == 0
        if self.validation is not None and due:
            error = self.validation.score(self.model, self.problem.generator(Stream.MONITOR))
            report = replace(report, rmse_validation=error)
        self.history.reports.append(report)
        answers = [callback.on_iteration(report) for callback in callbacks]
        return any(answers)

    def _is_complete(self) -> bool:
        encoder, done = self.model.encoder, self.state.iteration
        self.history.settled = stopping.has_settled(
            self.history, encoder.states.spread, encoder.observations.spread
        )
        if self.iterations is not None:
            return done >= self.iterations
        return self.history.settled or done >= stopping.MOST_ITERATIONS
