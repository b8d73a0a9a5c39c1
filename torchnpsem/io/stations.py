"""Long tables, which hold several stations or sensors under a column of labels."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import Grid, bare, find_column, kind_of, matches
from torchnpsem.io.options import Caution, Notify

LABEL_NAME = re.compile(
    r"(.*[\W_])?(site|station|stn|stat|sensor|location|device|buoy|logger|node|series|variable|"
    r"parameter|city|country|id)s?([\W_]?(id|name|no|number|code))?"
)
# A column with more different values than this share of the rows holds no labels.
MOST_LABELS_SHARE = 0.25
# Apart, stations are this much smoother than their rows in time order.
SMOOTHER_APART = 0.4


class SeveralSeries(InputError):
    """A long table was given as one series."""


def labels_in(cells: pd.Series) -> pd.Series:
    """Return each row's label as text, a whole number without its ".0"."""
    codes, distinct = pd.factorize(cells)
    texts = [re.sub(r"\.0$", "", str(label).strip()) for label in distinct]
    return pd.Series(np.array([*texts, ""], object)[codes], cells.index)


def labels_as_spelled(grid: Grid, column: int) -> pd.Series:
    """Read as numbers, the stations 007 and 1.10 would become 7 and 1.1."""
    cells = grid.cells[column]
    if grid.texts is not None and cells.dtype.kind in "fiu":
        cells = grid.texts()[column].loc[cells.index].where(cells.notna())
    return labels_in(cells)


def selected(grid: Grid, conditions: Sequence[str], notify: Notify) -> Grid:
    for condition in conditions:
        name, _, wanted = (part.strip() for part in condition.partition("="))
        labels = labels_as_spelled(grid, column := find_column(name, grid.names))
        if not matches(wanted, list(labels.unique())):
            labels = labels_in(grid.cells[column])
        present = list(labels.unique())
        # A column of numbers has lost the zeros that led them.
        found = matches(wanted, present) or matches(wanted.lstrip("0") or "0", present)
        if not found:
            raise InputError(f"No row has {name} = {wanted!r}. Choose from: {present[:20]}.")
        grid = replace(grid, cells=grid.cells[labels.isin([present[place] for place in found])])
        notify(f"kept the {len(grid.cells)} rows where {condition}")
    return grid


def check_one_station(
    grid: Grid, others: list[int], times: np.ndarray, values: pd.DataFrame, notify: Notify
) -> None:
    """Refuse rows that a column among `others` shows to be several series at once."""
    others = [column for column in others if list(values) != [grid.names[column]]]
    if not others or len(times) < 2:
        return
    order = np.argsort(times, kind="stable")
    order = order[~pd.isna(times[order])]
    repeats = times[order][1:] == times[order][:-1]
    repeated = 10 * repeats.sum() > 3 * len(repeats)
    for column in others:
        cells, name = grid.cells[column], grid.names[column]
        named, numeric = bool(LABEL_NAME.fullmatch(bare(name))), cells.dtype.kind in "fiub"
        if numeric and not (named or (repeated and cells.dtype.kind in "iu")):
            continue
        codes, distinct = pd.factorize(cells.iloc[order])
        if not 1 < len(distinct) <= (1 / 2 if named else MOST_LABELS_SHARE) * len(cells):
            continue
        kinds = [kind_of(str(label)) for label in distinct[:50]]
        worded = 2 * kinds.count("text") > len(kinds) - kinds.count("empty")
        changes = codes[1:] != codes[:-1]
        parted = repeated and changes[repeats].all()
        if not worded and not parted and (not named or _is_measured(cells, distinct)):
            continue
        first = values.iloc[order, int(values.columns[0] == name)]
        smoother = (
            first.groupby(codes).diff().abs().mean() < SMOOTHER_APART * first.diff().abs().mean()
        )
        mixed = changes.sum() >= 2 * len(distinct)
        labels = list(labels_in(pd.Series(distinct)))
        advice = (
            f"Choose one with --where {shlex.quote(f'{name}={labels[0]}')}, or take each as a "
            f"sequence with --by {shlex.quote(name)}."
        )
        if parted or (mixed and (named or (smoother and changes.mean() > 0.5))):
            raise SeveralSeries(
                f"The table holds a series for each {name!r}: {labels[:8]}. {advice}"
            )
        if named:
            notify(
                Caution(
                    f"{name!r} changes, as from {labels[0]!r}, but the rows are joined. {advice}"
                )
            )


def _is_measured(cells: pd.Series, distinct: pd.Index) -> bool:
    """Whatever its name, a column of numbers with gaps or fractions holds no labels."""
    numbers = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce")
    return cells.hasnans or bool((numbers % 1 > 0).any())
