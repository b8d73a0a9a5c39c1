"""Warnings for a result that should not be trusted as it stands."""

from torch import Tensor

from torchnpsem.errors import warn
from torchnpsem.fitting.problem import Chain, Problem
from torchnpsem.fitting.stopping import drift
from torchnpsem.fitting.tuning import FAR, SETTLED_DRIFT, VERY_FAR
from torchnpsem.inference.chain import check_mixing, one_step_errors, squared_residuals
from torchnpsem.results.history import History
from torchnpsem.ssm.parameters import Parameters


def check_fit(parameters: Parameters, problem: Problem, chain: Chain, history: History) -> None:
    if len(history) >= 2:
        change = drift(history, parameters.encoder)
        if change > 3 * SETTLED_DRIFT:
            warn(
                f"The fit has not settled after {len(history)} iterations: Q or R still moves "
                f"by about {change:.0%}. Raise `iterations` (--iterations)."
            )
        recent = history[-10:]
        check_mixing(sum(report.replaced for report in recent) / len(recent))
    if history and parameters.tails is None and _has_spikes(parameters, problem, chain):
        warn(
            "Some values lie too far out for Gaussian noise, which inflates Q and R. Try "
            'observation_tails="student" (--tails student).'
        )


def _has_spikes(parameters: Parameters, problem: Problem, chain: Chain) -> bool:
    series, path = problem.series, chain.reference_path
    space = parameters.bind(series, chain.memory, leave_out=True)
    squares = squared_residuals(space, series, path)
    # A spike that the path has followed shows as a far jump, and straight away another.
    jumps: Tensor = one_step_errors(space, path).square() / space.Q.diagonal()
    jumps = jumps * ~series.starts.unsqueeze(1)
    jumps = jumps[1:].minimum(jumps[:-1])
    far = (squares > FAR**2).sum() + (jumps > FAR**2).sum()
    many = far > 3 + 1e-3 * series.observed.sum()
    return bool(many | (squares.max().maximum(jumps.max()) > VERY_FAR**2))
