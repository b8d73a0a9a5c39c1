"""A model explains itself: its summary, its diagnostics and its pictures.

All but the diagnostics come from the account that the fit left, and so need no data. Under
a right model, standardised one-step errors are white, unbiased, of variance one and without spikes.
"""

import textwrap
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc
from torch import Tensor

from torchnpsem.api.estimates import Estimates
from torchnpsem.api.opening import Call
from torchnpsem.api.running_ahead import RunningAhead
from torchnpsem.data.encoding import column_names
from torchnpsem.fitting.account import (
    ACCOUNT_COLUMNS,
    exhausted_remedies,
    more_lags,
    seasons_in_words,
    structure_in_words,
)
from torchnpsem.kernels import family
from torchnpsem.model.model import Model
from torchnpsem.runtime import host, insulated, plain_settings
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.smoothers.fused import kernel_for
from torchnpsem.ssm.baseline import ZERO

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SHOWN_COLUMNS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What a fit found. Print it.

    Attributes:
        order: the steps that m looks back.
        seasons: the periods, in the units of the time index.
        structure: those and the kind of dynamics, in words.
        nonlinearity: the share of a linear model's one-step squared error that m removes.
        noise: each column's variances Q and R, with their 95% intervals where the fit kept them.
        iterations: how many the fit took.
        doubts: whatever speaks against trusting the result.
        dynamics: the estimator of m that ran.
        smoother: the smoother that ran.
        kernel: whether m runs compiled in it; and if not, why.
        columns: of many columns, a row for each, the most doubtful first. `doubt` is the state's
            mean error in the column's standard deviations, `missing` the share of its steps
            without a value, and `shared` the share of its Q that the factors bring.
    """

    order: int
    seasons: list[str]
    structure: str
    nonlinearity: float | None
    noise: pd.DataFrame
    iterations: int | None
    doubts: list[str]
    dynamics: str = ""
    smoother: str = ""
    kernel: str = ""
    columns: pd.DataFrame | None = None

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.4g}".format, na_rep="-", max_rows=20)
        doubts = [
            textwrap.fill(doubt, 100, initial_indent="- ", subsequent_indent="  ")
            for doubt in self.doubts
        ]
        return "\n".join(
            [
                *self.lines,
                f"{self.heading}:",
                table,
                "Doubts:" if doubts else "Doubts: none",
                *doubts,
            ]
        )

    @property
    def table(self) -> pd.DataFrame:
        """What is printed: the noise, or of many columns the most doubtful."""
        return self.noise if self.columns is None else self.columns.head(MOST_SHOWN_COLUMNS)

    @property
    def heading(self) -> str:
        """The words above the `table`."""
        if self.columns is None:
            return "Variances of the process noise Q and the observation noise R"
        return (
            f"The {len(self.table)} most doubtful of {len(self.columns)} columns, with the state's "
            "error in standard deviations,\nthe shares that are missing and shared, and the "
            "variances Q and R"
        )

    @property
    def lines(self) -> list[str]:
        """The sentences that precede the table."""
        lines = [f"Model: {self.structure}"]
        if self.nonlinearity:
            share = "under 1%" if self.nonlinearity < 0.01 else f"{self.nonlinearity:.0%}"
            lines.append(f"The nonlinear part removes {share} of a linear model's squared error")
        if self.smoother:
            lines.append(f"Dynamics by {self.dynamics}, smoothing by {self.smoother}")
        if self.kernel:
            lines.append(self.kernel)
        return lines + [f"Fitted in {self.iterations} iterations"] * (self.iterations is not None)


LAGS = 24
# A long series shows any small flaw, so a doubt must be both beyond chance and this large.
CHANCE = 1e-3
LEAST_CORRELATION = 0.12
WIDEST_SPREAD = 1.25
LARGEST_BIAS = 0.2
MOST_FAR_SHARE = 0.005
FEWEST_ERRORS, FAR_ERROR = 30, 4.0


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Checks of a model's one-step errors.

    Attributes:
        errors: (T, p), in standard deviations, with NaN where missing.
        names: of the columns.
        exhausted: the remedies that the model has used up, of "order", "tails" and "logarithm".
    """

    errors: np.ndarray
    names: list[str]
    exhausted: Collection[str] = field(default=(), kw_only=True)

    def __repr__(self) -> str:
        return "\n".join(self.doubts) or "The one-step errors show nothing against the model."

    @property
    def correlations(self) -> np.ndarray:
        """Of each column with its own past, (lags, p), from lag 1."""
        return self._lagged()[0]

    @property
    def passed(self) -> bool:
        return not self.doubts

    @cached_property
    def doubts(self) -> list[str]:
        found, (correlations, pairs) = [], self._lagged()
        for name, errors, own, counts in zip(
            self.names, self.errors.T, correlations.T, pairs.T, strict=True
        ):
            if len(errors := errors[~np.isnan(errors)]) < FEWEST_ERRORS:
                continue
            lag = int(abs(own * counts**0.5).argmax())
            spread = errors.std()
            unit = len(errors) ** -0.5
            if chdtrc(LAGS, counts @ own**2) < CHANCE and abs(own[lag]) > LEAST_CORRELATION:
                found.append(
                    f"The errors of {name!r} are correlated, by {own[lag]:.2f} at lag {lag + 1}: "
                    f"the model misses some memory or a season. {more_lags(self.exhausted)}"
                )
            if abs(np.log(spread + 1e-9)) > max(np.log(WIDEST_SPREAD), 3 * unit):
                found.append(
                    f"The errors of {name!r} are {spread:.2f} times as large as the model expects, "
                    f"so its bands are too {'narrow' if spread > 1 else 'wide'}."
                )
            if abs(errors.mean()) > max(LARGEST_BIAS, 4 * unit):
                found.append(
                    f"The predictions of {name!r} are too {'low' if errors.mean() > 0 else 'high'} "
                    "on average."
                )
            if (far := (abs(errors) > FAR_ERROR).sum()) > 3 + MOST_FAR_SHARE * len(errors):
                remedies = {"tails": "Student tails", "logarithm": "a logarithm"}
                left = [words for key, words in remedies.items() if key not in self.exhausted]
                found.append(
                    f"{far} values of {name!r} lie too far out for the model's noise."
                    + f" Try {', or '.join(left)}." * bool(left)
                )
        return found

    def plot(self) -> "Figure":
        """Return a figure of the errors, their correlation and their quantiles."""
        from torchnpsem.monitoring.figures import diagnostics_figure

        return diagnostics_figure(self.errors, self.correlations, self.names, len(self.doubts))

    def _lagged(self) -> tuple[np.ndarray, np.ndarray]:
        seen = ~np.isnan(self.errors)
        errors, counts = np.nan_to_num(self.errors).clip(-FAR_ERROR, FAR_ERROR), seen.sum(0).clip(1)
        errors = (errors - errors.sum(0) / counts) * seen
        sums, pairs = (
            np.array([(x[lag:] * x[:-lag]).sum(0) for lag in range(1, LAGS + 1)])
            for x in (errors, seen)
        )
        return sums / pairs.clip(1) / ((errors**2).sum(0) / counts + 1e-30), pairs


