"""Warnings for a result that should not be trusted as it stands."""

import warnings

from torch import Tensor

from torchnpsem.core.errors import FitWarning
from torchnpsem.training.chain import one_step_errors, squared_residuals
from torchnpsem.training.estimates import Estimates
from torchnpsem.training.problem import Problem, State
from torchnpsem.training.reports import History
from torchnpsem.training.stopping import TOLERANCE, drift

LEAST_REPLACED = 0.15
FAR, VERY_FAR = 4.0, 8.0


def warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=2)


def check_mixing(replaced: float) -> None:
    if replaced < LEAST_REPLACED:
        warn(
            f"The sampler hardly mixes: a sweep replaces only {replaced:.0%} of the path, so the "
            "bands are too narrow. Raise CPFBS(particles=), or hold Q at a larger value."
        )


def check_fit(model: Estimates, problem: Problem, state: State, history: History) -> None:
    if len(history) >= 2:
        change = drift(history, model.encoder.states.spread, model.encoder.observations.spread)
        if change > 3 * TOLERANCE:
            warn(
                f"The fit has not settled after {len(history)} iterations: Q or R still moves "
                f"by about {change:.0%}. Raise `iterations` (--iterations)."
            )
        recent = history[-10:]
        check_mixing(sum(report.replaced for report in recent) / len(recent))
    if history and model.tails is None and _has_spikes(model, problem, state):
        warn(
            "Some values lie too far out for Gaussian noise, which inflates Q and R. Try "
            'observation_tails="student" (--tails student).'
        )


def _has_spikes(model: Estimates, problem: Problem, state: State) -> bool:
    series, path = problem.series, state.reference_path
    space = model.bind(series, problem.forms, state.memory, leave_out=True)
    squares = squared_residuals(space, series, path)
    # A spike that the path has followed shows as a far jump, and straight away another.
    jumps: Tensor = one_step_errors(space, path).square() / space.Q.diagonal()
    jumps = jumps * ~series.starts.unsqueeze(1)
    jumps = jumps[1:].minimum(jumps[:-1])
    far = (squares > FAR**2).sum() + (jumps > FAR**2).sum()
    many = far > 3 + 1e-3 * series.observed.sum()
    return bool(many | (squares.max().maximum(jumps.max()) > VERY_FAR**2))
