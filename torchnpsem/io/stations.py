"""Long tables, which hold several stations or sensors under a column of labels."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import Grid, bare, find_column, kind_of, matches
from torchnpsem.io.options import Notify

LABEL_NAME = re.compile(
    r"(.*[\W_])?(site|station|stn|stat|sensor|location|device|buoy|logger|node|series|variable|"
    r"parameter|city|country|id)s?([\W_]?(id|name|no|number|code))?"
)
# A column with more different values than this share of the rows holds no labels.
MOST_LABELS_SHARE = 0.25
# Apart, stations are this much smoother than their rows in time order.
SMOOTHER_APART = 0.4
# One after another, they meet with a jump of so many of their own deviations.
JUMP_APART = 6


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
    grid: Grid, others: list[int], times: np.ndarray, values: pd.DataFrame
) -> None:
    """Refuse rows that columns among `others` show to be several series."""
    others = [column for column in others if list(values) != [grid.names[column]]]
    if not others or len(times) < 2:
        return
    order = np.argsort(times, kind="stable")
    order = order[~pd.isna(times[order])]
    repeats = times[order][1:] == times[order][:-1]
    repeated, keys, doubted = 10 * repeats.sum() > 3 * len(repeats), {}, []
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
        keys[column], first = codes, values.iloc[order, int(values.columns[0] == name)]
        if (named and (worded or not _is_measured(cells, distinct))) or (
            worded and _are_apart(first, codes)
        ):
            doubted.append(column)
    if by := (_parting(keys, times[order]) if repeated else []) or doubted[:1]:
        refuse_as_several(grid, by)


def _are_apart(values: pd.Series, codes: np.ndarray) -> bool:
    """Whether labels take turns and each is smooth alone, or follow each other with a jump."""
    changes, sites = np.count_nonzero(np.diff(codes)), values.groupby(codes, sort=False)
    if 2 * changes > len(codes):
        return bool(sites.diff().abs().mean() < SMOOTHER_APART * values.diff().abs().mean())
    return (
        changes < sites.ngroups
        and (sites.first() - sites.last().shift()).abs().median() > JUMP_APART * sites.std().max()
    )


def _parting(keys: dict[int, np.ndarray], times: np.ndarray) -> list[int]:
    """Return keys that tell apart the rows of each time, with none to spare."""
    table, found = pd.DataFrame(keys | {-1: times}), list(keys)
    if table.duplicated().any():
        return []
    for column in reversed(keys):
        if not table[[-1, *(key for key in found if key != column)]].duplicated().any():
            found.remove(column)
    return found


def refuse_as_several(grid: Grid, by: list[int]) -> NoReturn:
    names = [grid.names[column] for column in by]
    labels = list(labels_in(grid.cells[by[0]]).unique())
    raise InputError(
        f"The table holds several series, one for each {' and '.join(map(repr, names))}: "
        f"{labels[:8]}. Choose one with --where {shlex.quote(f'{names[0]}={labels[0]}')}, or take "
        f"each as a sequence with --by {shlex.quote(','.join(names))}. If it is one series, say "
        "--by none."
    )


def _is_measured(cells: pd.Series, distinct: pd.Index) -> bool:
    """Whatever its name, a column of numbers with gaps or fractions holds no labels."""
    numbers = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce")
    return cells.hasnans or bool((numbers % 1 > 0).any())
