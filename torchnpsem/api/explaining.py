"""A model explains itself: its summary, its diagnostics and its pictures.

All but the diagnostics come from the account that the fit left, and so need no data.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.api.estimates import Estimates
from torchnpsem.api.inferring import Inferring
from torchnpsem.api.summary import Diagnostics, Summary
from torchnpsem.data.encoding import column_names
from torchnpsem.data.series import Series
from torchnpsem.fitting.account import (
    ACCOUNT_COLUMNS,
    exhausted_remedies,
    seasons_in_words,
    structure_in_words,
)
from torchnpsem.kernels import family
from torchnpsem.runtime import host, insulated
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.smoothers.fused import HAS_H, HAS_LAGS, Kernel, kernel_for
from torchnpsem.ssm.parameters import Parameters

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# So many of the longest period show how the seasons beat against each other.
SHOWN_PERIODS, MOST_SHOWN_POINTS = 6, 4000


class Explaining(Inferring):
    def diagnose(self, y: Any, covariates: Any = None, **options: Any) -> Diagnostics:
        """Check the `residuals` for correlation, size, bias and spikes.

        Args:
            y: as for `smooth`.
            covariates: as for `smooth`.
            options: those of `residuals`.

        Returns:
            `Diagnostics`, with `passed`, `doubts` and `plot()`.
        """
        self._check_fitted()
        found = self.residuals(y, covariates, **options)
        errors = torch.cat(found) if isinstance(found, list) else found
        exhausted = exhausted_remedies(self.estimates(self.forms()))
        exhausted |= {"logarithm"} if self.units.log or self.units.log1p else set()
        names = column_names(self.config, self.encoder)[1]
        return Diagnostics(host(errors), names, exhausted=exhausted)

    def plot_diagnostics(self, y: Any, covariates: Any = None, **options: Any) -> "Figure":
        """Draw the residuals, their correlation and their quantiles.

        Args:
            y: as for `smooth`.
            covariates: as for `smooth`.
            options: those of `residuals`.

        Returns:
            A figure, which shows in a notebook, or has `savefig`.
        """
        return self.diagnose(y, covariates, **options).plot()

    def plot_components(
        self, y: Any, covariates: Any = None, *, level: float = 0.95, **options: Any
    ) -> "Figure":
        """Draw the state, and under it the level, the seasons, the covariates' share and the rest.

        Args:
            y: as for `smooth`. Of several sequences the longest is drawn, and three columns.
            covariates: as for `smooth`.
            level: of the bands.
            options: those of `smooth`.

        Returns:
            A figure, which shows in a notebook, or has `savefig`.
        """
        from torchnpsem.monitoring.bands import components_figure

        found = self.smooth(y, covariates, **({"seed": 0} | options))
        found = found if isinstance(found, list) else [found]
        return components_figure(max(found, key=lambda part: len(part.mean)), level)

    @insulated
    def plot_dynamics(self) -> "Figure":
        """Return a figure of the learned map over the catalog, for the first three columns."""
        self._check_fitted()
        return dynamics_picture(self)

    @insulated
    def summary(self) -> Summary:
        """Return what the fit found, and what speaks against trusting it."""
        self._check_fitted()
        return summary_of(self, None if self.uncertainty is None else self.noise_intervals())


def summary_of(model: Explaining, intervals: dict[str, tuple[Tensor, Tensor]] | None) -> Summary:
    parameters, account, parts = model.estimates(model.forms()), model.account, []
    scales = (model.encoder.states, model.encoder.observations)
    names = column_names(model.config, model.encoder)
    for symbol, matrix, scale, own in zip(
        "QR", (parameters.Q, parameters.R), scales, names, strict=True
    ):
        columns = {symbol: scale.restore_covariance(matrix).diagonal()}
        if intervals is not None:
            columns[f"{symbol} from"], columns[f"{symbol} to"] = intervals[symbol]
        labels = model.units.labels(own)
        parts.append(pd.DataFrame({key: host(part) for key, part in columns.items()}, labels))
    noise, ranked = pd.concat(parts, axis=1), None
    if account and "columns" in account:
        ranked = pd.concat([pd.DataFrame(account["columns"], noise.index), noise], axis=1)
        ranked = ranked.sort_values("doubt", ascending=False, kind="stable")
    return Summary(
        parameters.order,
        seasons_in_words(parameters),
        structure_in_words(parameters),
        account["nonlinearity"] if account else None,
        noise,
        account["iterations"] if account else None,
        list(account["doubts"]) if account else [],
        type(model.estimator.given).__name__,
        type(model.smoother).__name__,
        _kernel_in_words(parameters, model.smoother, not model.config.direct),
        ranked,
    )


def _kernel_in_words(parameters: Parameters, smoother: Smoother, has_H: bool) -> str:
    """Decide as a sweep would, on a stand-in for data: the last state, and the mean covariates."""
    if not isinstance(smoother, CPFBS):
        return ""
    encoder, state = parameters.encoder, parameters.last_state[None, -len(parameters.Q) :]
    usual = encoder.features.shift[None]
    seen, raw = torch.ones_like(state).bool(), usual[:, : encoder.covariate_count]
    series = Series(state, seen, seen[:, 0], 0 * usual.to(state), raw)
    found: Kernel | str = HAS_H if parameters.var is None else HAS_LAGS
    if parameters.var is None and not has_H:
        found = kernel_for(parameters.bind(series, 1), series, smoother.particles)
    if isinstance(found, str):
        return f"The map runs in plain PyTorch, because {found}"
    return f"The map runs compiled, in the {family(found.name)} kernel"


def dynamics_picture(model: Estimates) -> "Figure":
    from torchnpsem.monitoring.figures import dynamics_figure

    names, encoder = model.units.labels(column_names(model.config, model.encoder)[0]), model.encoder
    if model.account and model.account["catalog"][0]:
        before, after, mapped = np.array(model.account["catalog"])
        return dynamics_figure(
            names, model.layout is not None, before, mapped=mapped, catalog=after
        )
    # An older file keeps no catalog, so m is drawn along the diagonal of the states.
    states = encoder.states.restore(torch.linspace(-2, 2, 200).unsqueeze(1))
    count = encoder.covariate_count
    mapped = model(states, encoder.features.shift[:count].expand(200, -1) if count else None)
    shown = slice(ACCOUNT_COLUMNS)
    return dynamics_figure(names, False, host(states)[:, shown], mapped=host(mapped))


def seasons_picture(model: Estimates) -> "Figure | None":
    from torchnpsem.monitoring.figures import seasons_figure

    if (var := model.layout) is None or not var.seasons:
        return None
    terms, (first, last) = var.terms, var.terms.span
    steps = np.linspace(0, min(SHOWN_PERIODS * max(var.seasons), last - first), MOST_SHOWN_POINTS)
    # Between the steps a fast harmonic would show wiggles that no value has.
    steps = np.unique(steps.round())
    waves = terms.of_time(torch.from_numpy(first + steps))[:, terms.degree :].numpy()
    swings = waves @ host(var.baseline[terms.waves.start :]) * host(model.encoder.states.spread)
    return seasons_figure(
        steps, swings, model.units.labels(column_names(model.config, model.encoder)[0])
    )
