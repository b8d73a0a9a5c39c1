"""A frame to a `Table`, by the code that reads files."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError, warn
from torchnpsem.io.cells import Grid, find_column, kind_of, matches
from torchnpsem.io.containers import (
    aligned,
    as_array,
    as_numbers,
    as_pandas,
    censored,
    censored_in,
    columns_of,
    comparable,
    is_table,
    stamps_of,
)
from torchnpsem.io.dates import in_zone
from torchnpsem.io.merging import merge_repeats
from torchnpsem.io.numbers import blank_codes
from torchnpsem.io.options import NONE, Caution, ReadOptions
from torchnpsem.io.records import Roles, roles_in
from torchnpsem.io.stations import refuse_as_several, selected
from torchnpsem.io.table import Table, table_in

UNTIMED = (NONE,)
# Ends a covariate's name while it stands among y's columns. Names match whatever their spaces.
APART = " "


def table_of(
    frame: pd.DataFrame,
    columns: Sequence[str] | None,
    covariates: Any,
    options: ReadOptions,
    usual: ReadOptions,
    kinds: str,
) -> Table:
    """Read `columns`, or all of these `kinds` of number. `covariates` are names, or values.

    `usual` is how earlier data were read, and holds as far as it suits this frame.
    """
    grid = _grid_of(frame, bool(options.time))
    roles, options = _roles_of(grid, frame.shape[1], columns, covariates, options, usual, kinds)
    inline, shared = list(covariates) if are_names(covariates) else [], None
    if covariates is not None and not inline:
        grid, roles, inline, shared = _with_covariates(frame, grid, roles, covariates, options)
    if options.where:  # The other rows become sites without values.
        others = grid.cells.index.difference(
            selected(grid, options.where, lambda _: None).cells.index
        )
        blanked = {c: grid.cells[c].drop(others) for c in roles.values.values()}
        grid = replace(grid, cells=pd.DataFrame(dict(grid.cells.items()) | blanked))
    table = table_in(
        grid, roles, inline, shared, options, *[lambda: nullcontext(warn_of_cautions)] * 2
    )
    if table.covariates:
        parts, records = (
            [part.rename(columns=lambda x: x.removesuffix(APART)) for part in same]
            for same in (table.covariates, table.covariate_records)
        )
        table = replace(table, covariates=parts, covariate_records=records)
    return _with_marks(table, frame, list(table.sequences[0]))


def as_frame(item: Any, names: list[str] | None) -> pd.DataFrame:
    """Columns without names of their own are the model's, in order."""
    item = columns_of(item) if is_table(item) else as_pandas(item)
    if isinstance(item, pd.DataFrame):
        return item
    if not isinstance(item, pd.Series):
        item = as_array(item, "y")
        if item.ndim not in (1, 2) or not item.size:
            raise InputError(
                f"y must have shape (T,) or (T, p) and not be empty, not {item.shape}."
            )
    frame = pd.DataFrame(item)
    if names and len(names) != frame.shape[1]:
        raise InputError(
            f"y has {frame.shape[1]} columns where {len(names)} are expected. Give every sequence "
            "the same columns as the data fitted on, with time along the rows."
        )
    marks = censored_in([item], None)
    frame = frame.set_axis(names or frame.columns, axis=1)
    return frame if marks is None else censored(frame, marks < 0, marks > 0)


def covariates_for(
    frame: pd.DataFrame, given: Any, values: list[str] | None, wanted: list[str] | None
) -> Any:
    """A fitted model picks the covariates that it knows: from their table, or else from y's."""
    stems = list(dict.fromkeys(name.partition("=")[0] for name in wanted or ()))
    if given is None:
        spare = set(map(str, frame)) - set(values or map(str, frame))
        return next((own for own in (wanted, stems) if own and set(own) <= spare), None)
    if not (wanted and isinstance(given, pd.DataFrame) and set(wanted) <= set(map(str, given))):
        return given
    keys = [
        name
        for name, kind in given.dtypes.items()
        if kind.kind == "M" or (name in frame and kind.kind != "f")
    ]
    return given[[name for name in given if name in keys or str(name) in wanted]]


