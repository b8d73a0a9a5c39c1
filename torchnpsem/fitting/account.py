"""What a model remembers of its fit, so that it can explain itself without the data."""

from typing import NotRequired, TypedDict

import torch

from torchnpsem.core.runtime import precise
from torchnpsem.data.series import Series
from torchnpsem.dynamics.linear import least_squares
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.tuning import ACCOUNT_COLUMNS, ACCOUNT_LAGS, ACCOUNT_STEPS, REPEATED_ERRORS
from torchnpsem.inference.chain import linear_part
from torchnpsem.inference.drifting import dressed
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
    steps = slice(first, first + parameters.order + ACCOUNT_STEPS)
    head, path = series.stretch(steps, parameters.order), chain.reference_path[steps]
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
            "misses some memory or a season. Try a higher `order`, or `seasons`.",
        ]
    parts = torch.stack([inputs[:, : after.shape[1]], after, mapped])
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
