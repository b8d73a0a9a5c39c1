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
from torchnpsem.model.conditioning import conditioned
from torchnpsem.model.model import Model
from torchnpsem.runtime import apply_linear, precise
from torchnpsem.smoothers.chain import mixing_doubts
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.ssm.column import STUDENT_DEGREES
from torchnpsem.ssm.noise import FLOOR
from torchnpsem.ssm.statespace import StateSpace


def more_lags(exhausted: Collection[str]) -> str:
    if "order" in exhausted:
        return "If you know of a period that it has not found, give it in `seasons`."
    return "Try a higher `order`, or `seasons`."


# A tide has dozens of peaks, and the first few say what it is.
MOST_NAMED_SEASONS = 5


def seasons_in_words(model: Model) -> list[str]:
    """Return each period in the units of the time index, or else in steps."""
    clock = model.encoder.clock
    periods = model.trend.baseline.seasons
    return [f"{steps:.4g} steps" if clock is None else clock.describe(steps) for steps in periods]


def structure_in_words(model: Model) -> str:
    seasons = seasons_in_words(model)
    named = ", ".join(seasons[:MOST_NAMED_SEASONS])
    if len(seasons) > MOST_NAMED_SEASONS:
        named += f" and {len(seasons) - MOST_NAMED_SEASONS} more"
    parts = [f"order {model.order}", f"seasons of {named}" if seasons else "no seasons"]
    parts += ["a trend"] * bool(model.trend.baseline.terms.degree)
    parts += [
        *model.observation.in_words(),
        *model.transition.in_words(),
        *_columns_in_words(model),
    ]
    if model.dynamics.is_linear or model.strength:
        parts.append("nonlinear dynamics" if model.strength else "linear dynamics")
    else:
        parts.append("linear dynamics, since left-out data supported nothing more")
    return "; ".join(parts)


def _columns_in_words(model: Model) -> list[str]:
    """Name what any column has."""
    found: list[str] = []
    for column in model.columns():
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


def doubts_about(model: Model, problem: Problem, chain: Chain, history: History) -> Iterator[str]:
    if len(history) >= 2:
        change = drift(history, model.encoder)
        if change > 3 * SETTLED_DRIFT and not history.settled:
            yield (
                f"The fit has not settled after {len(history)} iterations: Q or R still moves "
                f"by about {change:.0%}. Raise `iterations` (--iterations), or a loader's `epochs`."
            )
        recent = history[-10:]
        yield from mixing_doubts(sum(report.replaced for report in recent) / len(recent))
    if history and "tails" not in exhausted_remedies(model):
        yield from _doubts_about_spikes(model, problem, chain)
    yield from _doubts_about_R(model, problem)


