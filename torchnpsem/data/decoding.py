"""From standardised summaries on the device back to the user's sequences, units and index."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.core.runtime import placed
from torchnpsem.data.encoding import Encoder
from torchnpsem.data.inputs import Sequences
from torchnpsem.data.labels import comparable
from torchnpsem.results.law import Law
from torchnpsem.results.posterior import Posterior
from torchnpsem.tables.clock import Clock
from torchnpsem.tables.time_grid import TimeGrid


@dataclass(frozen=True)
class PathSummary:
    """Standardised. The moments are of every path; `samples` are those that fit in memory."""

    mean: Tensor  # (T, d), float64
    variance: Tensor
    samples: Tensor  # (S, T, d)
    outlier_probability: Tensor | None = None  # (T, p)
    replaced: float = 1.0
    law: Law | None = None  # of a measurement
    components: dict[str, tuple[Tensor, Tensor]] | None = None  # means and variances, (T, d)
    cloud: tuple[Tensor, Tensor] | None = None  # particles (T, N, d), and their log weights


def column_names(config: Config, encoder: Encoder) -> tuple[list[str], list[str]]:
    """Return the names of the state's components and of the observed columns."""
    given, width = encoder.names, len(encoder.observations)
    if config.direct:
        names = given or _numbered("x", width)
        return names, names
    observed = given or _numbered("y", width)
    states = _numbered("x", len(encoder.states))
    return _numbered("state", len(states)) if set(states) & set(observed) else states, observed


def posteriors(
    config: Config,
    encoder: Encoder,
    summary: PathSummary,
    y: Sequences,
    H: Tensor | None = None,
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
    if H is not None:
        centres = H.to(scale.shift) @ scale.shift - encoder.observations.shift
        law = law.shifted(centres / encoder.observations.spread)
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
    clouds = {}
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


def following_steps(y: Sequences, steps: int) -> Sequences:
    """Return the unobserved `steps` that follow a single sequence."""
    return replace(
        y,
        values=y.values.new_full((steps, y.width), torch.nan),
        lengths=[steps],
        indexes=[following_index(y.indexes[0], y.lengths[0], steps)],
    )


def recent_past(y: Sequences, steps: int) -> pd.DataFrame:
    """Return the end of a single sequence, for the picture of a forecast of so many steps."""
    index = pd.RangeIndex(len(y.values)) if y.indexes[0] is None else y.indexes[0]
    rows = slice(-max(3 * steps, 30), None)
    return pd.DataFrame(y.values[rows].numpy(), index[rows])


def following_index(index: pd.Index | None, length: int, steps: int) -> pd.Index:
    """Continue an index of times or numbers; any other continues as step numbers."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    dates = None if index is None else comparable(index)
    ahead = _following_dates(dates, steps) if isinstance(dates, pd.DatetimeIndex) else None
    if index is not None and ahead is not None:
        return pd.Index(ahead.date if index.inferred_type == "date" else ahead, name=index.name)
    if index is None or len(index) < 2 or index.dtype.kind not in "iufmM":
        return pd.RangeIndex(length, length + steps)
    step = (index[1:] - index[:-1]).sort_values()[(len(index) - 1) // 2]
    return pd.Index([index[-1] + step * ahead for ahead in range(1, steps + 1)], name=index.name)


def _following_dates(index: pd.DatetimeIndex, steps: int) -> pd.DatetimeIndex | None:
    """Calendar steps are not a fixed length of time. Those that pandas lacks are the reader's."""
    offset = index.freq or (pd.infer_freq(index) if len(index) > 2 else None)
    if offset is not None:
        return pd.date_range(index[-1], periods=steps + 1, freq=offset)[1:]
    if len(index) < 3 or not index.is_monotonic_increasing:
        return None
    clock = Clock.of(index, None)
    step = int(np.quantile(np.diff(clock.ticks(index)), 0.5, method="lower"))
    return TimeGrid(clock, step).following(index, steps) if step else None


def _numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}{position}" for position in range(count)]
