"""Linear dynamics, and what the estimators that correct them share.

A flexible estimator fits the paths that it has drawn, and Q then shrinks. So time is cut into
folds, and each step is predicted by a fit that left its fold out.
"""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchnpsem.dynamics.ensembles import Folds, Members
from torchnpsem.dynamics.evidence import least_squares
from torchnpsem.errors import check_count
from torchnpsem.modules import Note
from torchnpsem.runtime import apply_linear, check_size, with_covariates
from torchnpsem.ssm.dynamics import Catalog, Estimator, Pairs


class CloudDynamics(Estimator):
    """The built-in estimators: standardised, and defined by `predict`."""

    standardized = True

    @property
    def own_code(self) -> bool:
        return not type(self).__module__.startswith("torchnpsem.")

    def fork(self) -> Self:
        # A refit sets new buffers. Only weights under an optimiser move in place, as torch has it.
        return self.shallow_copy()

    def forward(self, states: Tensor, covariates: Tensor | None = None) -> Tensor:
        if covariates is None:
            return self.predict(states.unsqueeze(0), states.new_empty(1, 0), None).squeeze(0)
        return self.predict(states.unsqueeze(1), covariates, None).squeeze(1)


# Past this many pairs a fit no longer improves, and its tables outgrow the memory budget.
MOST_ROWS = 400_000


# A refit that the next iteration replaces needs fewer; it draws them anew each time.
MOST_REFIT_ROWS = 100_000


class LinearDynamics(CloudDynamics):
    """m(x, z) = A x + B z + b, refitted by least squares."""

    history = "none"
    is_linear = True

    coefficients: Tensor  # (d, d + c + 1)

    def __init__(self) -> None:
        super().__init__("coefficients")

    def kernel_tensors(self) -> dict[str, Tensor] | None:
        return None if self.own_code else {"linear": self.coefficients}

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        self.coefficients = linear

    def refit(self, catalog: Catalog) -> None:
        pairs = catalog.pairs(MOST_ROWS)
        self.coefficients = least_squares(pairs.inputs, pairs.successors).to(self.coefficients)

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        return apply_linear(self.coefficients, with_covariates(cloud, covariates)).view_as(cloud)


# A correction may go on by this share of the catalog's width, and is constant beyond.
SLACK = 0.1


def box_around(rows: Tensor) -> tuple[Tensor, Tensor]:
    lowest, highest = rows.aminmax(dim=0)
    return lowest.lerp(highest, -SLACK), highest.lerp(lowest, -SLACK)


class CrossFitted(CloudDynamics):
    """An estimator with a member for each fold of time."""

    differentiable = True
    only_fold: int | slice | None = None  # see `member`
    lowest: Tensor  # (D,): a correction is held constant outside the catalog's box
    highest: Tensor

    @property
    def cut(self) -> Folds:
        raise NotImplementedError

    def member(self, number: int | slice) -> Self:
        twin = self.shallow_copy()
        twin.only_fold = number % (len(self.cut.ends) + 1) if isinstance(number, int) else number
        return twin

    def members(self, times: Tensor | None) -> Members:
        return (
            self.cut.of(times) if self.only_fold is None and times is not None else self.only_fold
        )


class ResidualDynamics(CrossFitted):
    """m = linear start + strength x correction.

    There is one correction for each fold, learned without it, and a last one from all the data.
    A fit ends by setting `strength` from how well left-out observations are predicted.
    """

    strength = Note[float]()
    linear: Tensor  # (d, D + 1)
    fold_ends: Tensor  # see `Folds`

    def __init__(self, folds: int, lag: int, *buffers: str) -> None:
        super().__init__("linear", "fold_ends", "lowest", "highest", *buffers)
        self.fold_ends = self.fold_ends.long()
        self.folds, self.lag = check_size("folds", check_count("folds", folds, 3), 2**16), lag

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        self.linear = linear
        self.forget_notes()
        self.strength = 1.0

    def weakened(self, strength: float, linear: Tensor) -> Self:
        weaker = self.shallow_copy()
        weaker.strength, weaker.linear = strength, linear.lerp(self.linear, strength)
        return weaker

    @property
    def cut(self) -> Folds:
        return Folds(self.fold_ends)

    def correction(self, inputs: Tensor, members: Members) -> Tensor:
        """Map inputs (B, N, D) to (B, N, d)."""
        raise NotImplementedError

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        inputs = with_covariates(cloud, covariates)
        correction = self.correction(inputs.unflatten(0, cloud.shape[:2]), self.members(times))
        linear = apply_linear(self.linear, inputs).view(correction.shape)
        return linear.add(correction, alpha=self.strength)

    def cut_into_folds(self, pairs: Pairs, memory: int) -> tuple[Tensor, int, int]:
        """Return what the linear start leaves of the pairs, and a fold's steps and its margin."""
        self.lowest, self.highest = box_around(pairs.inputs)
        steps = -(-len(pairs) // pairs.paths // self.folds)
        size = steps * pairs.paths
        self.fold_ends = pairs.times[size - 1 : -1 : size].clone()
        residuals = pairs.successors - apply_linear(self.linear, pairs.inputs)
        return residuals, steps, min(max(self.lag, memory), steps // 2)


def runge_kutta(rate: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Take one classical step of length one."""
    first = rate(x)
    second = rate(x + first / 2)
    third = rate(x + second / 2)
    return x + (first + 2 * (second + third) + rate(x + third)) / 6
