"""The user's `H`, `Q`, `R`, `order`, `seasons`, `observation` and `bounds`, read and checked.

Where the state is seen only through an H, its scale is found here too.
"""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import least_squares
from torch import Tensor, nn

from torchnpsem.config import AUTO, FAMILIES, NEAR, Bounds, Config, Observer, Seasons
from torchnpsem.data.clock import MONTH, Clock
from torchnpsem.data.inputs import Sequences
from torchnpsem.errors import InputError, check_choice, check_count
from torchnpsem.io.containers import as_array
from torchnpsem.modules import evaluating
from torchnpsem.runtime import eye, has_float64, placed


def read_per_step(option: Any, name: str) -> Tensor:
    """Read an array, or a list of per-step arrays, one for each sequence."""
    if isinstance(option, list | tuple) and option and getattr(option[0], "ndim", 0) > 0:
        arrays = [as_array(part, name) for part in option]
        # Equal parts with one dimension less than a per-step array are its rows.
        rows = len({array.shape for array in arrays}) == 1 and arrays[0].ndim < 3
        if rows and (name == "H" or len(arrays[0]) == arrays[0].shape[-1] <= len(arrays)):
            return torch.tensor(np.stack(arrays), dtype=torch.float64)
        if len({array.shape[1:] for array in arrays}) > 1:
            raise InputError(f"The parts of {name} differ in shape. Give all the same columns.")
        return torch.tensor(np.concatenate(arrays), dtype=torch.float64)
    return torch.tensor(as_array(option, name).copy(), dtype=torch.float64)


def read_H(option: Any) -> Tensor | Observer | None:
    if option is None or callable(option):
        return option
    H = read_per_step(option, "H")
    if H.ndim not in (2, 3) or not H.isfinite().all() or not H.any():
        raise InputError(
            "H must be None, a function, or a finite, nonzero matrix of shape (p, d) or "
            f"(T, p, d). It has shape {tuple(H.shape)}."
        )
    return H


def matrices_for(H: Tensor, steps: int, width: int) -> Tensor:
    """Return H as (T, p, d)."""
    if H.shape[-2] != width or (H.ndim == 3 and len(H) != steps):
        raise InputError(
            f"H has shape {tuple(H.shape)}, but y has {steps} steps of {width} columns. Give H "
            f"the shape ({width}, d) or ({steps}, {width}, d); for new data, pass H= in the call."
        )
    return H.expand(steps, -1, -1)


