"""The user's `order=` and `seasons=`, checked."""

import re
from collections.abc import Iterable
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.config import AUTO, Seasons
from torchnpsem.data.clock import MONTH, Clock
from torchnpsem.errors import InputError, check_count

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
