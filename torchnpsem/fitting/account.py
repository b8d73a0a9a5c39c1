"""What a model remembers of its fit, so that it can explain itself without the data.

That is its structure in words, a piece of its catalog, and any reasons not to trust it.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NotRequired, TypedDict

import torch
from torch import Tensor

from torchnpsem.data.encoding import column_names
from torchnpsem.data.series import Series
from torchnpsem.dynamics.evidence import least_squares
from torchnpsem.errors import listed
from torchnpsem.fitting.peaks import USUAL_ORDER, WIDEST_HISTORY
from torchnpsem.fitting.problem import SETTLED_DRIFT, Chain, History, Problem, Stream, drift
from torchnpsem.inference.chain import (
    linear_part,
    mixing_doubts,
    one_step_errors,
    squared_residuals,
)
from torchnpsem.inference.conditioning import conditioned
from torchnpsem.runtime import apply_linear, precise
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.ssm.column import STUDENT_DEGREES
from torchnpsem.ssm.decoder import LinearDecoder
from torchnpsem.ssm.factors import FactorVAR
from torchnpsem.ssm.noise import FLOOR
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace


def more_lags(exhausted: Collection[str]) -> str:
    if "order" in exhausted:
        return "If you know of a period that it has not found, give it in `seasons`."
    return "Try a higher `order`, or `seasons`."


# A tide has dozens of peaks, and the first few say what it is.
MOST_NAMED_SEASONS = 5


def seasons_in_words(parameters: Parameters) -> list[str]:
    """Return each period in the units of the time index, or else in steps."""
    clock = parameters.encoder.clock
    periods = parameters.var.seasons if parameters.var else []
    return [f"{steps:.4g} steps" if clock is None else clock.describe(steps) for steps in periods]


def structure_in_words(parameters: Parameters) -> str:
    var, seasons = parameters.var, seasons_in_words(parameters)
    named = ", ".join(seasons[:MOST_NAMED_SEASONS])
    if len(seasons) > MOST_NAMED_SEASONS:
        named += f" and {len(seasons) - MOST_NAMED_SEASONS} more"
    parts = [f"order {parameters.order}", f"seasons of {named}" if seasons else "no seasons"]
    if var is not None and var.terms.degree:
        parts.append("a trend")
    if parameters.decoder is not None:
        kind = "a linear" if isinstance(parameters.decoder, LinearDecoder) else "your"
        parts.append(
            f"{len(parameters.Q)} state(s) behind {len(parameters.R)} columns, by {kind} decoder"
        )
    if isinstance(var, FactorVAR):
        parts.append(f"{len(var.Q)} columns that share {var.rank} factor(s)")
    parts += _columns_in_words(parameters)
    if parameters.dynamics.is_linear or parameters.strength:
        parts.append("nonlinear dynamics" if parameters.strength else "linear dynamics")
    else:
        parts.append("linear dynamics, since left-out data supported nothing more")
    return "; ".join(parts)


def _columns_in_words(parameters: Parameters) -> list[str]:
    """Name what any column has."""
    found: list[str] = []
    for column in parameters.columns if parameters.conditions else ():
        measure, swings = column.measure, column.volatility
        transform = {0.0: "a logarithmic scale", 0.5: "a square-root scale"}.get(
            measure.transform.power, ""
        )
        has = {
            "a level that may drift": column.drifts,
            "seasons that drift": any(
                s.name.startswith(("season", "swell")) for s in column.states
            ),
            "a volatility": any(swings.weights[1:-1]) or swings.profile,
            "heavy tails": swings.freedom < STUDENT_DEGREES[-1],
            f"{measure.family.replace('_', ' ')} values" if measure.counts else transform: True,
            "a floor": measure.low.piled,
            "a ceiling": measure.high.piled,
        }
        found += [words for words, present in has.items() if words and present]
    return list(dict.fromkeys(found))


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
        # A column's own model has tried a transform.
        "logarithm": bool(parameters.columns),
    }
    return {name for name, used in found.items() if used}


# An R this far below Q is nil for all purposes.
NIL_SHARE = 1e-3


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
    series = problem.series
    path = chain.reference_path
    remedy = 'observation_tails="student" (--tails student).'
    space = parameters.bind(series, chain.memory, leave_out=True)
    if parameters.var is not None and any(_spikes(space, series, path)):
        # The chain followed the whole correction, which the finish may have weakened or dropped.
        path = (
            GaussNewton(1).sweep(space, series, path, problem.generator(Stream.FINISH, 1)).paths[0]
        )
    if not any(column.volatility.is_on for column in parameters.columns):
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


# In standard deviations: Gaussian noise passes the first once in 16,000 values, the second never.
FAR, VERY_FAR = 4.0, 8.0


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


class Account(TypedDict):
    iterations: int
    doubts: list[str]
    nonlinearity: float
    # Of the first columns, in the user's units: what a step starts from, its state, and m.
    catalog: list[list[list[float]]]
    # Of many columns: each one's figures, by their names in `Summary.columns`.
    columns: NotRequired[dict[str, list[float]]]


# Enough for a picture of the catalog, and little beside the model's own size.
ACCOUNT_STEPS, ACCOUNT_COLUMNS = 600, 3
# The picture also gets some stretches from later on, about the highest values.
EXTREME_STEPS, EXTREME_STRETCHES = 100, 3
# Under a right model the errors of a sampled path are independent.
REPEATED_ERRORS = 0.25


def account_of(
    parameters: Parameters, problem: Problem, chain: Chain, iterations: int, doubts: list[str]
) -> Account:
    series = problem.series
    first = max(int(series.observed.any(1).int().argmax()) - parameters.order, 0)
    inputs, after, mapped = _mapped(parameters, problem, chain, first, ACCOUNT_STEPS)
    wide = parameters.locality is not None or parameters.shares
    if len(after) <= 2 * inputs.shape[1] or wide:
        left = after - inputs[:, : after.shape[1]]
    else:
        left = after - apply_linear(least_squares(inputs, after), inputs)
    errors = after - mapped
    share = (1 - errors.square().sum() / left.square().sum()).nan_to_num(0.0).clamp(0, 1)
    repeated = (
        ((errors[1:] * errors[:-1]).sum(0) / errors.square().sum(0)).nan_to_num(0.0).abs().max()
    )
    if not wide and repeated > max(REPEATED_ERRORS, 4 / max(len(errors), 1) ** 0.5):
        doubts = [
            *doubts,
            f"One step's error foretells the next, by a correlation of {repeated:.2f}: the model "
            f"misses some memory or a season. {more_lags(exhausted_remedies(parameters))}",
        ]
    more = [] if wide else _extremes(series, first + ACCOUNT_STEPS, parameters.order)
    shown = [
        (inputs, after, mapped),
        *(_mapped(parameters, problem, chain, at, EXTREME_STEPS) for at in more),
    ]
    parts = torch.cat([torch.stack([x[:, : after.shape[1]] for x in part]) for part in shown], 1)
    catalog = parameters.untransformed(parts)[..., :ACCOUNT_COLUMNS].tolist()
    account = Account(
        iterations=iterations,
        doubts=doubts,
        nonlinearity=float(share) * bool(parameters.strength),
        catalog=catalog,
    )
    if parameters.shares:
        account["columns"] = _of_columns(parameters, problem.series, chain)
    return account


# The linear model that m is compared with gets these lags anew: the start fitted smoother paths.
ACCOUNT_LAGS = 4


def _mapped(
    parameters: Parameters, problem: Problem, chain: Chain, first: int, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return what some observed steps start from, their states, and m."""
    steps = slice(first, first + parameters.order + count)
    head, path = problem.series.stretch(steps, parameters.order), chain.reference_path[steps]
    weakened = parameters.var is not None and parameters.strength < 1 and not parameters.shares
    if problem.bare is not None and weakened:
        # The chain shared the values between the drift and the whole correction, which is gone.
        generator = problem.generator(Stream.FINISH, 3)
        head = conditioned(
            parameters, problem.bare.stretch(steps, parameters.order), generator, True
        )
        path = (
            GaussNewton(1, reroutes=False)
            .sweep(parameters.bind(head, 1), head, path, generator)
            .paths[0]
        )
    rows = head.scored
    mapped = parameters.bind(head, 1).along(path[None], head.starts)[0][0]
    before = [path.roll(lag, 0) for lag in range(1, min(parameters.order, ACCOUNT_LAGS) + 1)]
    if parameters.var is not None:
        before.insert(0, linear_part(parameters).bind(head, 1).along(path[None], head.starts)[0][0])
    inputs, after, mapped = (
        precise(x[rows]).cpu() for x in (torch.cat([*before, head.covariates], 1), path, mapped)
    )
    return inputs, after, mapped


