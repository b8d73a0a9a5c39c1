"""Values that were given as "less than" or "more than" a limit, as a table carries them."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.errors import InputError

KEY = "torchnpsem.censored"


class Marks:
    """By label, so that they hold for any rows and columns cut from the table."""

    def __init__(self, sides: pd.DataFrame) -> None:
        self.sides = sides.rename(columns=str)

    def __deepcopy__(self, memo: Any) -> "Marks":
        return self  # pandas copies a table's attributes at every step


def censored(y: pd.DataFrame | pd.Series, below: Any = False, above: Any = False) -> Any:
    """Mark values as detection limits: what was measured lies below them, or above.

    Args:
        y: a table that holds the limit in the place of each such value.
        below: where a value means "less than": booleans of the shape of y.
        above: where it means "more than".

    Returns:
        A copy of y, which `fit`, `smooth`, `filter`, `forecast` and `impute` read accordingly.
    """
    if not isinstance(y, pd.DataFrame | pd.Series) or not y.index.is_unique:
        raise InputError("censored needs a DataFrame or a Series whose index has no repeats.")
    masks = [np.asarray(mask) for mask in (below, above)]
    if any(mask.dtype != bool or mask.shape not in ((), y.shape) for mask in masks):
        raise InputError(f"below and above must be booleans of the shape of y, {y.shape}.")
    table, marked = pd.DataFrame(y), y.copy()
    sides = np.broadcast_to(masks[1].astype(np.int8) - masks[0], y.shape).reshape(table.shape)
    marked.attrs[KEY] = Marks(pd.DataFrame(sides, table.index, table.columns))
    return marked


def censored_in(items: list[Any], names: list[str] | None) -> Tensor | None:
    """Return the marks (T, p) of some sequences end to end, if any value has one."""
    if not any(KEY in getattr(item, "attrs", ()) for item in items):
        return None
    parts = []
    for item in items:
        table = pd.DataFrame(item)
        marks, own = getattr(item, "attrs", {}).get(KEY), [*map(str, table.columns)]
        sides = pd.DataFrame() if marks is None else marks.sides
        columns = names if names and set(names) <= set(own) else own
        parts.append(sides.reindex(index=table.index, columns=columns, fill_value=0))
    found = torch.from_numpy(np.concatenate(parts, dtype=np.float64))
    return found if found.any() else None
