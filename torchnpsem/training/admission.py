"""Whether data are enough to fit on."""

import pandas as pd

from torchnpsem.core.encoding import Data
from torchnpsem.core.errors import InputError
from torchnpsem.training.doubts import warn

FEWEST_STEPS = 10
LARGEST_STATE = 100


def check_enough(data: Data, lags: int) -> None:
    y = data.y
    steps, observed = len(y.values), ~y.values.isnan()
    covariates = (1 + lags) * (data.covariates.width if data.covariates else 0)
    needed = max(FEWEST_STEPS, y.width + covariates + 3)
    usable = min(int(observed.any(1).sum()), steps - len(y.lengths) + 1)
    for column, count in enumerate(observed.sum(0).tolist()):
        if count == 0 and steps >= needed:
            raise InputError(f"Column {y.label(column)} of y is never observed. Leave it out.")
    if usable < needed:
        hint = " If time runs along the columns, transpose y." if y.width > steps else ""
        raise InputError(
            f"The series is too short: y has shape {tuple(y.values.shape)} and {usable} usable "
            f"steps, but at least {needed} are needed, and hundreds to learn dynamics.{hint}"
        )
    if y.width > LARGEST_STATE:
        raise InputError(
            f"y has {y.width} columns, more than the {LARGEST_STATE} that can be fitted. Choose "
            "fewer, or fit their leading principal components."
        )
    highest = y.values.nan_to_num(-float("inf")).amax(0)
    for column in ((y.values == highest) | ~observed).all(0).nonzero().flatten().tolist():
        warn(f"Column {y.label(column)} is constant, so its noise is taken as nil. Leave it out.")


def check_even_spacing(data: Data) -> None:
    """Rows are steps, whatever their index says; warn where it says otherwise."""
    for index in data.y.indexes:
        if isinstance(index, pd.DatetimeIndex) and len(index) > 2:
            spacing = index[1:] - index[:-1]
            if spacing.min() <= pd.Timedelta(0) or spacing.max() > 1.6 * spacing.min():
                warn(
                    "The time index of y is not evenly increasing, but each row is taken as one "
                    "step. Insert the absent rows with asfreq() or resample()."
                )
                return
