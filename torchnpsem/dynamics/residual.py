"""Dynamics that learn a correction to the linear start, and leave out whole folds of time."""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchnpsem.core.stored import Note
from torchnpsem.dynamics.base import CloudDynamics
from torchnpsem.dynamics.tuning import REFIT_GAPS, SLACK
from torchnpsem.ssm.catalog import Pairs
from torchnpsem.ssm.linear import apply_linear, with_covariates


@dataclass(frozen=True)
class Folds:
    """Regression rows cut into K runs of consecutive time, padded to n rows each."""

    inputs: Tensor  # (K, n, D)
    residuals: Tensor  # (K, n, d): what the linear start leaves unexplained
    present: Tensor  # (K, n), false on the padding
    margin: int  # rows at each end of a fold that its neighbour leaves out too
    paths: int  # rows per step
    rows: int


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
