"""A fit from end to end: begin or resume, iterate with the callbacks, finish.

EM iterates over a `Feed`: here the same series each time, and in `batches.py` a loader.
"""

import copy
import json
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any, Protocol

from torchnpsem.dynamics.ensembles import edits_followed
from torchnpsem.errors import InputError, warn
from torchnpsem.fitting.account import account_of, doubts_about
from torchnpsem.fitting.column_start import with_measures
from torchnpsem.fitting.finish import finished, with_uncertainty
from torchnpsem.fitting.iterations import DeferredInterrupts, Journal, Loop
from torchnpsem.fitting.problem import (
    MOST_ITERATIONS,
    Chain,
    History,
    Problem,
    Report,
    Stream,
    has_settled,
)
from torchnpsem.fitting.run import Callback, Ranks, Run
from torchnpsem.fitting.scoring import VALIDATE_EVERY, Validation
from torchnpsem.fitting.select import begin
from torchnpsem.fitting.start import begin_warm
from torchnpsem.fitting.step import em_step, recipe_for
from torchnpsem.model.model import Model
from torchnpsem.ssm.noise import Forms


class Feed:
    ranks = Ranks()
    identity = ""  # what tells these data from others that begin alike

    def begin(self, blank: Model, problem: Problem) -> tuple[Model, Chain]:
        return begin(blank, problem)

    def start(self, run: Run) -> None:
        """Make a run ready that has just been begun."""
        if run.iterations is None:
            run.expected = recipe_for(run.parameters, run.problem.config).iterations

    def restore(self, run: Run) -> None:
        """Make a run ready that comes from a checkpoint."""

    def is_complete(self, run: Run) -> bool:
        usual = recipe_for(run.parameters, run.problem.config).iterations
        run.history.settled = has_settled(run.history, run.parameters.encoder, usual)
        if run.iterations is not None:
            return run.state.iteration >= run.iterations
        return run.history.settled or run.state.iteration >= MOST_ITERATIONS

    def step(self, run: Run) -> Report:
        model, _, stepped = run.problem.taken.pop(id(run.state), (None,) * 3)
        if model is not run.parameters:
            generator = run.problem.generator(Stream.ITERATION, run.state.iteration + 1)
            stepped = em_step(run.parameters, run.state, run.problem, generator)
        run.parameters, run.state, report = stepped
        return report

    def settings(self) -> dict[str, Any]:
        return {}


class Holder(Protocol):
    """Is handed each new estimate, so that callbacks can use the model as the fit goes."""

    account: Any

    def adopt(self, model: Model) -> None: ...

    def estimates(self, forms: Forms) -> Model: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state_dict: Any, /) -> Any: ...


class Keeper(Journal, Protocol):
    """Keeps a fit on disk."""

    def restore(self, problem: Problem, feed: Feed) -> Run | None: ...

    def write(self, run: Run, only_if_due: bool = False) -> None: ...

    def discard_start(self) -> None: ...


@dataclass(frozen=True)
class Controls:
    iterations: int | None = None
    validation: Validation | None = None
    keep_best: bool = False
    patience: int | None = None
    warm_start: bool = False  # whether the first parameters are those of an earlier fit


def fit(
    first: Model,
    problem: Problem,
    feed: Feed,
    controls: Controls,
    holder: Holder,
    keeper: Keeper | None,
    callbacks: Sequence[Callback],
) -> History:
    with ExitStack() as stack:
        for callback in callbacks:
            stack.callback(callback.close)
        with DeferredInterrupts(active=keeper is not None) as interrupts:
            listeners = [callback.on_trial for callback in callbacks]
            loop = Loop(listeners, keeper, interrupts, feed.ranks.size == 1)
            problem = replace(problem, loop=loop)
            resumed = None if keeper is None else keeper.restore(problem, feed)
            run = resumed or _begun(first, problem, feed, controls, holder, keeper)
            run.iterations, run.options = controls.iterations, _options(controls) | feed.settings()
            _check_not_past_the_end(run)
            for callback in callbacks:
                callback.on_start(run)
            save = (lambda _: None) if keeper is None else partial(keeper.write, run)
            step = partial(_iterate, run, feed, controls, callbacks)
            loop.iterate(partial(_goes_on, run, feed, controls), save, step)
            save(False)
        run.parameters = _adopted(holder, _finished(run, controls), feed.ranks)
        for callback in callbacks:
            callback.on_end(run.history)
    problem = run.problem.conditioned(run.parameters, run.state)
    doubts = list(doubts_about(run.parameters, problem, run.state, run.history))
    run.parameters.dynamics.finish()
    count = run.earlier + len(run.history)
    holder.account = account_of(run.parameters, problem, run.state, count, doubts)
    for doubt in doubts:
        warn(doubt)
    return run.history