def with_words_of(part: Any, names: list[str], aliases: Mapping[str, str]) -> Any:
    """Give covariates a model's names; and one of words, a column for each word that it knows."""
    if not isinstance(part, pd.DataFrame):
        return part
    spelled = {
        old: aliases.get(old) or aliases.get(stem, stem) + "".join(rest)
        for old in map(str, part)
        for stem, *rest in [old.partition("=")]
    }
    part = part.rename(columns=lambda old: spelled[str(old)])
    stems = {name.partition("=")[0] for name in part if "=" in name}
    words = [name for name in names if name.partition("=")[0] in stems]
    if words and (new := [name for name in part if "=" in name and name not in names]):
        raise InputError(
            f"The model has not seen {new}; it knows {words}. Mend the words, or fit again."
        )
    return part.assign(**dict.fromkeys(set(words) - set(part), 0.0))


def warn_of_cautions(notice: str) -> None:
    if isinstance(notice, Caution):
        warn(in_python_words(notice))


@contextmanager
def said_in_python() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (in_python_words(str(error)),)
        raise


def in_python_words(message: str) -> str:
    """Name arguments where a message names flags."""
    for flag, argument in (
        (r"Choose one with --where .*?, or take", "Take"),
        (r"--day-first( or|,) --month-first", "day_first="),
        (r"--missing none", "missing=[]"),
        (r"--missing (-?\d\S*)", r"missing=\1"),
        (
            r"--(angles|by|every|time|timezone) (?!overrules)'?((?<=')[^']*|[^\s']*[^\s,.'])'?",
            r"\1='\2'",
        ),
        (r"--([a-z]+)-([a-z]+)", r"\1_\2="),
        (r"--([a-z]\w*)=?", r"\1="),
    ):
        message = re.sub(flag, argument, message)
    return message


def _roles_of(
    grid: Grid,
    width: int,
    columns: Sequence[str] | None,
    covariates: Any,
    options: ReadOptions,
    usual: ReadOptions,
    kinds: str,
) -> tuple[Roles, ReadOptions]:
    """The grid's first `width` columns are the frame's own, and its index follows."""
    if lacking := [name for name in columns or () if not matches(name, grid.names)]:
        raise InputError(
            f"y lacks the columns {lacking}; it has {grid.names[:width]}. Use the column names of "
            "the data fitted on, or pass a plain array."
        )

    def there(names: Sequence[str]) -> bool:
        return all(name == NONE or matches(name, grid.names) for name in names)

    time = options.time or (usual.time if there(usual.time or ()) else None)
    by = options.by or (usual.by if there((usual.by or NONE).split(",")) else None)
    if options.where:
        by = ",".join(
            dict.fromkeys(
                [
                    *([] if by in (None, NONE) else [by or ""]),
                    *(x.partition("=")[0] for x in options.where),
                ]
            )
        )
    levels = range(width, len(grid.names))
    if time is None and len(levels) == 1 and grid.cells[width].dtype.kind == "M":
        time = (grid.names[width],)
    if len(grid.cells) == 1 and not (options.every or usual.every):  # It shows no step.
        time = UNTIMED
    options = replace(options, time=time, by=by)
    numeric = [c for c in range(width) if grid.cells[c].dtype.kind in kinds]
    inline = list(covariates) if are_names(covariates) else []
    named = {name: find_column(name, grid.names) for name in (*(columns or ()), *inline)}
    # A column with gaps is one to fill, whatever its name.
    taken = [c for c in numeric if width == 1 or grid.cells[c].hasnans] + list(named.values())
    roles = roles_in(grid, None, options, warn_of_cautions, taken)
    if roles.times is None and time is None and (steps := _numbering(grid, levels, roles.by)):
        roles = roles_in(grid, None, replace(options, time=steps), warn_of_cautions, taken)
    free = [c for c in roles.values.values() if c < width and c not in named.values()]
    values = named | {grid.names[c]: c for c in free if columns is None and c in numeric}
    for column in (c for c in free if columns is None and c not in numeric):
        _refuse_numbers_as_text(grid.cells[column], grid.names[column])
    if len(values) == len(inline):
        raise InputError(
            f"Of {grid.names[:width]}, no column of y holds numbers. If they are text, convert "
            "them with pandas.to_numeric."
        )
    for name, column in values.items():
        endless = grid.cells[column].isin([np.inf, -np.inf])
        if endless.any() and "inf" not in (options.missing or ()):
            raise InputError(
                f"y has an infinite value at row {endless.argmax()}, column {name!r}. Replace it "
                "with NaN to mark it as missing."
            )
    if roles.times is not None:
        dated = roles.times.values.dtype.kind == "M"
        zones = [getattr(grid.cells[column].dtype, "tz", None) for column in roles.time_columns]
        zone = options.timezone or next(filter(None, [*zones, dated and usual.timezone]), None)
        suits = usual.every and dated != (kind_of(usual.every[-1:]) == "number")
        options = replace(
            options, timezone=zone, every=options.every or (usual.every if suits else None)
        )
    return replace(
        roles, values=values, asked=columns is not None, width=width, any_order=True
    ), options


