"""Whether data are enough to fit on and suit the arguments, and which model their width calls for.

All of it is checked before anything is fitted. Each refusal names its cause and a remedy.
"""

import torch
from torch import Tensor

from torchnpsem.config import AUTO, Config
from torchnpsem.data.encoding import Data
from torchnpsem.data.inputs import Sequences
from torchnpsem.data.series import Series
from torchnpsem.dynamics.base import ResidualDynamics
from torchnpsem.errors import InputError, listed, warn
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.ssm.dynamics import FEWEST_STEPS, Estimator
from torchnpsem.ssm.noise import Forms, is_diagonal
from torchnpsem.ssm.statespace import GLOBAL, Locality

FIELD_ADVICE = (
    "If the columns are sites on a line or a ring, use dynamics=ConvDynamics() (--dynamics conv)."
)


def finds_order(dynamics: Estimator) -> bool:
    """Whether `order` and `seasons` are found from the data when they are left out."""
    return isinstance(dynamics, ResidualDynamics) and not dynamics.own_code


def obstacles(config: Config, dynamics: Estimator, smoother: Smoother) -> list[str]:
    """Name the arguments that the model of many columns cannot honour."""
    R = config.R
    square = isinstance(R, Tensor) and R.ndim > 1 and R.shape[-1] == R.shape[-2]
    found = {
        "H": config.H is not None,
        "decoder": config.decoder is not None,
        "Q": "Q" not in config.left_out,
        "a full R": R == "full" if isinstance(R, str) else square and not is_diagonal(R),
        "smoother": "smoother" not in config.left_out and not isinstance(smoother, GaussNewton),
        "catalog": config.catalog != "smoothed",
        "start_iterations": config.start_iterations is not None,
        "dynamics": dynamics.history == "own" or dynamics.ends_meet is not None,
    }
    return [name for name, stands in found.items() if stands]


def check_rank_is_possible(config: Config, dynamics: Estimator, smoother: Smoother) -> None:
    if config.rank is not None and (given := obstacles(config, dynamics, smoother)):
        raise InputError(
            f"rank= asks for the model of many columns, which cannot take {' or '.join(given)}. "
            "Leave out the one or the other."
        )


# The linear start costs the cube of the columns at every step.
LARGEST_STATE = 100
# From the first on, factors serve unless the map is clearly nonlinear. From the second on, no
# map of all the columns does better than a linear one. The last keeps a dense Q within megabytes.
FEWEST_SHARING, WIDE_STATE, MOST_COLUMNS = 4, 20, 500


def must_share(config: Config, dynamics: Estimator, smoother: Smoother, shape: torch.Size) -> bool:
    """Whether a table (T, p) gets the model of many columns, whatever its values."""
    if config.rank is not None:
        return True
    if dynamics.own_code or obstacles(config, dynamics, smoother):
        return False
    beyond = shape[1] > LARGEST_STATE or shape[1] + 3 > shape[0]
    return (beyond and shape[1] >= FEWEST_SHARING) or (
        shape[1] >= WIDE_STATE and not config.first_order
    )


def may_share(config: Config, dynamics: Estimator, smoother: Smoother, width: int) -> bool:
    left = "dynamics" in config.left_out and not obstacles(config, dynamics, smoother)
    return left and width >= FEWEST_SHARING


# Reports hold Q and R as matrices, and at this size those take a gigabyte.
LARGEST_FIELD = 2000


def check_width(
    y: Sequences, config: Config, dynamics: Estimator, smoother: Smoother, field: bool
) -> bool:
    """Return whether the model is one that takes many columns."""
    shares = must_share(config, dynamics, smoother, y.values.shape)
    many = not field and (shares or config.decoder is not None)
    if y.width > (most := LARGEST_FIELD if field else MOST_COLUMNS):
        raise InputError(
            f"y has {y.width} columns, more than the {most} that can be fitted. Fit them in "
            f"groups of related ones.{transposing_hint(y)} {'' if field else FIELD_ADVICE}"
        )
    if y.width > LARGEST_STATE and not (many or field):
        given = " or ".join(obstacles(config, dynamics, smoother))
        remedy = (
            f"Leave out {given}" if given else "Give rank=, to apply your module to each column"
        )
        raise InputError(
            f"y has {y.width} columns, more than the {LARGEST_STATE} that can be fitted with "
            f"these arguments. {remedy}, and up to {MOST_COLUMNS} can. {FIELD_ADVICE}"
        )
    if config.rank is not None and config.rank > y.width:
        raise InputError(f"rank={config.rank} is more than the {y.width} columns of y. Lower it.")
    if y.width >= WIDE_STATE and not (many or field) and finds_order(dynamics):
        warn(f"With {y.width} columns the fit is little more than a linear one. {FIELD_ADVICE}")
    return many or field


