"""What smoothing, filtering, forecasting and simulation return.

Inference ends in standardised moments and paths on the device. `posteriors` cuts those into the
user's sequences, and puts them in the user's units and on their index.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import repeat
from operator import methodcaller
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.data.encoding import Encoder, column_names
from torchnpsem.data.inputs import Sequences
from torchnpsem.errors import InputError, import_extra, warn
from torchnpsem.io.cells import told_apart
from torchnpsem.io.containers import as_array
from torchnpsem.runtime import placed
from torchnpsem.ssm.law import ColumnLaw, Law, PathSummary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With fewer samples than this, tail quantiles are too rough, and a Gaussian band serves better.
FEWEST_SAMPLES_FOR_QUANTILES = 100


class Simulation(NamedTuple):
    states: Tensor  # (T, d)
    observations: Tensor  # (T, p)


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """The distribution of the hidden state over one sequence, in the user's units.

    Attributes:
        mean: (T, d).
        std: (T, d).
        samples: (S, T, d): whole trajectories; of a long series only a few are kept.
        observations: (T, p), NaN where missing.
        names: of the state's components.
        observation_names: of the observed columns.
        index: the data's own, or step numbers.
        outlier_probability: (T, p), under Student tails.
        observation_mean: (T, p): what a measurement is expected to be.
        observation_std: (T, p): its standard deviation, noise included.
        past: of a forecast, the last observations before it.
        particles: (T, N, d): of `filter(particles=N)`, the cloud at each step.
        log_weights: (T, N): their logarithmic weights, normalised.
        components: "level", each "season <period>", "covariates" and "dynamics", each (T, d). They
            add up to the mean on the modelled scale. A filter gives none.
        component_stds: their standard deviations, likewise.
        law: the posterior on the modelled scale, which the bands of a measurement come from.
        stepwise: of a frame, the same on even steps and site by site, as `plot` draws it.
    """

    mean: Tensor
    std: Tensor
    samples: Tensor
    observations: Tensor
    names: list[str]
    observation_names: list[str]
    index: pd.Index
    outlier_probability: Tensor | None = None
    observation_mean: Tensor | None = None
    observation_std: Tensor | None = None
    past: pd.DataFrame | None = None
    particles: Tensor | None = field(default=None, kw_only=True)
    log_weights: Tensor | None = field(default=None, kw_only=True)
    components: dict[str, Tensor] = field(default_factory=dict, kw_only=True)
    component_stds: dict[str, Tensor] = field(default_factory=dict, kw_only=True)
    law: Law | None = field(default=None, kw_only=True)
    stepwise: "Stepwise | None" = field(default=None, kw_only=True)

    @cached_property
    def observation_samples(self) -> Tensor:
        """Draws (S, T, p) of a new measurement at each step, one along each of the `samples`."""
        if self.law is None:
            raise InputError("This posterior has no noise level. Take one from model.smooth.")
        return self.law.measurements().to(self.mean)

    @property
    def ess(self) -> Tensor | None:
        """The effective sample size (T,) of the `particles`, from 1 to N."""
        if self.log_weights is None:
            return None
        return (-(2 * self.log_weights).logsumexp(1)).exp().clamp(1, self.log_weights.shape[1])

    def __repr__(self) -> str:
        return f"Posterior(steps={len(self.mean)}, names={self.names}, samples={len(self.samples)})"

    def interval(self, level: float = 0.95, observed: bool = False) -> tuple[Tensor, Tensor]:
        """Find the band that holds the state at each step.

        Args:
            level: the probability that it does.
            observed: give the band of a measurement instead, noise included: skewed, whole or
                bounded as the values are.

        Returns:
            The lower and the upper bound, each (T, d), or (T, p) for a measurement.
        """
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        shares, law = (0.5 - level / 2, 0.5 + level / 2), self.law
        rough = len(self.samples) < FEWEST_SAMPLES_FOR_QUANTILES
        if law is not None and (observed or (rough and law.of_state)):
            name = "quantile" if observed else "state_quantile"
            lower, upper = (law.each(methodcaller(name, share)) for share in shares)
            return lower.to(self.mean), upper.to(self.mean)
        if observed:
            if self.observation_mean is None or self.observation_std is None:
                raise InputError("This posterior has no noise level. Take one from model.smooth.")
            reach = NormalDist().inv_cdf(0.5 + level / 2) * self.observation_std
            return self.observation_mean - reach, self.observation_mean + reach
        count = len(self.samples)
        if rough:
            reach = NormalDist().inv_cdf(0.5 + level / 2) * self.std
            return self.mean - reach, self.mean + reach
        # A new draw falls below the sample of rank r with probability r / (count + 1).
        below, share = divmod(max((count + 1) * (1 - level) / 2 - 1, 0.0), 1)
        ordered, rank = self.samples.sort(0).values, int(below)
        return (
            torch.lerp(ordered[rank], ordered[rank + 1], share),
            torch.lerp(ordered[-1 - rank], ordered[-2 - rank], share),
        )

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Make a table on the data's index.

        Args:
            level: of the band.

        Returns:
            For each column A: A as observed, A_mean, A_lower and A_upper. Under a decoder those
            are of a measurement, and each state has its own too.
        """
        columns: list[tuple[str, Tensor]] = []
        summaries = dict(
            zip(("mean", "lower", "upper"), (self.mean, *self.interval(level)), strict=True)
        )
        measured, observed = {}, set()
        if self.law is not None and self.law.decoded and self.observation_mean is not None:
            parts = self.observation_mean, *self.interval(level, observed=True)
            measured = dict(zip(summaries, parts, strict=True))
        for name in dict.fromkeys([*self.observation_names, *self.names]):
            seen = self.observation_names.index(name) if name in self.observation_names else None
            if seen is not None:
                observed.add(len(columns))
                columns.append((name, self.observations[:, seen]))
                columns += [(f"{name}_{kind}", part[:, seen]) for kind, part in measured.items()]
            if name in self.names:
                position = self.names.index(name)
                columns += [
                    (f"{name}_{kind}", part[:, position]) for kind, part in summaries.items()
                ]
            if seen is not None and self.outlier_probability is not None:
                columns.append((f"{name}_outlier", self.outlier_probability[:, seen]))
        values = np.column_stack([values.cpu().numpy() for _, values in columns])
        wanted = [name for name, _ in columns]
        names = told_apart(wanted, observed)
        if changed := [new for old, new in zip(wanted, names, strict=True) if new != old]:
            warn(f"Two columns would have the same name, so the estimates are named {changed}.")
        return pd.DataFrame(values, index=self.index, columns=names)

    def to_xarray(self, level: float = 0.95, *, samples: bool = False) -> Any:
        """Make a labelled dataset. It needs the extra `xarray`.

        Args:
            level: of the band.
            samples: whether to add the whole paths, as `samples` along a dimension `sample`.

        Returns:
            `mean`, `std`, `lower`, `upper` and `observed`, over time and the components.
        """
        xarray = import_extra("xarray", "xarray", "to_xarray")
        parts = dict(
            zip(
                ("mean", "std", "lower", "upper"),
                (self.mean, self.std, *self.interval(level)),
                strict=True,
            )
        )
        seen = "component" if self.names == self.observation_names else "column"
        variables: dict[str, Any] = {
            name: (("time", "component"), part.cpu().numpy()) for name, part in parts.items()
        }
        variables["observed"] = (("time", seen), self.observations.cpu().numpy())
        if samples:
            if not len(self.samples):
                raise InputError("A filter draws no paths. Take them from smooth or forecast.")
            variables["samples"] = (("sample", "time", "component"), self.samples.cpu().numpy())
        labels = {
            "time": self.index.to_flat_index().rename("time"),
            "component": self.names,
            seen: self.observation_names,
        }
        return xarray.Dataset(variables, labels, {"level": level})

    def plot(
        self, level: float = 0.95, truth: object = None, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Draw observations, mean and band.

        Args:
            level: of the band.
            truth: the true states (T, d), to draw beside them.
            ax: your own axes to draw on: one for the first component, or one for each.

        Returns:
            A figure, which shows in a notebook, or has `savefig`.
        """
        from torchnpsem.monitoring.bands import draw_on, posterior_figure

        parts = [self]
        if self.stepwise is not None:
            parts = named_by_site(self.stepwise.parts, self.stepwise.sites)
            if truth is not None and len(parts) == 1:
                rows = pd.DataFrame(as_array(truth, "truth"), self.stepwise.rows.numpy())
                truth = rows.groupby(level=0).first().reindex(range(len(parts[0].mean))).to_numpy()
            elif truth is not None:
                raise InputError("truth is drawn beside one sequence. Smooth one site at a time.")
        if ax is not None:
            figures = [draw_on(ax, part, level, truth) for part in parts]
            return figures[0]
        return posterior_figure(parts, level, truth)


class Stepwise(NamedTuple):
    parts: list[Posterior]
    sites: Sequence[str] | None
    rows: Tensor  # of each row of the frame, its step among them all


def named_by_site(parts: list[Posterior], sites: Sequence[str] | None) -> list[Posterior]:
    def named(part: Posterior, site: str) -> Posterior:
        names, seen = (
            [f"{name}, {site}" for name in x] for x in (part.names, part.observation_names)
        )
        return replace(part, names=names, observation_names=seen)

    return [*map(named, parts, sites)] if sites else parts


def posteriors(
    config: Config,
    encoder: Encoder,
    summary: PathSummary,
    y: Sequences,
    run_ups: list[int] | None = None,
) -> list[Posterior]:
    """The first steps of each sequence are dropped, as many as its entry in `run_ups`."""
    device = summary.samples.device

    def place(values: Tensor) -> Tensor:
        return placed(values, device, y.dtype)

    scale, (names, observation_names) = encoder.states, column_names(config, encoder)
    law = summary.law
    restore: Callable[[Tensor], Tensor] = scale.restore
    assert law is not None
    if law.of_state:
        moments = zip(*(column.state_moments() for column in law.columns), strict=True)
        mean, std = (place(torch.stack(part, 1)) for part in moments)
        samples, restore = law.states(place(summary.samples)), law.states
    else:
        mean, std = place(restore(summary.mean)), place(summary.variance.sqrt() * scale.spread)
        samples = place(scale.shift).addcmul(place(summary.samples), place(scale.spread))
    measured = (
        place(law.each(lambda column: column.moments[0])),
        place(law.each(lambda column: column.moments[1])),
    )
    clouds: dict[str, Any] = {}
    if summary.cloud is not None:
        particles, log_weights = summary.cloud
        particles = restore(particles.transpose(0, 1)).transpose(0, 1)
        clouds = {"particles": place(particles), "log_weights": place(log_weights)}
    components = {
        name: (
            place(share * scale.spread + scale.shift * (name == "level")),
            place(variance.sqrt() * scale.spread),
        )
        for name, (share, variance) in (summary.components or {}).items()
    }
    values, outlying, results, first = place(y.values), summary.outlier_probability, [], 0
    outlying = None if outlying is None else place(outlying)
    for length, index, added in zip(y.lengths, y.indexes, run_ups or repeat(0), strict=False):
        steps, first = slice(first + added, first + length), first + length
        results.append(
            Posterior(
                mean[steps],
                std[steps],
                samples[:, steps],
                values[steps],
                names,
                observation_names,
                pd.RangeIndex(length - added) if index is None else index,
                None if outlying is None else outlying[steps],
                *(part[steps] for part in measured),
                **{name: part[steps] for name, part in clouds.items()},
                components={name: part[steps] for name, (part, _) in components.items()},
                component_stds={name: part[steps] for name, (_, part) in components.items()},
                law=law.at(steps),
            )
        )
    return results


def gathered(parts: list[Any], rows: Tensor, index: pd.Index) -> Any:
    """Join posteriors or tensors in time, and take some `rows`. One of -1 gets NaN."""
    first = parts[0]
    steps = len(first.mean if isinstance(first, Posterior) else first)

    def of(same: Sequence[Any], axis: int = 0) -> Any:
        one = same[0]
        if isinstance(one, Tensor):
            own = rows.to(one.device)
            taken = torch.cat(list(same), axis).index_select(axis, own.clamp_min(0))
            return taken.masked_fill_((own < 0).view(-1, *[1] * (one.ndim - axis - 1)), torch.nan)
        if isinstance(one, dict):
            return {key: of([part[key] for part in same]) for key in one}
        if isinstance(one, tuple):
            return tuple(map(of, zip(*same, strict=True)))
        if not isinstance(one, Posterior | Law | ColumnLaw):
            return one
        names = [part.name for part in fields(one) if part.name != "root"]
        return replace(
            one,
            **{
                name: of(
                    [getattr(part, name) for part in same],
                    int(name in ("samples", "signals", "draws")),
                )
                for name in names
            },
        )

    found = first if len(parts) == 1 and rows.equal(torch.arange(steps)) else of(parts)
    return replace(found, index=index) if isinstance(found, Posterior) else found
