"""Whether data are enough to fit on, and suit the noise model."""

import numpy as np
import pandas as pd
import torch

from torchnpsem.config import AUTO, Config
from torchnpsem.data.clock import Clock, stamps_of
from torchnpsem.data.encoding import Data
from torchnpsem.data.series import Series
from torchnpsem.errors import InputError, warn
from torchnpsem.fitting.tuning import (
    DOUBTFUL_RATIO,
    FEWEST_STEPS,
    HOPELESS_RATIO,
)
from torchnpsem.fitting.width import transposing_hint
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.tuning import FIELD_MEMBERS, FIELD_RADIUS
from torchnpsem.ssm.covariance import Forms
from torchnpsem.ssm.dynamics import Dynamics
from torchnpsem.ssm.locality import Locality
from torchnpsem.tables.codes import plain_codes


def check_enough(data: Data, lags: int, many: bool = False) -> None:
    """Of `many` columns, one may be empty, and there may be more of them than steps."""
    y = data.y
    steps, observed = len(y.values), ~y.values.isnan()
    covariates = (1 + lags) * (data.covariates.width if data.covariates else 0)
    needed = max(FEWEST_STEPS, y.width * (not many) + covariates + 3)
    usable = min(int(observed.any(1).sum()), steps - len(y.lengths) + 1)
    for column, count in enumerate(observed.sum(0).tolist()):
        if count == 0 and steps >= needed and not many:
            raise InputError(f"Column {y.label(column)} of y is never observed. Leave it out.")
    if usable < needed:
        raise InputError(
            f"The series is too short: y has shape {tuple(y.values.shape)} and {usable} usable "
            f"steps, but at least {needed} are needed, and hundreds to learn dynamics."
            + transposing_hint(y)
        )
    highest = y.values.nan_to_num(-float("inf")).amax(0)
    constant = ((y.values == highest) | ~observed).all(0) & (observed.sum(0) > many)
    for column in constant.nonzero().flatten().tolist():
        warn(f"Column {y.label(column)} is constant, so its noise is taken as nil. Leave it out.")


def check_even_spacing(data: Data, fitted_on: Clock | None = None) -> None:
    """Rows are steps, whatever their index says; warn where it says otherwise."""
    for index in data.y.indexes if data.times is None else ():
        if index is None or len(index) < 3 or index.equals(pd.RangeIndex(len(index))):
            continue
        stamps = stamps_of(index)
        times, clock = index if stamps is None else stamps, Clock.of([stamps])
        if times.dtype.kind in "iufM" and times.is_monotonic_decreasing and times[0] > times[-1]:
            return warn(
                "The index of y is not evenly increasing: it runs newest first, and the rows are "
                "taken in their order, backwards in time. Use sort_index()."
            )
        if clock is None and times.dtype.kind in "iufM":
            spacing = np.diff(times.to_numpy(float) if stamps is None else stamps.asi8)
            if spacing.min() <= 0 or spacing.max() > 1.6 * spacing.min():
                return warn(
                    "The time index of y is not evenly increasing, but each row is taken as one "
                    "step. Insert the absent rows with asfreq(), resample() or reindex()."
                )
        elif (
            clock
            and fitted_on
            and fitted_on.position(index) is None
            and abs(clock.seconds / fitted_on.seconds - 1) > 0.1
        ):
            return warn(
                f"The model was fitted on a step of {fitted_on.describe(1)}, but y has one of "
                f"{clock.describe(1)}. Each row is taken as one step; use asfreq() or resample()."
            )
    return None


def notice_codes(data: Data) -> None:
    for role, part in (("y", data.y), ("covariates", data.covariates)):
        for column, values in enumerate(() if part is None else part.values.numpy().T):
            if part is not None and (codes := plain_codes(values)):
                return warn(
                    f"Column {part.label(column)} of {role} holds {codes[0]:.10g}, far from its "
                    "other values. If that is a code for missing, replace it with NaN: here it "
                    "counts as a measurement."
                )
    return None


def check_noise_scales(series: Series, forms: Forms) -> None:
    """Fixed and isotropic noise are in the user's units, so standardising cannot tame them."""
    limits = torch.finfo(series.values.dtype)
    # Where both are next to nil, the data's squared distances in units of the noise overflow.
    nil = all(form.template.max() < 1e8 * limits.tiny for form in forms)
    for name, form in zip("QR", forms, strict=True):
        least, most = map(float, form.template.diagonal().aminmax())
        if form.kind == "isotropic":
            _check_spreads_alike(name, most, least)
        elif form.kind == "fixed":
            remedy = f"Give {name} as variances in the units of the data, or have it estimated."
            if nil or least < limits.tiny:
                raise InputError(f"{name} is too small for the spread of the data. {remedy}")
            if most > limits.max ** (2 / 3 if name == "Q" else 1):
                raise InputError(f"{name} is too large for the spread of the data. {remedy}")
            # One step's huge error bar is a fair way to set its value aside.
            if most > DOUBTFUL_RATIO**2 and (name == "Q" or series.known_R is None):
                warn(f"{name} is far larger than the spread of the data allows. {remedy}")