def transposing_hint(y: Sequences) -> str:
    return " If time runs along the columns, transpose y." * (y.width > len(y.values))


# A column with fewer values is mostly its prior.
FEWEST_OWN_VALUES = 10


def notice_odd_columns(y: Sequences) -> None:
    seen = ~y.values.isnan()
    counts = seen.sum(0)
    for chosen, remark in (
        (counts == 0, "never observed. Its band is that of the whole table, and it is not filled"),
        (
            (counts > 0) & (counts < min(FEWEST_OWN_VALUES, len(seen) / 4)),
            "seen only a few times, so its model is mostly that of the others",
        ),
    ):
        if labels := [y.label(column) for column in chosen.nonzero()[:, 0].tolist()]:
            warn(f"Column {listed(labels)} of y is {remark}.")
    if y.width > len(seen) and _looks_transposed(y.values):
        warn(
            f"y has {len(seen)} rows and {y.width} columns, and adjacent columns are more alike "
            "than adjacent rows. Rows are taken as the steps in time: you may need to transpose y."
        )


# Of a table that may be transposed: how much more alike its adjacent columns are than its rows.
TRANSPOSED_LEAD = 0.4


def _looks_transposed(values: Tensor) -> bool:
    """Compare the correlations of neighbours, along the rows and down the columns."""

    def persistence(table: Tensor) -> Tensor:
        table = table - table.nanmean(0)
        return ((table[1:] * table[:-1]).nanmean(0) / table.square().nanmean(0)).nanmedian()

    # Columns that are sorted by size are alike too, but their changes are not.
    across = persistence(values.T).minimum(persistence(values.diff(dim=0).T) + TRANSPOSED_LEAD / 2)
    return bool(across > persistence(values).clamp_min(0) + TRANSPOSED_LEAD)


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
            + " Or lower covariate_lags." * (covariates > usable)
        )
    highest = y.values.nan_to_num(-float("inf")).amax(0)
    constant = ((y.values == highest) | ~observed).all(0) & (observed.sum(0) > many)
    for column in constant.nonzero().flatten().tolist():
        warn(f"Column {y.label(column)} is constant, so its noise is taken as nil. Leave it out.")


# Ratios of standard deviations. Past the second, the smaller is lost in the larger's rounding.
DOUBTFUL_RATIO, HOPELESS_RATIO = 100.0, 1e8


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


def check_lags_are_possible(config: Config, dynamics: Estimator, smoother: Smoother) -> None:
    if config.first_order:
        return
    if smoother.own_code:
        raise InputError(
            f"{type(smoother).__name__} is your own smoother, which knows nothing of memory or "
            "seasons. Use order=1 and seasons=[], or leave the smoother out."
        )
    history = dynamics.history
    if history == "own" and config.seasons:
        raise InputError(
            f"{type(dynamics.given).__name__} is the whole of m, so seasons cannot be added to it. "
            "Give it their sines and cosines as covariates, or use a built-in estimator."
        )
    if history in ("own", "flat") and dynamics.own_code and config.order == AUTO:
        raise InputError(
            'order="auto" cannot be used with your own function or module, since the order sets '
            "the shape of its input. Give the order as a number."
        )


def check_columns_are_possible(config: Config) -> None:
    if config.has_columns and config.catalog == "truth":
        raise InputError(
            'catalog="truth" takes the state as given, with no baseline or warp. Use drift=False, '
            'volatility=False and observation="gaussian", without bounds.'
        )
    if config.volatility is True and config.fixed_noise:
        raise InputError("volatility=True needs a noise that may change. Leave out Q or R.")


def check_decoder_is_possible(config: Config, dynamics: Estimator, smoother: Smoother) -> None:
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
        "catalog": config.catalog != "smoothed",
        "a field's dynamics or smoother": (dynamics.ends_meet, smoother.locality) != (None, None),
    }
    if names := [name for name, there in given.items() if there]:
        raise InputError(
            f"decoder= cannot be combined with {names[0]}. Leave that out. For memory, raise "
            "state_dim; for another noise, let your decoder return a distribution."
        )


# Enough members for the directions that grow within this radius of a chaotic field.
FIELD_MEMBERS, FIELD_RADIUS = 24, 6


def field_of(config: Config, dynamics: Estimator, smoother: Smoother, sites: int) -> Locality:
    """Return how a field is filtered, which is false if the state is not one.

    Check that it can be.
    """
    locality, ring = smoother.locality, dynamics.ends_meet
    if locality is None and ring is None:
        return GLOBAL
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
        return locality if locality and dynamics.own_code else GLOBAL
    return locality or Locality(min(FIELD_RADIUS, sites / 2), ring, FIELD_MEMBERS)
