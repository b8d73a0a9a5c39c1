"""What the loop iterates over: here the same series each time, and in `batches.py` a loader."""

from typing import Any

from torchnpsem.core.ranks import Ranks
from torchnpsem.fitting import stopping
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.recipes import recipe_for
from torchnpsem.fitting.run import Run
from torchnpsem.fitting.select import begin
from torchnpsem.fitting.step import em_step
from torchnpsem.fitting.tuning import MOST_ITERATIONS
from torchnpsem.results.history import Report
from torchnpsem.ssm.parameters import Parameters


class Feed:
    ranks = Ranks()
    identity = ""  # what tells these data from others that begin alike

    def begin(self, blank: Parameters, problem: Problem) -> tuple[Parameters, Chain]:
        return begin(blank, problem)

    def start(self, run: Run) -> None:
        """Make a run ready that has just been begun."""
        if run.iterations is None:
            run.expected = recipe_for(run.parameters, run.problem.config).iterations

    def restore(self, run: Run) -> None:
        """Make a run ready that comes from a checkpoint."""

    def is_complete(self, run: Run) -> bool:
        usual = recipe_for(run.parameters, run.problem.config).iterations
        run.history.settled = stopping.has_settled(run.history, run.parameters.encoder, usual)
        if run.iterations is not None:
            return run.state.iteration >= run.iterations
        return run.history.settled or run.state.iteration >= MOST_ITERATIONS

    def step(self, run: Run) -> Report:
        parameters, _, stepped = run.problem.taken.pop(id(run.state), (None,) * 3)
        if parameters is not run.parameters:
            generator = run.problem.generator(Stream.ITERATION, run.state.iteration + 1)
            stepped = em_step(run.parameters, run.state, run.problem, generator)
        run.parameters, run.state, report = stepped
        return report

    def settings(self) -> dict[str, Any]:
        return {}