def _numbering(grid: Grid, levels: range, by: list[int]) -> tuple[str] | None:
    """Where nothing else gives the time, an index of numbers counts the steps."""
    numbered = [c for c in levels if c not in by and grid.cells[c].dtype.kind in "iuf"]
    if len(numbered) > 1:
        refuse_as_several(grid, numbered[:-1])
    if not numbered:
        return None
    name, labels = grid.names[numbered[0]], grid.cells[numbered[0]]
    rises = labels.diff().dropna()
    if name != "index" or labels.dtype.kind == "f":
        return (name,)
    # Row numbers with holes are what dropna leaves; any others are left by sorting or joining.
    if not 0 < rises.min() == rises.median():
        raise InputError(
            "The index of y is not evenly increasing. If its numbers are the steps, say --time "
            "index. If the rows are in their order, with none absent, say --time none."
        )
    return (name,) if rises.max() > rises.min() else None


def _grid_of(frame: pd.DataFrame, whole: bool) -> Grid:
    """The index follows the columns, unless it only numbers the rows and is not wanted `whole`."""
    grid, index = Grid.of(frame), frame.index
    if len(set(grid.names)) < len(grid.names):
        raise InputError(f"y has two columns of the same name in {grid.names}. Rename one.")
    cells, names = {c: as_numbers(cells) for c, cells in grid.cells.items()}, list(grid.names)
    for level in range(index.nlevels):
        labels = index.get_level_values(level)
        plain = labels.name is None and index.nlevels == 1 and labels.dtype.kind in "iu"
        if plain and not whole and index.equals(pd.RangeIndex(index[0], index[0] + len(index))):
            continue
        stamps = None if labels.inferred_type == "string" else stamps_of(labels)
        if isinstance(labels, pd.TimedeltaIndex) and labels.nanoseconds.any():  # finer than a tick
            labels, stamps = labels / pd.Timedelta("1s"), None
        cells[len(names)] = pd.Series(labels if stamps is None else stamps, grid.cells.index)
        name = f"level_{level}" if index.nlevels > 1 else "index"
        name = name if labels.name is None else str(labels.name)
        names.append(f"{name} (index)" if name in names else name)
    return Grid(names, pd.DataFrame(cells, grid.cells.index))


def are_names(covariates: Any) -> bool:
    return isinstance(covariates, list | tuple) and all(isinstance(x, str) for x in covariates)


def _refuse_numbers_as_text(cells: pd.Series, name: str) -> None:
    """Digits alone, with no gap among them, are labels."""
    texts = cells.head(10_000).dropna().astype(str).unique()[:1000]
    kinds = Counter(map(kind_of, texts))
    labels = not cells.hasnans and not kinds["empty"] and all(map(str.isdigit, texts))
    if (
        kinds["number"] > 10 * kinds["text"] + kinds["date"] + kinds["clock"]
        and not labels
        and cells.dtype.kind == "O"
    ):
        raise InputError(
            f"Column {name!r} of y holds numbers as text. Convert it with pandas.to_numeric, or "
            "drop it."
        )


