"""Linear dynamics, and what the estimators that correct them share.

A flexible estimator fits the paths that it has drawn, and Q then shrinks. So time is cut into
folds, and each step is predicted by a fit that left its fold out.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchnpsem.dynamics.evidence import least_squares
from torchnpsem.modules import Note
from torchnpsem.runtime import apply_linear, with_covariates
from torchnpsem.ssm.dynamics import Catalog, Dynamics, Pairs


class CloudDynamics(Dynamics):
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


# Catalog sizes
# Past this many pairs a fit no longer improves, and its tables outgrow the memory budget.
MOST_ROWS = 400_000


class LinearDynamics(CloudDynamics):
    """m(x, z) = A x + B z + b, refitted by least squares."""

    history = "none"
    iterations_with_memory = 20

    coefficients: Tensor  # (d, d + c + 1)

    def __init__(self) -> None:
        super().__init__("coefficients")

    @property
    def is_linear(self) -> bool:
        return True

    def kernel_tensors(self) -> dict[str, Tensor] | None:
        return None if self.own_code else {"linear": self.coefficients}

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        self.coefficients = linear

    def refit(self, catalog: Catalog) -> None:
        pairs = catalog.pairs(MOST_ROWS)
        self.coefficients = least_squares(pairs.inputs, pairs.successors).to(self.coefficients)

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        return apply_linear(self.coefficients, with_covariates(cloud, covariates)).view_as(cloud)


@dataclass(frozen=True)
class Folds:
    """Regression rows cut into K runs of consecutive time, padded to n rows each."""

    inputs: Tensor  # (K, n, D)
    residuals: Tensor  # (K, n, d): what the linear start leaves unexplained
    present: Tensor  # (K, n), false on the padding
    margin: int  # rows at each end of a fold that its neighbour leaves out too
    paths: int  # rows per step
    rows: int


# From each iteration on, the gap between refits. One costs four sweeps, and m soon moves slowly.
REFIT_GAPS = ((1, 1), (8, 2), (32, 4), (64, 8))
# A correction may go on by this share of the catalog's width, and is constant beyond.
SLACK = 0.1


class ResidualDynamics(CloudDynamics):
    """m = linear start + strength x correction.

    There is one correction for each fold, learned without it, and a last one from all the data.
    A fit ends by setting `strength` from how well left-out observations are predicted.
    """

    doubt: ClassVar[float] = 0.0
    differentiable = True
    strength = Note[float]()
    only_fold: int | None = None  # see `member`

    linear: Tensor  # (d, D + 1)
    fold_ends: Tensor  # (K - 1,): the last step of each fold but the last
    lowest: Tensor  # (D,): corrections are held constant outside the catalog's box
    highest: Tensor

    def __init__(self, folds: int, lag: int, *buffers: str) -> None:
        super().__init__("linear", "fold_ends", "lowest", "highest", *buffers)
        self.fold_ends = self.fold_ends.long()
        self.folds, self.lag = folds, lag

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        self.linear = linear
        self.forget_notes()
        self.strength = 1.0

    def weakened(self, strength: float, linear: Tensor) -> Self:
        weaker = self.shallow_copy()
        weaker.strength, weaker.linear = strength, linear.lerp(self.linear, strength)
        return weaker

    def member(self, number: int) -> Self:
        chosen = self.shallow_copy()
        chosen.only_fold = number % (len(self.fold_ends) + 1)
        return chosen

    def refit_is_due(self, iteration: int) -> bool:
        every = max(gap for first, gap in REFIT_GAPS if iteration >= first)
        return self.own_code or iteration % every == 0

    def correction(self, inputs: Tensor, folds: Tensor | None) -> Tensor:
        """Map inputs (B, N, D) to (B, N, d), each block by the fit that left out its fold (B,)."""
        raise NotImplementedError

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        inputs = with_covariates(cloud, covariates)
        folds = None if times is None else torch.bucketize(times, self.fold_ends)
        if self.only_fold is not None:
            folds = self.fold_ends.new_full((len(cloud),), self.only_fold)
        correction = self.correction(inputs.unflatten(0, cloud.shape[:2]), folds)
        linear = apply_linear(self.linear, inputs).view(correction.shape)
        return linear.add(correction, alpha=self.strength)

    def cut_into_folds(self, pairs: Pairs, memory: int) -> Folds:
        inputs, steps = pairs.inputs, len(pairs) // pairs.paths
        residuals = pairs.successors - apply_linear(self.linear, inputs)
        lowest, highest = inputs.amin(0), inputs.amax(0)
        slack = SLACK * (highest - lowest)
        self.lowest, self.highest = lowest - slack, highest + slack

        fold_steps = -(-steps // self.folds)
        size, count = fold_steps * pairs.paths, -(-steps // fold_steps)
        rows = torch.arange(count * size, device=inputs.device).view(count, size)
        present, rows = rows < len(pairs), rows.clamp_max(len(pairs) - 1)
        self.fold_ends = pairs.times[rows[:-1, -1]]
        margin = min(max(self.lag, memory), fold_steps // 2) * pairs.paths
        return Folds(inputs[rows], residuals[rows], present, margin, pairs.paths, len(pairs))
