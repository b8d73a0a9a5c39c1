"""The EM loop."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Protocol

from torchnpsem.errors import warn
from torchnpsem.fitting import stopping
from torchnpsem.fitting.account import account_of
from torchnpsem.fitting.callbacks import Callback
from torchnpsem.fitting.doubts import doubts_about
from torchnpsem.fitting.interrupts import DeferredInterrupts
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.recipes import recipe_for
from torchnpsem.fitting.run import Run
from torchnpsem.fitting.select import begin
from torchnpsem.fitting.starts.levels import or_with_levels
from torchnpsem.fitting.step import em_step
from torchnpsem.fitting.tuning import MOST_ITERATIONS, VALIDATE_EVERY
from torchnpsem.fitting.uncertainty import with_uncertainty
from torchnpsem.fitting.validation import Validation
from torchnpsem.results.history import History, Report
from torchnpsem.ssm.parameters import Parameters


class Holder(Protocol):
    """Is handed each new estimate, so that callbacks can use the model as the fit goes."""

    account: Any

    def adopt(self, parameters: Parameters) -> None: ...


class Keeper(Protocol):
    """Keeps a fit on disk."""

    def restore(self, problem: Problem) -> tuple[Parameters, Chain, History] | None: ...

    def write(self, chain: Chain, history: History, only_if_due: bool = False) -> None: ...


def fit(
    blank: Parameters,
    problem: Problem,
    iterations: int | None,
    validation: Validation | None,
    holder: Holder,
    keeper: Keeper | None,
    callbacks: Sequence[Callback],
) -> History:
    with ExitStack() as stack:
        with DeferredInterrupts(active=keeper is not None) as interrupts:
            resumed = None if keeper is None else keeper.restore(problem)
            begun = resumed or (*begin(blank, problem), History(seed=problem.seed))
            problem = problem.laid_out(begun[0].layout)
            run = Run(holder, problem, iterations, *begun)
            holder.adopt(run.parameters)
            _check_not_past_the_end(run)
            for callback in callbacks:
                stack.callback(callback.close)
                callback.on_start(run)
            stopped = False
            while not (stopped or interrupts.received or _is_complete(run)):
                if keeper is not None:
                    keeper.write(run.state, run.history, only_if_due=True)
                report = _iterate(run, validation)
                holder.adopt(run.parameters)
                answers = [callback.on_iteration(report) for callback in callbacks]
                stopped = any(answers)
            if keeper is not None:
                keeper.write(run.state, run.history)
        run.parameters = _finished(run)
        holder.adopt(run.parameters)
        for callback in callbacks:
            callback.on_end(run.history)
    doubts = list(doubts_about(run.parameters, problem, run.state, run.history))
    holder.account = account_of(run.parameters, problem, run.state, len(run.history), doubts)
    for doubt in doubts:
        warn(doubt)
    return run.history


def _iterate(run: Run, validation: Validation | None) -> Report:
    problem = run.problem
    generator = problem.generator(Stream.ITERATION, run.state.iteration + 1)
    run.parameters, run.state, report = em_step(run.parameters, run.state, problem, generator)
    due = report.iteration in (1, run.iterations) or report.iteration % VALIDATE_EVERY == 0
    if validation is not None and due:
        generator = problem.generator(Stream.MONITOR)
        error = validation.score(run.parameters, problem.smoother, generator)
        report = replace(report, rmse_validation=error)
    run.history.reports.append(report)
    return report


def _finished(run: Run) -> Parameters:
    last = run.state.following[-run.parameters.order :].flatten().clone()
    parameters = replace(run.parameters, last_state=last)
    own = recipe_for(parameters, run.problem.config).finish
    for finish in (*own, or_with_levels, with_uncertainty):
        parameters = finish(parameters, run.state, run.problem, run.history)
    return parameters


def _is_complete(run: Run) -> bool:
    usual = recipe_for(run.parameters, run.problem.config).iterations
    run.history.settled = stopping.has_settled(run.history, run.parameters.encoder, usual)
    if run.iterations is not None:
        return run.state.iteration >= run.iterations
    return run.history.settled or run.state.iteration >= MOST_ITERATIONS


def _check_not_past_the_end(run: Run) -> None:
    if run.iterations is not None and run.state.iteration > run.iterations:
        warn(
            f"The checkpoint is already at iteration {run.state.iteration}, past the "
            f"{run.iterations} asked for, and is used as it is. Remove it to start afresh."
        )
