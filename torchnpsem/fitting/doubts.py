"""Warnings for a result that should not be trusted as it stands."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.data.decoding import column_names
from torchnpsem.data.series import Series
from torchnpsem.errors import listed
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.starts.tuning import USUAL_ORDER, WIDEST_HISTORY
from torchnpsem.fitting.stopping import drift
from torchnpsem.fitting.tuning import FAR, NIL_SHARE, SETTLED_DRIFT, VERY_FAR
from torchnpsem.inference.chain import mixing_doubts, one_step_errors, squared_residuals
from torchnpsem.results.history import History
from torchnpsem.smoothers.newton.smoother import GaussNewton
from torchnpsem.ssm.covariance import FLOOR
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace


def doubts_about(
    parameters: Parameters, problem: Problem, chain: Chain, history: History
) -> Iterator[str]:
    if len(history) >= 2:
        change = drift(history, parameters.encoder)
        if change > 3 * SETTLED_DRIFT and not history.settled:
            yield (
                f"The fit has not settled after {len(history)} iterations: Q or R still moves "
                f"by about {change:.0%}. Raise `iterations` (--iterations), or a loader's `epochs`."
            )
        recent = history[-10:]
        yield from mixing_doubts(sum(report.replaced for report in recent) / len(recent))
    if history and not (parameters.tails or parameters.locality) and parameters.decoder is None:
        yield from _doubts_about_spikes(parameters, problem, chain)
    yield from _doubts_about_R(parameters, problem)


def exhausted_remedies(parameters: Parameters) -> set[str]:
    """Name what is no use advising, since the model has it already or can take no more."""
    most = min(USUAL_ORDER, WIDEST_HISTORY // len(parameters.Q))
    found = {
        "order": parameters.order >= most
        or parameters.decoder is not None
        or bool(parameters.locality),
        "tails": parameters.tails is not None,
        # A column's own model has tried a warp.
        "logarithm": bool(parameters.columns),
    }
    return {name for name, used in found.items() if used}


def _doubts_about_R(parameters: Parameters, problem: Problem) -> Iterator[str]:
    if parameters.forms.R.kind == "fixed":
        return
    variances, steps = parameters.R.diagonal(), parameters.Q.diagonal()
    if problem.series.drift is not None and parameters.sees_state:
        steps = steps + problem.series.drift.diff(dim=0).square().median(0).values
    beside = steps if problem.config.direct else steps.min()
    nil = (variances < (NIL_SHARE * beside).clamp_min(10 * FLOOR)).tolist()
    names = column_names(problem.config, parameters.encoder)[1]
    if lowest := [repr(name) for name, low in zip(names, nil, strict=True) if low]:
        yield (
            f"R is at its floor, next to zero, for {listed(lowest)}: the data show no noise "
            "apart from the state. The band at observed steps is then very narrow, and misses the "
            "truth if the sensor has slow errors. Give R if you know it (R=, --errors); for the "
            "band of a measurement, use interval(observed=True)."
        )


def _doubts_about_spikes(parameters: Parameters, problem: Problem, chain: Chain) -> Iterator[str]:
    series, path, remedy = (
        problem.series,
        chain.reference_path,
        'observation_tails="student" (--tails student).',
    )
    space = parameters.bind(series, chain.memory, leave_out=True)
    if parameters.layout is not None and any(_spikes(space, series, path)):
        # The chain followed the whole correction, which the finish may have weakened or dropped.
        path = (
            GaussNewton(1).sweep(space, series, path, problem.generator(Stream.FINISH, 1)).paths[0]
        )
    if not any(column.volatility.is_on for column in parameters.columns or ()):
        if any(_spikes(space, series, path)):
            yield (
                "Some values lie too far out for Gaussian noise, which inflates Q and R. "
                f"Try {remedy}"
            )
        return
    assert series.noise_factor is not None
    usual = replace(series, pace=None, noise_factor=torch.ones_like(series.noise_factor))
    if _spikes(space, usual, path)[1]:
        yield (
            "Some single values lie very far out, and the state follows them in part. If they are "
            f"faults of the sensor, try {remedy}"
        )


def _spikes(space: StateSpace, series: Series, path: Tensor) -> tuple[bool, bool]:
    """Return whether many values are far out, and whether any is very far."""
    squares = squared_residuals(space, series, path)
    # A spike that the path has followed shows as a far jump, and straight away another.
    jumps: Tensor = one_step_errors(space, path).square() / space.Q.diagonal()
    jumps = jumps / (1.0 if series.pace is None else series.pace.square())
    jumps = jumps * ~series.unpaired.unsqueeze(1)
    jumps = jumps[1:].minimum(jumps[:-1])
    far = (squares > FAR**2).sum() + (jumps > FAR**2).sum()
    many = far > 3 + 1e-3 * series.observed.sum()
    return bool(many), bool(squares.max().maximum(jumps.max()) > VERY_FAR**2)
