"""Tensors, arrays, pandas objects and lists of them, checked and copied into `Sequences`.

Those lie end to end, in float64 on the CPU, with NaN where a value is missing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.errors import InputError
from torchnpsem.io.containers import (
    as_array,
    as_items,
    as_pandas,
    batch_dimension,
    censored_in,
    library_of,
)
from torchnpsem.io.frames import warn_of_cautions
from torchnpsem.io.merging import held_values
from torchnpsem.io.numbers import blank_codes

# Squares of anything larger overflow float64.
LARGEST_VALUE = 1e150
# Many plain arrays that are shorter than this are more likely rows than sequences.
SHORTEST_PLAIN_SEQUENCE = 10


@dataclass(frozen=True)
class Sequences:
    """One or more sequences of the same columns, end to end on the CPU."""

    values: Tensor  # (T, p), float64, NaN where missing
    lengths: list[int]
    names: list[str] | None
    indexes: list[pd.Index | None]
    dtype: torch.dtype
    listed: bool
    beyond: Tensor | None = None  # (T, p): -1 where a value means "less than", 1 "more than"

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def at(self, rows: Tensor, index: pd.Index | None = None) -> "Sequences":
        """Copy some rows into one sequence."""
        beyond = None if self.beyond is None else self.beyond[rows]
        return replace(
            self, values=self.values[rows], beyond=beyond, lengths=[len(rows)], indexes=[index]
        )

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.names else str(column)


def read_sequences(
    data: Any, role: str, names: list[str] | None = None, width: int | None = None
) -> Sequences:
    """Read `data`, lining its columns up with the `names` and `width` that a model expects."""
    data = as_items(data)
    listed = isinstance(data, list | tuple) and any(is_sequence(item) for item in data)
    items = list(data) if listed else [data]
    if listed:
        check_sequences(items, role)
    names = names or _names(items[0], role)
    arrays = [as_array(_in_order(item, names, role), role) for item in items]
    arrays = [array[:, None] if array.ndim == 1 else array for array in arrays]
    for array in arrays:
        if array.ndim != 2 or array.size == 0:
            raise InputError(
                f"{role} must have shape (T,) or (T, p) and not be empty, but has shape "
                f"{array.shape}. Pass several sequences as a list."
            )
        width = width or array.shape[1]
        if array.shape[1] != width:
            raise InputError(
                f"{role} has {array.shape[1]} columns where {width} are expected. Give every "
                "sequence the same columns as the data fitted on, with time along the rows."
            )
    single = all(array.dtype == np.float32 for array in arrays)
    sequences = Sequences(
        values=torch.from_numpy(np.concatenate(arrays, dtype=np.float64)).contiguous(),
        lengths=[len(array) for array in arrays],
        names=names,
        indexes=[item.index if _is_pandas(item) else None for item in items],
        dtype=torch.float32 if single else torch.float64,
        listed=listed,
        beyond=None if (marks := censored_in(items, names)) is None else torch.from_numpy(marks),
    )
    _reject(
        sequences,
        sequences.values.abs() > LARGEST_VALUE,
        f"{role} has an infinite or overflowing value",
        "Replace it with NaN to mark it as missing.",
    )
    return sequences


def check_sequences(items: Any, role: str) -> None:
    if all(isinstance(item, list | tuple) for item in items):
        raise InputError(
            f"{role} is a list of lists, which could be rows or sequences. Pass one array of "
            "shape (T, p), or a list of arrays."
        )
    shapes = {np.shape(item) for item in items}
    if (
        len(shapes) == 1
        and len(shape := shapes.pop()) == 1
        and shape[0] < min(len(items), SHORTEST_PLAIN_SEQUENCE)
    ):
        raise InputError(
            f"{role} is a list of {len(items)} arrays of {shape[0]} values, which could be rows or "
            "sequences. For rows use numpy.stack; for sequences give each the shape (T, 1)."
        )


def read_covariates(
    data: Any, lengths: list[int], names: list[str] | None = None, width: int | None = None
) -> Sequences:
    covariates = read_sequences(data, "covariates", names, width)
    if covariates.lengths != lengths:
        raise InputError(
            f"covariates have length {_listing(covariates.lengths)}, but {_listing(lengths)} "
            "steps need them. Give one row of covariates per step, and one array per sequence."
        )
    _reject(
        covariates,
        covariates.values.isnan(),
        "covariates have a missing value (NaN)",
        "Fill the holes first, for example with DataFrame.interpolate().",
    )
    return covariates


def around_first_values(y: Sequences, noise: Tensor) -> Sequences:
    """Return data like `y`, whose centre and spread owe nothing to its later values.

    They swing about each column's first value by about its size, as far as `noise`, the standard
    deviation of a step's error, makes that sensible.
    """
    first = y.values.gather(0, y.values.isnan().byte().argmin(0, keepdim=True))
    signs = 1.0 - 2 * (torch.arange(len(y.values)) % 2).unsqueeze(1)
    values = first + signs * first.abs().clamp(3 * noise, 1000 * noise)
    values[len(values) // 2 * 2 :] = torch.nan
    return replace(y, values=values.to(y.dtype).double(), beyond=None)


def without_codes(y: Sequences, given: tuple[str, ...] | None) -> Sequences:
    for column, values in enumerate(y.values.numpy().T):
        values[:] = blank_codes(
            values, y.names[column] if y.names else str(column), given, warn_of_cautions
        )
    return y


def refuse_codes(covariates: Sequences | None, given: tuple[str, ...] | None) -> None:
    for column, values in enumerate(() if covariates is None else covariates.values.numpy().T):
        if (holes := np.isnan(blank_codes(values, str(column), given, lambda _: None))).any():
            raise InputError(
                f"Column {column} of covariates holds {values[holes][0]:.10g}, a code for missing. "
                "Fill those holes, or if it is a true value, say --missing none."
            )


# A logger's habit shows within so many steps of a few sequences.
PROBED_STEPS, PROBED_SEQUENCES = 3000, 6


def without_held_values(y: Sequences) -> Sequences:
    """A logger that writes its last measurement again would seem free of noise."""
    values, found = y.values.detach().numpy(), y
    spans = [*starmap(slice, pairwise(np.cumsum([0, *y.lengths])))]
    probes = [values[span][:PROBED_STEPS] for span in spans[:: 1 + len(spans) // PROBED_SEQUENCES]]
    for column in range(y.width):
        if any(held_values(probe[:, column], np.arange(len(probe))).any() for probe in probes):
            found = replace(y, values=y.values.clone()) if found is y else found
            held = [
                held_values(values[span, column], np.arange(span.stop - span.start))
                for span in spans
            ]
            found.values[torch.from_numpy(np.concatenate(held)), column] = torch.nan
    return found


def items_in(y: Any, by: Any) -> list[Any] | None:
    """Return the sequences that y consists of, or None if it is a single one."""
    if (dimension := site_dimension(y, by)) is not None:
        return [y.isel({dimension: place}) for place in range(y.sizes[dimension])]
    if library_of(y) != "xarray" and getattr(y, "ndim", 0) == 3:
        return list(y)
    if isinstance(y, list | tuple) and any(map(is_sequence, items := as_items(y))):
        check_sequences(items, "y")
        return list(y)
    return None


def site_dimension(y: Any, by: Any) -> Any:
    if library_of(y) != "xarray":
        return None
    return by if isinstance(by, str) and by in y.dims else batch_dimension(y)


def attached(values: Tensor, source: Any, laid: Callable[[Tensor], Tensor] | None = None) -> Tensor:
    """Give `values`, which were read from `source`, the gradient of the tensors in it.

    `laid` takes its rows to theirs, where they differ.
    """
    items = source if isinstance(source, list | tuple) else [source]
    if not any(isinstance(item, Tensor) and item.requires_grad for item in items):
        return values
    parts = [x.cpu().flatten() if isinstance(x, Tensor) else torch.zeros(np.size(x)) for x in items]
    live = torch.cat([part.double() for part in parts])
    live = laid(live.view(-1, values.shape[1])) if laid else live.view_as(values)
    return values + (live - live.detach()).nan_to_num(0.0)


def by_name(item: Any, names: list[str] | None) -> Any:
    """Order a frame's columns as `names`, if it has them all."""
    item = as_pandas(item)
    named = isinstance(item, pd.DataFrame) and set(names or ()) <= set(map(str, item.columns))
    return _in_order(item, names, "x") if named else item