def _extremes(series: Series, first: int, order: int) -> list[int]:
    """Return where the stretches begin that hold the highest and lowest values after `first`."""
    count = (len(series) - first) // EXTREME_STEPS
    if count < 1 or series.H is not None:
        return []
    values = series.values if series.drift is None else series.values + series.drift
    values = (values * series.observed)[-count * EXTREME_STEPS :, :ACCOUNT_COLUMNS].cpu()
    blocks, each = values.unflatten(0, (count, -1)), max(EXTREME_STRETCHES // values.shape[1], 1)
    highest = blocks.amax(1).topk(min(each, count), 0).indices
    chosen = torch.cat([highest.flatten(), blocks.amin(1).argmin(0)]).unique()
    return (len(series) - (count - chosen) * EXTREME_STEPS - order).tolist()


def _of_columns(parameters: Parameters, series: Series, chain: Chain) -> dict[str, list[float]]:
    errors = series.without_lead_in(chain.reference_path - chain.following)
    unknown_level = 1 / (1 + series.observed.sum(0))
    figures = {
        "doubt": (errors.square().mean(0) + unknown_level).sqrt(),
        "missing": 1 - series.without_lead_in(series.observed).float().mean(0),
    }
    if isinstance(var := parameters.var, FactorVAR):
        figures["shared"] = var.loadings.square().sum(1) / parameters.Q.diagonal()
    return {name: part.tolist() for name, part in figures.items()}