def scale_through_matrices(H: Tensor, values: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Return the state's centre and spread, from values (T, p) of the given spread."""
    operator = (H / spread.unsqueeze(1) * ~values.isnan().unsqueeze(-1)).flatten(0, 1)
    sizes = (operator.square().sum(0) / len(H)).sqrt()
    seen = sizes > 0
    sizes = torch.where(seen, sizes, sizes[seen].mean())
    scaled = (values / spread).nan_to_num().flatten().unsqueeze(1)
    centre = (
        torch.linalg.lstsq(operator / sizes, scaled, driver="gelsd").solution.squeeze(1) / sizes
    )
    left = (scaled.squeeze(1) - operator @ centre).square().sum() / (~values.isnan()).sum()
    return centre, (left.sqrt() if left > 1e-20 else 1.0) / sizes


def jacobians(function: Observer, states: Tensor, step: Tensor | float) -> Tensor:
    """Return central differences (n, p, d), so that `function` need not be differentiable."""
    moves = eye(states) * step
    columns = [(function(states + move) - function(states - move)) / 2 for move in moves]
    return (torch.stack(columns, -1) / step).nan_to_num(0.0, 0.0, 0.0)


def scale_through_function(
    function: Observer, size: int, centre: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor]:
    """Find a state that gives the observations' centre, and the spread that gives theirs."""

    def misfit(state: np.ndarray) -> np.ndarray:
        fitted = function(torch.from_numpy(state).unsqueeze(0))[0]
        return ((fitted - centre) / spread).nan_to_num(1e6, 1e6, -1e6).numpy()

    # From one rather than zero, where an even function is flat.
    state = torch.from_numpy(least_squares(misfit, np.ones(size), diff_step=1e-3).x)
    sizes = torch.ones(size, dtype=torch.float64)
    for _ in range(8):
        slopes = jacobians(function, state.unsqueeze(0), 0.5 * sizes)[0] / spread.unsqueeze(1)
        norms = slopes.norm(dim=0)
        sizes = torch.where(norms > 0, (sizes / norms).sqrt(), sizes)
    return state, torch.where(norms > 0, sizes, sizes[norms > 0].mean().nan_to_num(1.0))


def dtype_for(function: object, data_dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The user's code is called in the float type of its parameters, or else of the data."""
    parameters = function.parameters() if isinstance(function, nn.Module) else ()
    default = data_dtype if has_float64(device) else torch.float32
    return next((parameter.dtype for parameter in parameters), default)


def call_H(
    function: Observer, rows: Tensor, width: int, data_dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Apply the user's H to states (n, d), and check that it gives (n, `width`)."""
    remedy = (
        f"H must map states of shape (n, {rows.shape[1]}) to a tensor of shape (n, {width}). "
        "If the state has another size, give it as state_dim=."
    )
    try:
        with evaluating(function):
            values = function(placed(rows, device, dtype_for(function, data_dtype, device)))
    except (IndexError, RuntimeError) as error:
        raise InputError(f"{remedy} It failed with: {error}") from error
    shapes = [(len(rows), width), (len(rows),)] if width == 1 else [(len(rows), width)]
    if not isinstance(values, Tensor) or values.shape not in shapes:
        raise InputError(f"{remedy} It returned {getattr(values, 'shape', type(values))}.")
    return values.reshape(len(rows), width)


def read_noise_option(name: str, option: Any, kinds: tuple[str, ...]) -> str | Tensor:
    """Check the user's `Q=` or `R=` as far as is possible before the data are seen."""
    if isinstance(option, str):
        check_choice(name, option, kinds)
        return option
    given = read_per_step(option, name)
    if given.ndim > 3 or given.numel() == 0 or (given.ndim == 0 and not 0 < given < torch.inf):
        raise InputError(
            f"{name} must be one of {kinds}, a positive number or a covariance matrix, "
            f"not {option!r}."
        )
    return given


def check_positive_definite(name: str, matrices: Tensor) -> None:
    if (
        not matrices.isfinite().all()
        or not torch.allclose(matrices, matrices.mT, atol=0)
        or torch.linalg.cholesky_ex(matrices).info.any()
    ):
        raise InputError(
            f"{name} must be finite, symmetric and positive definite. Give variances above "
            f'zero, or {name}="diagonal" to have it estimated.'
        )


MONTHS_IN = {"y": 12, "year": 12, "a": 12, "q": 3, "quarter": 3, "month": 1, "mo": 1}


def read_order(option: Any) -> int | str:
    if isinstance(option, str):
        if option != AUTO:
            raise InputError(f'order must be "auto" or a whole number of steps, not {option!r}.')
        return option
    return check_count("order", option)


def read_seasons(option: Any) -> Seasons:
    """Return "auto", or periods: numbers of steps, and durations as text."""
    if isinstance(option, str) and option == AUTO:
        return option
    periods: list[float | str] = []
    single = isinstance(option, str) or not isinstance(option, Iterable)
    for period in [option] if single else option:
        if isinstance(period, timedelta | np.timedelta64):
            period = str(pd.Timedelta(period))
        if isinstance(period, str) and re.fullmatch(r"\s*[-+]?[\d.]*\d\s*", period):
            period = float(period) if period.count(".") < 2 else period
        if isinstance(period, str):
            _seconds(period)
            periods.append(period)
        elif isinstance(period, Real) and not isinstance(period, bool):
            periods.append(_at_least_two_steps(float(period), period))
        else:
            raise _not_a_period(period)
    return tuple(periods)


def in_steps(periods: tuple[float | str, ...], clock: Clock | None) -> list[float]:
    steps = []
    for period in periods:
        if isinstance(period, str):
            if clock is None:
                raise InputError(
                    f"The season {period!r} is a duration, but y has no evenly spaced time index "
                    "to measure it by. Give y a DatetimeIndex, or give the period in steps."
                )
            period = _at_least_two_steps(round(_seconds(period) / clock.seconds, 9), period)
        steps.append(period)
    return steps


def _seconds(duration: str) -> float:
    found = re.fullmatch(r"\s*(\d+\.?\d*)?\s*([A-Za-z]+?)s?\s*", duration)
    if found and (months := 1 if found[2] == "M" else MONTHS_IN.get(found[2].lower())):
        return float(found[1] or 1) * months * MONTH
    spelled = re.sub(r"(?<=[\d ])(weeks?|w)$", "W", re.sub(r"(?<=\d)d$", "D", duration))
    try:
        length = pd.Timedelta(re.sub(r"(?<=\d)H$", "h", spelled))
    except ValueError as error:
        raise _not_a_period(duration) from error
    if pd.isna(length):
        raise _not_a_period(duration)
    return length / pd.Timedelta(seconds=1)


def _at_least_two_steps(steps: float, given: object) -> float:
    if not 2 <= steps < np.inf:
        raise InputError(
            f"The season {given!r} has a period of {steps:.3g} steps, but a period must be finite "
            "and at least two steps: a faster cycle cannot be seen. Give periods, not frequencies."
        )
    return steps


def _not_a_period(given: object) -> InputError:
    return InputError(
        f'seasons holds {given!r}, which is not a period. Use "auto", or a list of numbers of '
        'steps and durations, such as [24, "7D", "1Y"].'
    )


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
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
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
                    f"{place_of(y, row, first_row)} {fault}. Correct it, mark it as missing, "
                    f"{remedy}."
                )


def place_of(y: Sequences, row: int, first_row: int) -> str:
    number = int((torch.tensor(y.lengths).cumsum(0) <= row).sum())
    row, index = row - sum(y.lengths[:number]), y.indexes[number]
    label = "" if index is None or str(index[row]) == str(row) else f" ({index[row]})"
    return f"row {first_row + row}{label}" + f" of sequence {number}" * (len(y.lengths) > 1)