def exhausted_remedies(model: Model) -> set[str]:
    """Name what is no use advising, since the model has it already or can take no more."""
    most = min(USUAL_ORDER, WIDEST_HISTORY // len(model.Q))
    found = {
        "order": model.order >= most,
        "tails": not model.observation.tails.is_gaussian,
        # A column's own model has tried a transform.
        "logarithm": bool(model.observation.measures),
    }
    return (
        {name for name, used in found.items() if used}
        | model.transition.refuses
        | model.observation.refuses
    )


# An R this far below Q is nil for all purposes.
NIL_SHARE = 1e-3


def _doubts_about_R(model: Model, problem: Problem) -> Iterator[str]:
    if model.forms.R.kind == "fixed":
        return
    variances, steps = model.R.diagonal(), model.Q.diagonal()
    if problem.series.drift is not None:
        moves = problem.series.drift.diff(dim=0).square().median(0).values
        steps = steps + model.observation.in_state(moves)
    beside = steps if problem.config.direct else steps.min()
    nil = (variances < (NIL_SHARE * beside).clamp_min(10 * FLOOR)).tolist()
    names = column_names(problem.config, model.encoder)[1]
    if lowest := [repr(name) for name, low in zip(names, nil, strict=True) if low]:
        yield (
            f"R is at its floor, next to zero, for {listed(lowest)}: the data show no noise "
            "apart from the state. The band at observed steps is then very narrow, and misses the "
            "truth if the sensor has slow errors. Give R if you know it (R=, --errors); for the "
            "band of a measurement, use interval(observed=True)."
        )


def _doubts_about_spikes(model: Model, problem: Problem, chain: Chain) -> Iterator[str]:
    series, path = problem.series, chain.reference_path
    if series.pivots is not None:  # Pseudo-observations of whole rows show no single value.
        return
    remedy = 'observation_tails="student" (--tails student).'
    space = model.bind(series, chain.memory, leave_out=True)
    if not model.needs_particles and any(_spikes(space, series, path)):
        # The chain followed the whole correction, which the finish may have weakened or dropped.
        path = (
            GaussNewton(1).sweep(space, series, path, problem.generator(Stream.FINISH, 1)).paths[0]
        )
    if not any(own.is_on for own in model.noise.volatilities):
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
    squares = space.squared_residuals(series, path)
    # A spike that the path has followed shows as a far jump, and straight away another.
    jumps: Tensor = space.one_step_errors(path).square() / space.Q.diagonal()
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
    model: Model, problem: Problem, chain: Chain, iterations: int, doubts: list[str]
) -> Account:
    series = problem.series
    first = max(int(series.observed.any(1).int().argmax()) - model.order, 0)
    inputs, after, mapped = _mapped(model, problem, chain, first, ACCOUNT_STEPS)
    wide = model.transition.is_wide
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
            f"misses some memory or a season. {more_lags(exhausted_remedies(model))}",
        ]
    more = [] if wide else _extremes(series, first + ACCOUNT_STEPS, model.order)
    shown = [
        (inputs, after, mapped),
        *(_mapped(model, problem, chain, at, EXTREME_STEPS) for at in more),
    ]
    parts = torch.cat([torch.stack([x[:, : after.shape[1]] for x in part]) for part in shown], 1)
    catalog = model.observation.restored(parts)[..., :ACCOUNT_COLUMNS].tolist()
    account = Account(
        iterations=iterations,
        doubts=doubts,
        nonlinearity=float(share) * bool(model.strength),
        catalog=catalog,
    )
    if figures := model.transition.column_figures(model.Q):
        figures = _of_columns(problem.series, chain) | figures
        account["columns"] = {name: part.tolist() for name, part in figures.items()}
    return account


# The linear model that m is compared with gets these lags anew: the start fitted smoother paths.
ACCOUNT_LAGS = 4


def _mapped(
    model: Model, problem: Problem, chain: Chain, first: int, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return what some observed steps start from, their states, and m."""
    steps = slice(first, first + model.order + count)
    head, path = problem.series.stretch(steps, model.order), chain.reference_path[steps]
    weakened = model.strength < 1 and model.transition.can_be_weakened()
    if problem.bare is not None and weakened:
        # The chain shared the values between the drift and the whole correction, which is gone.
        generator = problem.generator(Stream.FINISH, 3)
        head = conditioned(model, problem.bare.stretch(steps, model.order), generator, True)
        path = (
            GaussNewton(1, reroutes=False)
            .sweep(model.bind(head, 1), head, path, generator)
            .paths[0]
        )
    rows = head.scored
    mapped = model.bind(head, 1).along(path[None], head.starts)[0][0]
    lags = range(1, min(model.transition.lead, ACCOUNT_LAGS) + 1)
    before = [model.transition.predictor(model, head, path), *(path.roll(lag, 0) for lag in lags)]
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


def _of_columns(series: Series, chain: Chain) -> dict[str, Tensor]:
    errors = series.without_lead_in(chain.reference_path - chain.following)
    unknown_level = 1 / (1 + series.observed.sum(0))
    return {
        "doubt": (errors.square().mean(0) + unknown_level).sqrt(),
        "missing": 1 - series.without_lead_in(series.observed).float().mean(0),
    }