def _check_spreads_alike(name: str, most: float, least: float) -> None:
    message = (
        f'{name}="isotropic" gives all columns the same noise, but their spreads differ by a '
        f'factor of over {DOUBTFUL_RATIO:g}. Use {name}="diagonal", or rescale them.'
    )
    if most > least * HOPELESS_RATIO**2:
        raise InputError(message)
    if most > least * DOUBTFUL_RATIO**2:
        warn(message)


def check_memory_is_possible(config: Config, dynamics: Dynamics, smoother: Smoother) -> None:
    if config.first_order:
        return
    if smoother.own_code:
        raise InputError(
            f"{type(smoother).__name__} is your own smoother, which knows nothing of memory or "
            "seasons. Use order=1 and seasons=[], or leave the smoother out."
        )
    history = dynamics.with_memory().history
    if history == "own" and config.seasons:
        raise InputError(
            f"{type(dynamics).__name__} is the whole of m, so seasons cannot be added to it. Give "
            "it their sines and cosines as covariates, or use a built-in estimator."
        )
    if history in ("own", "flat") and dynamics.own_code and config.order == AUTO:
        raise InputError(
            'order="auto" cannot be used with your own function or module, since the order sets '
            "the shape of its input. Give the order as a number."
        )


def check_columns_are_possible(config: Config) -> None:
    if config.H is not None and (config.drifts or config.swells):
        raise InputError(
            "drift and volatility belong to columns that show the state directly. Leave them out, "
            "or H."
        )
    if config.has_columns and config.catalog == "truth":
        raise InputError(
            'catalog="truth" takes the state as given, with no baseline or warp. Use drift=False, '
            'volatility=False and observation="gaussian", without bounds.'
        )
    if config.volatility is True and config.fixed_noise:
        raise InputError("volatility=True needs a noise that may change. Leave out Q or R.")


def check_decoder_is_possible(config: Config, dynamics: Dynamics, smoother: Smoother) -> None:
    if config.decoder is None:
        return
    if not isinstance(config.decoder, torch.nn.Module) and config.decoder != "linear":
        raise InputError(
            f'decoder must be "linear" or a torch.nn.Module, not {config.decoder!r}. Give a map '
            "that is known as H=."
        )
    if config.state_dim is None:
        raise InputError("A decoder needs the number of hidden states. Give state_dim= (--states).")
    given = {
        "H": config.H is not None,
        "order and seasons": not config.first_order,
        "drift and volatility": config.drifts or config.swells,
        "Student tails": config.student,
        "catalog": config.catalog != "smoothed",
        "a field's dynamics or smoother": (dynamics.ends_meet, smoother.locality) != (None, None),
    }
    if names := [name for name, there in given.items() if there]:
        raise InputError(
            f"decoder= cannot be combined with {names[0]}. Leave that out. For memory, raise "
            "state_dim; for another noise, let your decoder return a distribution."
        )


def field_of(config: Config, dynamics: Dynamics, smoother: Smoother, sites: int) -> Locality | None:
    """Return how a field is filtered, or None if the state is not one. Check that it can be."""
    locality, ring = smoother.locality, dynamics.ends_meet
    if locality is None and ring is None:
        return None
    full = any(isinstance(option, str) and option == "full" for option in (config.Q, config.R))
    if config.H is not None or config.student or config.local_Q or not config.first_order or full:
        raise InputError(
            "ConvDynamics and EnKS(radius=) take each site as seen directly, at order 1, with "
            "Gaussian and diagonal noise. Leave out H, order, seasons, tails, and a full or local "
            "Q or R."
        )
    if config.has_columns:
        raise InputError(
            "ConvDynamics and EnKS(radius=) take each site's values as they are. Leave out drift, "
            "volatility, observation and bounds."
        )
    if locality is not None and 2 * locality.radius > sites:
        raise InputError(
            f"radius={locality.radius:g} reaches round all {sites} sites. Use at most "
            f"{sites / 2:g}, or EnKS() without a radius."
        )
    if ring is None:
        return locality if dynamics.own_code else None
    return locality or Locality(min(FIELD_RADIUS, sites / 2), ring, FIELD_MEMBERS)