def _is_pandas(item: Any) -> bool:
    return isinstance(item, pd.Series | pd.DataFrame)


def is_sequence(item: Any) -> bool:
    return isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0


def _names(item: Any, role: str) -> list[str] | None:
    if isinstance(item, pd.Series) and item.name is not None:
        return [str(item.name)]
    if not isinstance(item, pd.DataFrame):
        return None
    names = [str(name) for name in item.columns]
    if len(set(names)) < len(names):
        raise InputError(f"{role} has two columns of the same name in {names}. Rename one.")
    return names


def _in_order(item: Any, names: list[str] | None, role: str) -> Any:
    if names is None or not isinstance(item, pd.DataFrame):
        return item
    present = _names(item, role) or []
    absent = [name for name in names if name not in present]
    if absent:
        raise InputError(
            f"{role} lacks the columns {absent}; it has {present}. Use the column names of the "
            "data fitted on, or pass a plain array."
        )
    return item.iloc[:, [present.index(name) for name in names]]


def _reject(sequences: Sequences, bad: Tensor, cause: str, remedy: str) -> None:
    if bad.any():
        row, column = bad.nonzero()[0].tolist()
        raise InputError(f"{cause} at row {row}, column {sequences.label(column)}. {remedy}")


def _listing(lengths: list[int]) -> str:
    return str(lengths[0] if len(lengths) == 1 else lengths)


def for_each(covariates: Any, items: list[Any] | None) -> list[Any]:
    given = [covariates] if isinstance(covariates, str) else as_items(covariates)
    count = len(items or [None])
    if not isinstance(given, list) or not any(map(is_sequence, given)):
        return [given] * count
    if len(given) != count:
        raise InputError(
            f"There are {len(given)} arrays of covariates for {count} sequence(s). Give one each."
        )
    return given