def _with_covariates(
    frame: pd.DataFrame, grid: Grid, roles: Roles, given: Any, options: ReadOptions
) -> tuple[Grid, Roles, list[str], Any]:
    """Those with dates of their own are joined on time. Any others belong to the frame's rows."""
    if isinstance(given, pd.DataFrame):
        given = _under_its_keys(given, frame, grid, roles)
    labelled = isinstance(given, pd.Series | pd.DataFrame)
    own = comparable(given.index) if labelled else None
    dated = roles.times is not None and roles.times.values.dtype.kind == "M"
    if (
        dated
        and isinstance(own, pd.DatetimeIndex)
        and (own.is_unique or not roles.by)
        and _meet(own, roles)
    ):
        if own.tz is None and options.timezone is not None:
            own = in_zone(own, options.timezone, warn_of_cautions)
        records = _as_numbers(given).set_axis(own).sort_index()
        for name, column in records.items():
            records[name] = blank_codes(column.to_numpy(), name, options.missing, warn_of_cautions)
        return grid, roles, [], lambda _: merge_repeats(records, options, warn_of_cautions)
    table = _as_numbers(aligned(given, [frame.index], "covariates"))
    if len(table) != len(frame):
        raise InputError(
            f"covariates have length {len(table)}, but {len(frame)} steps need them. Give one row "
            "of covariates per step, or an index of dates."
        )
    # A covariate may be named as a column of y is.
    names, first = [f"{name}{APART}" for name in table], len(grid.names)
    cells = pd.concat([grid.cells, table.set_axis(grid.cells.index)], axis=1, ignore_index=True)
    values = roles.values | {name: first + place for place, name in enumerate(names)}
    return Grid([*grid.names, *names], cells), replace(roles, values=values), names, None


def _under_its_keys(
    given: pd.DataFrame, frame: pd.DataFrame, grid: Grid, roles: Roles
) -> pd.DataFrame:
    """Where covariates have y's columns of time and site, those are their labels."""
    keys = [column for column in (*roles.time_columns, *roles.by) if grid.names[column] in given]
    names, dated = [grid.names[c] for c in keys], [c for c in given if given[c].dtype.kind == "M"]
    if len(dated) == 1 and set(names) <= set(dated):
        return given.set_index(dated[0])
    if not keys or not set(roles.time_columns) <= set(keys):
        return given
    if given.duplicated(names).any():
        raise InputError(f"covariates have several rows for one {names}. Keep one of each.")
    own = grid.cells[keys].set_axis(names, axis=1)
    return own.merge(given, "left", names).drop(columns=names).set_axis(frame.index)


def _meet(own: pd.DatetimeIndex, roles: Roles) -> bool:
    assert roles.times is not None
    times, ends = pd.Index(roles.times.values), own.tz_localize(None)
    return bool(ends.min() <= times.max() and ends.max() >= times.min())


def _as_numbers(covariates: Any) -> pd.DataFrame:
    values = as_array(covariates, "covariates")
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"covariates must have shape (T,) or (T, c), not {values.shape}.")
    named = isinstance(covariates, pd.Series | pd.DataFrame)
    names = pd.DataFrame(covariates[:0]).columns if named else None
    return pd.DataFrame(values, columns=names, dtype=np.float64).rename(columns=str)


def _with_marks(table: Table, frame: pd.DataFrame, names: list[str]) -> Table:
    """Carry the marks of `censored` from the rows to the steps."""
    marks = censored_in([frame], names)
    if marks is None or table.source is None:
        return table
    steps, sides = table.source.steps, np.zeros(table.frame.shape)
    sides[steps[steps >= 0]] = marks[steps >= 0]
    parts = zip(
        table.sequences, np.split(sides, np.cumsum([*map(len, table.sequences)])), strict=False
    )
    return replace(table, sequences=[censored(y, side < 0, side > 0) for y, side in parts])
