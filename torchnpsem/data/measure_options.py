"""Reading `observation=` and `bounds=`, and checking values against them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchnpsem.columns.measure import FAMILIES, NEAR
from torchnpsem.config import AUTO, Bounds, Config
from torchnpsem.data.inputs import Sequences
from torchnpsem.errors import InputError, check_choice


def read_switch(name: str, value: Any) -> bool | str:
    if not (isinstance(value, bool | np.bool_) or (isinstance(value, str) and value == AUTO)):
        raise InputError(f'{name} must be "auto", True or False, not {value!r}.')
    return value if isinstance(value, str) else bool(value)


def read_observation(value: Any) -> str | dict[str, str]:
    if isinstance(value, Mapping):
        for column, family in value.items():
            check_choice(f"observation of column {column!r}", family, (AUTO, *FAMILIES))
        return {str(column): family for column, family in value.items()}
    check_choice("observation", value, (AUTO, *FAMILIES))
    return str(value)


def read_bounds(value: Any) -> Bounds | dict[str, Bounds] | None:
    if isinstance(value, Mapping):
        return {str(name): _pair(pair, f"column {name!r}") for name, pair in value.items()}
    return None if value is None else _pair(value, "every column")


def _pair(given: Any, whose: str) -> Bounds:
    try:
        if isinstance(given, str):
            raise TypeError
        low, high = (None, None) if given is None else given
        low, high = (
            -math.inf if low is None else float(low),
            math.inf if high is None else float(high),
        )
    except (TypeError, ValueError):
        raise InputError(
            f"The bounds of {whose} must be a pair such as (0, 100) or (0, None), not {given!r}."
        ) from None
    if not low < high:
        raise InputError(
            f"The bounds of {whose} are in the wrong order: ({low:g}, {high:g}). Give the lower "
            "one first, and None for an open end."
        )
    return [end if math.isfinite(end) else None for end in (low, high)]


def by_column(config: Config, names: list[str] | None, width: int) -> list[tuple[str, Bounds]]:
    """Return each column's family and stated bounds."""
    families = _each(
        "observation", config.observation, names or [], width, config.usual_observation
    )
    bounds = _each("bounds", config.bounds or [None, None], names or [], width, [None, None])
    for column, (family, pair) in enumerate(zip(families, bounds, strict=True)):
        if family not in (AUTO, "gaussian") and (pair[0] or pair[1] is not None):
            raise InputError(
                f"Column {names[column] if names else column!r} is {family}, which sets its range. "
                'Leave its bounds out, or use observation="auto", which takes whole numbers too.'
            )
    return list(zip(families, bounds, strict=True))


def _each(name: str, option: Any, names: list[str], width: int, usual: Any) -> list[Any]:
    if not isinstance(option, dict):
        return [option] * width
    found = [usual] * width
    for key, value in option.items():
        if key not in names and not (key.isdecimal() and int(key) < width):
            known = f"are {names}" if names else f"have no names: number them from 0 to {width - 1}"
            raise InputError(f"{name} names the column {key!r}, but those of y {known}.")
        found[names.index(key) if key in names else int(key)] = value
    return found


def check_values(config: Config, y: Sequences, first_row: int = 0) -> None:
    """Refuse a value that its column's family or stated bounds rule out."""
    for column, (family, (low, high)) in enumerate(by_column(config, y.names, y.width)):
        values = y.values[:, column]
        faults = []
        if low is not None:
            faults.append((values < low - NEAR * abs(low), f"lies below its bound of {low:g}"))
        if high is not None:
            faults.append((values > high + NEAR * abs(high), f"lies above its bound of {high:g}"))
        remedy = "or widen the bounds"
        if family not in (AUTO, "gaussian"):
            remedy = 'or use observation="auto"'
            faults = [((values < 0) | (values % 1 > 0), "is negative or fractional, so no count")]
        if family == "bernoulli":
            faults = [((values != 0) & (values != 1) & ~values.isnan(), "is neither 0 nor 1")]
        for bad, fault in faults:
            if bad.any():
                row = int(bad.nonzero()[0])
                raise InputError(
                    f"The value {values[row]:g} of column {y.label(column)} at "
                    f"{_place(y, row, first_row)} {fault}. Correct it, mark it as missing, "
                    f"{remedy}."
                )


def _place(y: Sequences, row: int, first_row: int) -> str:
    number = int((torch.tensor(y.lengths).cumsum(0) <= row).sum())
    row, index = row - sum(y.lengths[:number]), y.indexes[number]
    label = "" if index is None or str(index[row]) == str(row) else f" ({index[row]})"
    return f"row {first_row + row}{label}" + f" of sequence {number}" * (len(y.lengths) > 1)
