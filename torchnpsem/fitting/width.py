"""Which model a table's width calls for, and what is amiss among many columns."""

import torch
from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.data.inputs import Sequences
from torchnpsem.errors import InputError, listed, warn
from torchnpsem.fitting.tuning import (
    FEWEST_OWN_VALUES,
    FEWEST_SHARING,
    LARGEST_FIELD,
    LARGEST_STATE,
    MOST_COLUMNS,
    TRANSPOSED_LEAD,
    WIDE_STATE,
)
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.newton.smoother import GaussNewton
from torchnpsem.ssm.covariance import is_diagonal
from torchnpsem.ssm.dynamics import Dynamics

FIELD_ADVICE = (
    "If the columns are sites on a line or a ring, use dynamics=ConvDynamics() (--dynamics conv)."
)


def obstacles(config: Config, dynamics: Dynamics, smoother: Smoother) -> list[str]:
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
        "dynamics": dynamics.with_memory().history == "own" or dynamics.ends_meet is not None,
    }
    return [name for name, stands in found.items() if stands]


def check_rank_is_possible(config: Config, dynamics: Dynamics, smoother: Smoother) -> None:
    if config.rank is not None and (given := obstacles(config, dynamics, smoother)):
        raise InputError(
            f"rank= asks for the model of many columns, which cannot take {' or '.join(given)}. "
            "Leave out the one or the other."
        )


def must_share(config: Config, dynamics: Dynamics, smoother: Smoother, shape: torch.Size) -> bool:
    """Whether a table (T, p) gets the model of many columns, whatever its values."""
    if config.rank is not None:
        return True
    if dynamics.own_code or obstacles(config, dynamics, smoother):
        return False
    beyond = shape[1] > LARGEST_STATE or shape[1] + 3 > shape[0]
    return (beyond and shape[1] >= FEWEST_SHARING) or (
        shape[1] >= WIDE_STATE and not config.first_order
    )


def may_share(config: Config, dynamics: Dynamics, smoother: Smoother, width: int) -> bool:
    left = "dynamics" in config.left_out and not obstacles(config, dynamics, smoother)
    return left and width >= FEWEST_SHARING


def check_width(
    y: Sequences, config: Config, dynamics: Dynamics, smoother: Smoother, field: bool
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
    if y.width >= WIDE_STATE and not (many or field) and dynamics.finds_memory:
        warn(f"With {y.width} columns the fit is little more than a linear one. {FIELD_ADVICE}")
    return many or field


def transposing_hint(y: Sequences) -> str:
    return " If time runs along the columns, transpose y." * (y.width > len(y.values))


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


def notice_copies(y: Sequences) -> bool:
    found = _copies(y.values) if y.width > 1 else []
    if pairs := [f"{y.label(copy)} (of {y.label(first)})" for first, copy in found]:
        warn(
            f"Column {listed(pairs)} of y is a copy of another, in whatever units, so the two "
            "confirm each other. Leave it out."
        )
    return bool(pairs)


def _copies(values: Tensor) -> list[tuple[int, int]]:
    """Find the columns that are an earlier one, in whatever units, wherever both are seen."""
    seen, values = (~values.isnan()).double(), (values - values.nanmean(0)).nan_to_num(0.0)
    counts, sums = seen.T @ seen, values.T @ seen
    products = values.T @ values - sums * sums.T / counts
    squares = values.square().T @ seen - sums.square() / counts
    # Two columns of mostly zeros can agree by chance.
    moves = (values.diff(dim=0) != 0) * seen[1:] * seen[:-1]
    exact = products.square() > (1 - 1e-9) * squares * squares.T
    alike = (exact & (moves.T @ moves >= FEWEST_OWN_VALUES)).triu(1)
    return [(int(alike[:, j].byte().argmax()), j) for j in alike.any(0).nonzero()[:, 0].tolist()]


def _looks_transposed(values: Tensor) -> bool:
    """Compare the correlations of neighbours, along the rows and down the columns."""

    def persistence(table: Tensor) -> Tensor:
        table = table - table.nanmean(0)
        return ((table[1:] * table[:-1]).nanmean(0) / table.square().nanmean(0)).nanmedian()

    # Columns that are sorted by size are alike too, but their changes are not.
    across = persistence(values.T).minimum(persistence(values.diff(dim=0).T) + TRANSPOSED_LEAD / 2)
    return bool(across > persistence(values).clamp_min(0) + TRANSPOSED_LEAD)