def _begun(
    first: Model,
    problem: Problem,
    feed: Feed,
    controls: Controls,
    holder: Holder,
    keeper: Keeper | None,
) -> Run:
    earlier = holder.account["iterations"] if controls.warm_start and holder.account else 0
    try:
        model, chain = (begin_warm if controls.warm_start else feed.begin)(first, problem)
    except InputError:
        if keeper is not None:  # The options must change, and the file would then refuse them.
            keeper.discard_start()
        raise
    problem.loop.stages.clear()
    trials = json.dumps([astuple(trial)[:3] for trial in problem.loop.trials])
    model = _adopted(holder, model, feed.ranks)
    problem, history = problem.laid_out(model), History(seed=problem.seed)
    run = Run(
        holder,
        problem,
        controls.iterations,
        model,
        chain,
        history,
        kept={"earlier": earlier, "trials": trials},
    )
    feed.start(run)
    return run


def _adopted(holder: Holder, model: Model, ranks: Ranks) -> Model:
    """Ranks take the same steps, but a GPU need not round alike twice. So rank 0 decides."""
    holder.adopt(model)
    if ranks.size == 1:
        return model
    state = ranks.from_first(lambda: {key: x.cpu() for key, x in holder.state_dict().items()})
    if ranks.rank:
        holder.load_state_dict(state)
    return holder.estimates(model.forms)


def _iterate(run: Run, feed: Feed, controls: Controls, callbacks: Sequence[Callback]) -> bool:
    report = feed.step(run)
    run.parameters = _adopted(run.model, run.parameters, feed.ranks)
    due = report.iteration in (1, run.iterations) or report.iteration % VALIDATE_EVERY == 0
    if controls.validation is not None and (due or controls.keep_best or controls.patience):
        generator = run.problem.generator(Stream.MONITOR)
        error = controls.validation.score(run.parameters, run.problem.smoother, generator)
        report = replace(report, rmse_validation=error)
    run.history.reports.append(report)
    if controls.keep_best and ("best" not in run.kept or run.history.best is report):
        run.kept["best"] = copy.deepcopy(dict(run.model.state_dict()))
    report = replace(report, writer=run.writer)
    with edits_followed(run.parameters.dynamics):
        answers = [callback.on_iteration(report) for callback in callbacks]
    return any(answers)


def _finished(run: Run, controls: Controls) -> Model:
    model, problem = run.parameters, run.problem
    best = controls.keep_best and "best" in run.kept
    if best:
        run.model.load_state_dict(run.kept["best"])
        model = run.model.estimates(model.forms)
    model = model.but(last_state=run.state.following[-model.order :].flatten().clone())
    problem = problem.conditioned(model, run.state)
    if not best and (run.history or not controls.warm_start):
        model = finished(model, run.state, problem, run.history)
    return with_uncertainty(with_measures(model, problem), run.state, problem)


def _goes_on(run: Run, feed: Feed, controls: Controls, stopped: bool) -> bool:
    """All ranks end together, as soon as one would."""
    if any(feed.ranks.gather(stopped)):
        return False
    complete = feed.is_complete(run)
    best = run.history.best if controls.patience else None
    if best is not None and run.state.iteration - best.iteration >= (controls.patience or 0):
        complete = run.history.settled = True
    return not any(feed.ranks.gather(complete))


def _options(controls: Controls) -> dict[str, Any]:
    names = ("iterations", "keep_best", "patience", "warm_start")
    return {name: getattr(controls, name) or None for name in names}


def _check_not_past_the_end(run: Run) -> None:
    if run.iterations is not None and run.state.iteration > run.iterations:
        warn(
            f"The checkpoint is already at iteration {run.state.iteration}, past the "
            f"{run.iterations} asked for, and is used as it is. Remove it to start afresh."
        )