# So many of the longest period show how the seasons beat against each other.
SHOWN_PERIODS, MOST_SHOWN_POINTS = 6, 4000


class Explaining(RunningAhead):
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
        H, R, times = (options.pop(name, None) for name in ("H", "R", "times"))
        with plain_settings(), torch.no_grad():  # On the steps, where a lag means what it says.
            errors = self._filtered(
                Call(y, covariates, H, R, times, options.pop("seed", 0), options), None
            )[3].surprise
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
        found = [x for part in found for x in (part.stepwise.parts if part.stepwise else [part])]
        return components_figure(max(found, key=lambda part: len(part.mean)), level)

    @insulated
    def plot_dynamics(self) -> "Figure":
        """Return a figure of the learned map over the catalog, for the first three columns."""
        self._check_fitted()
        return dynamics_picture(self)

    @insulated
    def summary(self) -> Summary:
        """Return what the fit found, and what speaks against trusting it."""
        if self._serves_unfitted():
            accepted = self._accepted_size()
            if size := self._stated_size() or accepted:
                found = self._about_state(np.ones(size), 1, None).summary()
                return found if accepted else replace(found, kernel="")
        self._check_fitted()
        return summary_of(self, None if self.uncertainty is None else self._noise_bounds(0.95))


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


def _kernel_in_words(parameters: Model, smoother: Smoother, has_H: bool) -> str:
    """Decide as a sweep would, on a stand-in for data: the last state, and the mean covariates."""
    if not isinstance(smoother, CPFBS):
        return ""
    encoder, state = (
        parameters.encoder,
        parameters.transition.last_state[None, -len(parameters.Q) :],
    )
    usual = encoder.features.shift[None]
    series = encoder.unobserved(
        usual[:, : encoder.covariate_count], torch.ones(1, dtype=torch.bool), state
    )
    series = replace(
        series,
        values=state,
        observed=torch.ones_like(state).bool(),
        H=state[None] if has_H else None,
    )
    found = kernel_for(
        parameters.bind(parameters.laid_out(series, [0.0]), 1), series, smoother.particles
    )
    if isinstance(found, str):
        return f"The map runs in plain PyTorch, because {found}"
    return f"The map runs compiled, in the {family(found.name)} kernel"


def dynamics_picture(model: Estimates) -> "Figure":
    from torchnpsem.monitoring.figures import dynamics_figure

    names, encoder = model.units.labels(column_names(model.config, model.encoder)[0]), model.encoder
    if model.account and model.account["catalog"][0]:
        before, after, mapped = np.array(model.account["catalog"])
        return dynamics_figure(
            names, bool(model.transition.lead), before, mapped=mapped, catalog=after
        )
    # An older file keeps no catalog, so m is drawn along the diagonal of the states.
    states = encoder.states.restore(torch.linspace(-2, 2, 200).unsqueeze(1))
    count = encoder.covariate_count
    plain = model.shallow_copy()
    plain.source = None  # The picture is in the modelled units.
    mapped = plain(states, encoder.features.shift[:count].expand(200, -1) if count else None)
    shown = slice(ACCOUNT_COLUMNS)
    return dynamics_figure(names, False, host(states)[:, shown], mapped=host(mapped))


def seasons_picture(model: Estimates) -> "Figure | None":
    from torchnpsem.monitoring.figures import seasons_figure

    if not (baseline := model.baseline or ZERO).seasons:
        return None
    terms, (first, last) = baseline.terms, baseline.terms.span
    steps = np.linspace(
        0, min(SHOWN_PERIODS * max(baseline.seasons), last - first), MOST_SHOWN_POINTS
    )
    # Between the steps a fast harmonic would show wiggles that no value has.
    steps = np.unique(steps.round())
    waves = terms.of_time(torch.from_numpy(first + steps))[:, terms.degree :].numpy()
    swings = waves @ host(baseline.weights[terms.waves.start :]) * host(model.encoder.states.spread)
    return seasons_figure(
        steps, swings, model.units.labels(column_names(model.config, model.encoder)[0])
    )
