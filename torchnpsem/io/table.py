"""Records on an even grid, with their covariates: what a file or a frame becomes."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import Grid, rejoined
from torchnpsem.io.containers import censored
from torchnpsem.io.merging import check_rules, without_repeats
from torchnpsem.io.numbers import BELOW
from torchnpsem.io.options import Caution, Notify, ReadOptions
from torchnpsem.io.records import Records, Roles, records_in
from torchnpsem.io.stations import labels_in
from torchnpsem.io.ticks import Ticks
from torchnpsem.io.time_grid import (
    Gridded,
    TimeGrid,
    check_no_strays,
    following_index,
    join_covariates,
    on_grid,
    reaches,
    spelled_like,
)

# Opens a stretch of work whose notices and errors are about one input.
About = Callable[[], AbstractContextManager[Notify]]
# Fewer rows do not show their step.
FEWEST_ROWS = 3
# Marks a frame whose codes for missing are settled, so that a model does not look for them again.
CODES_READ = "torchnpsem.codes_read"


@dataclass(frozen=True)
class Source:
    """The rows that a table was made from."""

    grid: Grid
    roles: Roles
    options: ReadOptions
    placed: dict[str | None, tuple[Records, Gridded]]  # by site

    @cached_property
    def steps(self) -> np.ndarray:
        """Of each row, its place in `Table.frame`; or -1."""
        steps, first = np.full(len(self.grid.cells), -1), 0
        for records, gridded in self.placed.values():
            places = gridded.places[records.places]
            steps[records.rows] = np.where(places < 0, -1, places + first)
            first += sum(map(len, gridded.sequences))
        return steps


@dataclass(frozen=True, repr=False)
class Table:
    """A file on an even time grid, ready for `model.fit(table.sequences, table.covariates)`."""

    sequences: list[pd.DataFrame]
    covariates: list[pd.DataFrame] | None
    covariate_records: list[pd.DataFrame]  # for each sequence, at times that may reach further
    grid: TimeGrid
    timed: bool
    day_first: bool | None
    notices: list[str]
    labels: list[str] | None = None  # under `by`, each sequence's own
    units: Any = None  # the `Units` that were asked for; they can restore a posterior
    source: Source | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        return (
            f"Table({list(self.sequences[0])}, {len(self.sequences)} sequence(s), step {self.step})"
        )

    @property
    def frame(self) -> pd.DataFrame:
        """All sequences, one after another."""
        return pd.concat(self.sequences)

    @property
    def step(self) -> str | None:
        return self.grid.clock.describe(self.grid.step) if self.timed else None

    def summary(self) -> dict[str, Any]:
        frame = self.frame
        return {
            "step_seconds": self.grid.clock.seconds(self.grid.step),
            "step": self.step,
            "steps": len(frame),
            "sequences": len(self.sequences),
            "time_zone": str(zone) if (zone := getattr(frame.index, "tz", None)) else None,
            "columns": {name: self._column_summary(frame[name]) for name in frame},
        }

    def _column_summary(self, column: pd.Series) -> dict[str, Any]:
        values = column.dropna()
        counts = {"observed": len(values), "missing": len(column) - len(values)}
        if values.empty:
            return counts | dict.fromkeys(("mean", "min", "max", "first", "last"))
        first, last = (
            time.tz_localize(None).isoformat() if isinstance(time, pd.Timestamp) else time
            for time in values.index[[0, -1]].tolist()
        )
        figures = {name: float(values.agg(name)) for name in ("mean", "min", "max")}
        return counts | figures | {"first": first, "last": last}


def table_in(
    grid: Grid,
    roles: Roles,
    inline: Sequence[str],
    shared: Callable[[bool], pd.DataFrame] | None,
    options: ReadOptions,
    about: About,
    about_covariates: About,
) -> Table:
    """Covariates are the `inline` columns, or else `shared(whether the rows are timed)`."""
    with about() as say:
        stations = records_in(grid, roles, options, say, inline)
        first = next(iter(stations.values()))
        names = rejoined(inline, list(first.values))
        own = [name for wanted in names for name in _columns_of(wanted, first.values)]
        gridded = _on_one_step(stations, own, options, say)
    extra = shared and shared(first.timed)
    check_rules([*dict.fromkeys([*first.values, *(() if extra is None else extra)])], options)
    if options.how and not (options.every or options.duplicates or own or shared):
        with about() as say:
            say(Caution("--how has nothing to merge here. To choose a coarser step, add --every"))
    sequences: list[pd.DataFrame] = []
    joined: list[pd.DataFrame] = []
    labels: list[str] = []
    reaching: list[pd.DataFrame] = []
    for label, records in stations.items():
        parts, time_grid, _ = gridded[label]
        sequences += map(_with_marks, parts)
        for part in sequences[-len(parts) :]:
            part.attrs[CODES_READ] = True
        labels += [str(label)] * len(parts)
        extra = records.values[own] if own else extra
        if extra is not None:
            with about_covariates() as say:
                whole = join_covariates(extra, pd.concat(parts).index, time_grid, options, say)
            reaching += [extra] * len(parts)
            joined += [whole.iloc[a:b] for a, b in pairwise(np.cumsum([0, *map(len, parts)]))]
    return Table(
        sequences,
        joined or None,
        reaching,
        time_grid,
        first.timed,
        first.day_first,
        [],
        labels if roles.by else None,
        source=Source(
            grid, roles, options, {key: (stations[key], gridded[key]) for key in stations}
        ),
    )


def _on_one_step(
    stations: dict[str | None, Records], covariates: list[str], options: ReadOptions, notify: Notify
) -> dict[str | None, Gridded]:
    found: dict[str | None, Gridded] = {}
    step = None
    for label in sorted(stations, key=lambda label: len(stations[label].values) < FEWEST_ROWS):
        records = stations[label]
        values = without_repeats(
            records.values.drop(columns=covariates), options.drop_repeats, notify
        )
        if not records.timed:
            if options.every is not None:
                raise InputError("--every needs times, and none were found. Name them with --time.")
            time_grid = TimeGrid(Ticks("numbers", values.index[:1]), 1)
            found[label] = Gridded([values], time_grid, np.arange(len(values)))
            continue
        few = step is not None and len(values) < FEWEST_ROWS
        found[label] = on_grid(values, replace(options, every=step) if few else options, notify)
        own = found[label].grid.clock.describe(found[label].grid.step)
        if step not in (None, own):
            raise InputError(
                f"{label!r} has another step than {step}. Choose one, as --every {step}."
            )
        step = own
    return found


def _with_marks(frame: pd.DataFrame) -> pd.DataFrame:
    """A step that averages several values is below a limit only if they all are."""
    names = [name for name in frame if not name.endswith(BELOW)]
    if len(names) == frame.shape[1]:
        return frame

    return censored(frame[names], frame.reindex(columns=[name + BELOW for name in names]) == 1)


def _columns_of(covariate: str, frame: pd.DataFrame) -> list[str]:
    names = (
        [covariate] if covariate in frame else [n for n in frame if n.startswith(f"{covariate}=")]
    )
    if not names:
        raise InputError(f"There is no column {covariate!r}. Check --covariates.")
    return names


def ahead_of(
    table: Table, place: int, labels: pd.Index | None, steps: int, future: Any
) -> tuple[int, pd.Index, Any]:
    """Return how much of a sequence is a forecast's past, and the index and covariates after that.

    The index is spelled as the user's `labels` are. Unless `future` covariates are given, they are
    the table's own.
    """
    assert table.source is not None
    y, grid, source = table.sequences[place], table.grid, table.source
    site = table.labels[place] if table.labels else None
    if table.timed:
        check_no_strays(source.placed[site][0].values.index, grid)
    index = grid.following(y.index, steps)
    if future is None and table.covariate_records:
        records = table.covariate_records[place]
        if not reaches(records, index):
            # Rows past the last observation may be there to hold the future covariates.
            y = y.loc[: y.last_valid_index()]
            index = grid.following(y.index, steps)
        if not reaches(records, index):
            raise InputError(
                f"A forecast needs the covariates {list(records)} up to {index[-1]}, but they end "
                f"at {records.dropna().index.max()}. Add rows with those and nothing else, give "
                "future_covariates= (--covariates-file), or forecast fewer steps."
            )
        future = join_covariates(records, index, grid, source.options, lambda _: None).to_numpy()
        future = pd.DataFrame(future, columns=records.columns)
    elif isinstance(future, pd.DataFrame):
        future = _of_site(future, [source.grid.names[column] for column in source.roles.by], site)
    if labels is not None:
        index = (
            spelled_like(index, labels) if table.timed else following_index(labels, len(y), steps)
        )
    return len(y), index, future


def _of_site(table: pd.DataFrame, keys: list[str], site: str | None) -> pd.DataFrame:
    table = table.reset_index([key for key in keys if key in table.index.names])
    if keys and set(keys) <= set(table):
        table = table[table[keys].apply(labels_in).agg(", ".join, axis=1) == site].drop(
            columns=keys
        )
    dated = [name for name, kind in table.dtypes.items() if kind.kind == "M"]
    return table.set_index(dated[0]) if dated else table
