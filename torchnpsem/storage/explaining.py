"""A fitted model's summary and pictures, from what it stores alone."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.data.decoding import column_names
from torchnpsem.fitting.tuning import ACCOUNT_COLUMNS
from torchnpsem.inference.live import host
from torchnpsem.results.summary import Summary
from torchnpsem.ssm.words import seasons_in_words, structure_in_words
from torchnpsem.storage.module import ParameterModule

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# So many of the longest period show how the seasons beat against each other.
SHOWN_PERIODS, MOST_SHOWN_POINTS = 6, 4000


def summary_of(
    model: ParameterModule, intervals: dict[str, tuple[Tensor, Tensor]] | None
) -> Summary:
    parameters, account, parts = model.estimates(model.forms()), model.account, []
    scales, names = (
        (model.encoder.states, model.encoder.observations),
        column_names(model.config, model.encoder),
    )
    for symbol, matrix, scale, own in zip(
        "QR", (parameters.Q, parameters.R), scales, names, strict=True
    ):
        columns = {symbol: scale.restore_covariance(matrix).diagonal()}
        if intervals is not None:
            columns[f"{symbol} from"], columns[f"{symbol} to"] = intervals[symbol]
        kinds = {name: kind for kind in ("log", "log1p") for name in getattr(model.units, kind)}
        labels = [f"{kinds[name]} {name}" if name in kinds else name for name in own]
        parts.append(pd.DataFrame({key: host(part) for key, part in columns.items()}, labels))
    return Summary(
        parameters.order,
        seasons_in_words(parameters),
        structure_in_words(parameters),
        account["nonlinearity"] if account else None,
        pd.concat(parts, axis=1),
        account["iterations"] if account else None,
        list(account["doubts"]) if account else [],
    )


def dynamics_picture(model: ParameterModule) -> "Figure":
    from torchnpsem.plots.dynamics import dynamics_figure

    names, encoder = column_names(model.config, model.encoder)[0], model.encoder
    if model.account and model.account["catalog"][0]:
        before, after, mapped = np.array(model.account["catalog"])
        return dynamics_figure(before, after, mapped, names, model.layout is not None)
    # An older file keeps no catalog, so m is drawn along the diagonal of the states.
    states = encoder.states.restore(torch.linspace(-2, 2, 200).unsqueeze(1))
    count = encoder.covariate_count
    mapped = model(states, encoder.features.shift[:count].expand(200, -1) if count else None)
    shown = slice(ACCOUNT_COLUMNS)
    return dynamics_figure(host(states)[:, shown], None, host(mapped)[:, shown], names, False)


def seasons_picture(model: ParameterModule) -> "Figure | None":
    from torchnpsem.plots.dynamics import seasons_figure

    if (layout := model.layout) is None or not layout.seasons:
        return None
    terms, (first, last) = layout.terms, layout.terms.span
    steps = np.linspace(
        0, min(SHOWN_PERIODS * max(layout.seasons), last - first), MOST_SHOWN_POINTS
    )
    # Between the steps a fast harmonic would show wiggles that no value has.
    steps = np.unique(steps.round())
    waves = terms.of_time(torch.from_numpy(first + steps))[:, terms.degree :].numpy()
    swings = waves @ host(layout.baseline[terms.waves]) * host(model.encoder.states.spread)
    return seasons_figure(steps, swings, column_names(model.config, model.encoder)[0])
