"""Where forecasts start: from the user's `origins` to steps of the sequences, and what follows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import repeat
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchnpsem.api.given import Given
from torchnpsem.data.inputs import is_sequence
from torchnpsem.errors import InputError
from torchnpsem.io.containers import aligned, as_items, comparable
from torchnpsem.io.table import ahead_of
from torchnpsem.io.time_grid import following_index, spelled_like

# Takes a number of steps and their covariates, and does as `ahead_of`.
Continuation = Callable[[int, Any], tuple[int, pd.Index, Any]]


class Origin(NamedTuple):
    sequence: int
    step: int  # the first that is forecast
    index: pd.Index  # of the steps ahead
    length: int  # the steps of the sequence that count as given
    covariates: Tensor | None  # of the steps after those, as modelled


class Site(NamedTuple):
    """What gets a forecast from each origin: an array, or a site of a table."""

    sequences: Mapping[int, Continuation]  # by their place, in the order of time
    labels: pd.Index | None  # of the user's rows
    steps: np.ndarray | None  # of each of those rows, its step among the sequences; or -1


def _sites(given: Given) -> Iterator[Site]:
    first = 0
    for number, (table, labels) in enumerate(
        zip(given.tables, given.indexes or repeat(None), strict=False)
    ):
        sites = table.labels or [""] * len(table.sequences)
        for site in dict.fromkeys(sites):
            own = {
                first + n: partial(ahead_of, table, n, labels)
                for n, x in enumerate(sites)
                if x == site
            }
            yield Site(own, labels, None if len(own) < len(sites) else given.steps[number].numpy())
        first += len(sites)
    for place in range(first, len(given.y.lengths)):
        own = {place: partial(_ahead_of_array, given, place)}
        yield Site(own, given.y.indexes[place], np.arange(given.y.lengths[place]))


def _ahead_of_array(given: Given, place: int, steps: int, future: Any) -> tuple[int, pd.Index, Any]:
    length = given.y.lengths[place]
    if given.covariates and (labels := given.covariates.indexes[place]) is not None:
        future = aligned(future, [following_index(labels, length, steps)], "future_covariates")
    return length, following_index(given.y.indexes[place], length, steps), future


def origins_in(given: Given, steps: int, future: Any, asked: Any) -> list[list[Origin]]:
    """Return each site's: those that are `asked` for, or else its end."""
    future, sites = as_items(future), [*_sites(given)]
    if not (isinstance(future, list) and any(map(is_sequence, future))):
        future = [future] * len(sites)
    if len(future) != len(sites):
        raise InputError(
            f"There are {len(future)} arrays of future covariates for {len(sites)} sequence(s). "
            "Give one each."
        )
    if asked is None:
        return [
            [_at_end(given, site, max(site.sequences), steps, z)]
            for site, z in zip(sites, future, strict=True)
        ]
    if np.ndim(asked) != 1 or not len(asked):
        raise InputError(f"origins must be a list of positions or of labels, not {asked!r}.")
    return [_inside(given, site, asked, steps, z) for site, z in zip(sites, future, strict=True)]


def _at_end(given: Given, site: Site, place: int, steps: int, future: Any) -> Origin:
    length, index, ahead = site.sequences[place](steps, future)
    if ahead is None and given.covariates:
        raise InputError(
            f"A forecast needs the covariates of the {steps} future steps too. Pass them "
            f"as future_covariates=, or give covariates {steps} rows more than y."
        )
    if given.tables:
        ahead = aligned(ahead, [index], "future_covariates")
    if read := given.read_covariates(None if ahead is None else [ahead], [steps]):
        ahead = given.units.of_covariates.on(read).values
    return Origin(place, length, index, length, ahead)


def _inside(
    given: Given, site: Site, asked: Sequence[Any], steps: int, future: Any
) -> list[Origin]:
    places, ends = _steps_of(given, site, asked), {}
    for place in {place for place, _ in places}:
        length, index = given.y.lengths[place], given.y.indexes[place]
        index = pd.RangeIndex(length) if index is None else index
        if site.labels is not None and index.dtype.kind == "M":
            index = spelled_like(index, site.labels)
        ends[place] = Origin(place, 0, index, length, None)
        if (beyond := max(step for own, step in places if own == place) + steps - length) > 0:
            end = _at_end(given, site, place, beyond if future is None else steps, future)
            if end.length < length:
                raise InputError(
                    f"The last origin needs covariates for {beyond} steps after y. Pass "
                    "future_covariates=, or leave out the origins that near the end."
                )
            ends[place] = end._replace(index=index.append(end.index))
    return [
        ends[at]._replace(step=step, index=ends[at].index[step : step + steps])
        for at, step in places
    ]


def _steps_of(given: Given, site: Site, asked: Sequence[Any]) -> list[tuple[int, int]]:
    """Return each origin's sequence, and how many steps of it come before."""
    places = [*site.sequences]
    firsts = np.cumsum([0, *(given.y.lengths[place] for place in places)])
    if _are_positions(site, asked):
        assert site.steps is not None
        rows = np.r_[site.steps, firsts[-1]]
        found = [rows[at - (at < 0)] if abs(at) < len(rows) else -1 for at in asked]
    else:
        found = [_step_at(given, site, label) for label in asked]
    for origin, step in zip(asked, found, strict=True):
        if step <= 0 or step in firsts[:-1]:
            raise InputError(
                f"The origin {origin!r} has no rows of y just before it. Give positions from 1 to "
                "the length of y, or labels of its index after the first."
            )
    numbers = firsts.searchsorted(found) - 1
    return [(places[n], int(step - firsts[n])) for n, step in zip(numbers, found, strict=True)]


def _are_positions(site: Site, asked: Sequence[Any]) -> bool:
    labels, whole = site.labels, all(isinstance(x, Integral) for x in asked)
    if not whole or site.steps is None:
        return False
    if labels is None or labels.dtype.kind not in "iu" or labels.equals(pd.RangeIndex(len(labels))):
        return True
    inside = not isinstance(asked, pd.Index) and max(map(abs, asked)) <= len(labels)
    if inside and pd.Index(asked).isin(labels).all():
        raise InputError(
            "These origins could be positions or labels of the index. For labels pass a "
            "pandas.Index; for positions, y.reset_index(drop=True)."
        )
    return inside


def _step_at(given: Given, site: Site, label: Any) -> int:
    """Return the step among a site's that has this label, or that follows its last; or -1."""
    indexes = [given.y.indexes[place] for place in site.sequences]
    known = [comparable(index) for index in indexes if index is not None]
    if not known:
        raise InputError(f"y has no index, so the origin {label!r} must be a position.")
    index = known[0].append(known[1:])
    try:
        if isinstance(index, pd.DatetimeIndex):
            label = label.to_timestamp() if isinstance(label, pd.Period) else pd.Timestamp(label)
            label = label if label.tz else label.tz_localize(index.tz)
        step = index.append(following_index(index, len(index), 1)).get_loc(label)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"The origin {label!r} is no step of y. Give a label of its index, or a position."
        ) from None
    return int(step) if isinstance(step, Integral) else -1
