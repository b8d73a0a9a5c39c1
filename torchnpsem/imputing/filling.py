"""From tables on an even grid to their filled values. Python and the command both come here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.core.runtime import host
from torchnpsem.data.encoding import FAR_RANGES
from torchnpsem.data.units import Units
from torchnpsem.errors import listed
from torchnpsem.io.table import Table
from torchnpsem.model import NPSEM
from torchnpsem.results.posterior import Posterior
from torchnpsem.tables.options import Caution, Notify
from torchnpsem.tables.repeats import without_repeats


@dataclass(frozen=True)
class Filling:
    """Arrays are (T, p), with the sequences end to end, in the table's units."""

    values: np.ndarray  # what each measurement is expected to have been
    filled: np.ndarray  # where that fills a gap
    posteriors: list[Posterior]
    turns: np.ndarray  # the degrees that take an angle to its column's own range

    def band(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        ends = [[*map(host, part.interval(level, observed=True))] for part in self.posteriors]
        lower, upper = map(np.concatenate, zip(*ends, strict=True))
        return lower + self.turns, upper + self.turns


@dataclass(frozen=True)
class Gappy:
    """Sequences as the model takes them: by their labels, so that the rows' order is no matter."""

    y: list[pd.DataFrame]
    covariates: list[Any] | None
    units: Units
    gaps: list[np.ndarray]  # at each missing value, the length of its gap; in the tables' order
    longest: list[float]  # the gap to fill, in each sequence's steps
    order: list[int]
    signed: np.ndarray  # whether a column is an angle from -180 to 180

    @staticmethod
    def of(tables: Sequence[Table], units: Units, max_gap: str | None, fitting: bool) -> "Gappy":
        observed = [part for table in tables for part in table.sequences]
        longest = [
            np.inf if max_gap is None else table.grid.steps_in(max_gap, "--max-gap")
            for table in tables
            for _ in table.sequences
        ]
        labels = [
            (number, label)
            for number, table in enumerate(tables)
            for label in table.labels or [""] * len(table.sequences)
        ]
        order = sorted(range(len(labels)), key=labels.__getitem__)
        # Repeats stay in the result, and so keep its rows, but a fit must not see them.
        y = [without_repeats(part, fitting, lambda _: None) for part in observed]
        driving = [units.modelled(part) for table in tables for part in table.covariates or ()]
        whole = pd.concat(observed)
        return Gappy(
            [units.modelled(y[place]) for place in order],
            [driving[place] for place in order] if driving else None,
            units,
            [gap_lengths(part.isna().to_numpy()) for part in observed],
            longest,
            order,
            np.array([name in units.angles and _is_signed(whole[name]) for name in whole]),
        )

    def filled_by(
        self, model: NPSEM, seed: int | None, fitted_here: bool, notify: Notify
    ) -> Filling:
        found = model.smooth(self.y, self.covariates, seed=seed)
        posteriors = [self.units.restored(found[place]) for place in np.argsort(self.order)]
        gaps = np.concatenate(self.gaps)
        too_long = gaps > np.repeat(self.longest, [*map(len, self.gaps)])[:, None]
        # Of a column that was never seen, not even the units are known.
        unknown = (gaps > 0).all(0) & fitted_here
        if unknown.any():
            names = [repr(name) for name in np.array(posteriors[0].observation_names)[unknown]]
            notify(f"{listed(names)}: no values, and so none filled")
        if too_long.any():
            notify(
                Caution(
                    f"{round((1 / gaps[too_long]).sum())} gap(s) are longer than --max-gap, and "
                    f"their {too_long.sum()} values stay empty"
                )
            )
        means = [part.observation_mean for part in posteriors if part.observation_mean is not None]
        values = np.concatenate([*map(host, means)])
        turns = np.where(self.signed & (values > 180), -360, 0)
        filling = Filling(values + turns, (gaps > 0) & ~too_long & ~unknown, posteriors, turns)
        if fitted_here:
            _notice_wild(filling, notify)
        return filling


def _is_signed(degrees: pd.Series) -> bool:
    return bool(degrees.min() < 0 and degrees.max() <= 180)


def _notice_wild(filling: Filling, notify: Notify) -> None:
    """Deep in a long gap the dynamics can run away, where no data have shown them."""
    seen = pd.DataFrame(np.concatenate([host(part.observations) for part in filling.posteriors]))
    low, high = seen.min().to_numpy(), seen.max().to_numpy()
    values = filling.values - filling.turns
    beyond = np.maximum(low - values, values - high)
    wild = filling.filled & (beyond > FAR_RANGES * (high - low)) & (high > low)
    for column in np.flatnonzero(wild.any(0))[:3]:
        name, count = filling.posteriors[0].observation_names[column], wild[:, column].sum()
        notify(
            Caution(
                f"{name!r}: {count} filled values lie far outside all that was observed. Do not "
                "trust them; --max-gap leaves long gaps empty"
            )
        )


def gap_lengths(missing: np.ndarray) -> np.ndarray:
    """Return at each missing value (T, p) the length of its gap, and zero elsewhere."""
    steps = np.arange(len(missing))[:, None]
    before = np.maximum.accumulate(np.where(missing, -1, steps))
    after = np.minimum.accumulate(np.where(missing, len(missing), steps)[::-1])[::-1]
    return (after - before - 1) * missing
