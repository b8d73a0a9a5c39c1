"""What a model remembers of its fit, so that it can explain itself without the data."""

from typing import NotRequired, TypedDict

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.data.series import Series
from torchnpsem.dynamics.linear import least_squares
from torchnpsem.fitting.doubts import exhausted_remedies
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.tuning import (
    ACCOUNT_COLUMNS,
    ACCOUNT_LAGS,
    ACCOUNT_STEPS,
    EXTREME_STEPS,
    EXTREME_STRETCHES,
    REPEATED_ERRORS,
)
from torchnpsem.inference.chain import linear_part
from torchnpsem.inference.drifting import dressed
from torchnpsem.results.diagnostics import more_memory
from torchnpsem.smoothers.newton.smoother import GaussNewton
from torchnpsem.ssm.linear import apply_linear
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.shared import SharedLayout


class Account(TypedDict):
    iterations: int
    doubts: list[str]
    nonlinearity: float
    # Of the first columns, in the user's units: what a step starts from, its state, and m.
    catalog: list[list[list[float]]]
    # Of many columns: each one's figures, by their names in `Summary.columns`.
    columns: NotRequired[dict[str, list[float]]]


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
            f"misses some memory or a season. {more_memory(exhausted_remedies(parameters))}",
        ]
    more = [] if wide else _extremes(series, first + ACCOUNT_STEPS, parameters.order)
    shown = [
        (inputs, after, mapped),
        *(_mapped(parameters, problem, chain, at, EXTREME_STEPS) for at in more),
    ]
    parts = torch.cat([torch.stack([x[:, : after.shape[1]] for x in part]) for part in shown], 1)
    catalog = parameters.unwarped(parts)[..., :ACCOUNT_COLUMNS].tolist()
    account = Account(
        iterations=iterations,
        doubts=doubts,
        nonlinearity=float(share) * bool(parameters.strength),
        catalog=catalog,
    )
    if parameters.shares:
        account["columns"] = _of_columns(parameters, problem.series, chain)
    return account


def _mapped(
    parameters: Parameters, problem: Problem, chain: Chain, first: int, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return what some observed steps start from, their states, and m."""
    steps = slice(first, first + parameters.order + count)
    head, path = problem.series.stretch(steps, parameters.order), chain.reference_path[steps]
    weakened = parameters.layout is not None and parameters.strength < 1 and not parameters.shares
    if problem.bare is not None and weakened:
        # The chain shared the values between the drift and the whole correction, which is gone.
        generator = problem.generator(Stream.FINISH, 3)
        head = dressed(parameters, problem.bare.stretch(steps, parameters.order), generator, True)
        path = (
            GaussNewton(1, reroutes=False)
            .sweep(parameters.bind(head, 1), head, path, generator)
            .paths[0]
        )
    rows = ~head.unpaired & head.observed.any(1)
    mapped = parameters.bind(head, 1).along(path[None], head.starts)[0][0]
    before = [path.roll(lag, 0) for lag in range(1, min(parameters.order, ACCOUNT_LAGS) + 1)]
    if parameters.layout is not None:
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
    if isinstance(layout := parameters.layout, SharedLayout):
        figures["shared"] = layout.loadings.square().sum(1) / parameters.Q.diagonal()
    return {name: part.tolist() for name, part in figures.items()}
