"""The dynamics seam: a module that maps states to the means of their successors."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchnpsem.core.errors import InputError
from torchnpsem.core.stored import Stored
from torchnpsem.dynamics.catalog import Catalog


class Dynamics(Stored):
    """Subclass this, define `forward`, and define `refit` if there is anything to learn.

    `forward(states)`, or `forward(states, covariates)` in a fit with covariates, takes rows
    (n, d) and (n, c) and returns (n, d). Keep whatever is learned in buffers, parameters or
    `self.notes`, so that it is saved; buffers may change shape.
    """

    # Whether to work in standardised units, with lagged covariates, instead of the user's own.
    standardized: ClassVar[bool] = False
    # Whether evaluating m outweighs all else, so that sweeps and particles should be spared.
    expensive: ClassVar[bool] = False

    def adopts_stored_dtype(self) -> bool:
        return not self.standardized

    @property
    def learns(self) -> bool:
        return type(self).refit is not Dynamics.refit

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        """Begin a fit from the linear start's standardised coefficients (d, d + c + 1)."""

    def refit(self, catalog: Catalog) -> None:
        """Learn from smoothed paths. Known dynamics do nothing."""

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        """Map a cloud (B, N, d) whose blocks have covariates (B, c).

        On the data being fitted, `times` (B,) are the steps predicted, so that an estimator can
        leave them out. On new data it is None.
        """
        states = cloud.flatten(0, 1)
        given = [covariates.repeat_interleave(cloud.shape[1], 0)] if covariates.shape[1] else []
        return checked_output(self(states, *given), states, "The dynamics").reshape(cloud.shape)

    def settings(self) -> dict[str, Any]:
        """Return the constructor's plain arguments. A checkpoint must match them."""
        return {}

    def diagnostics(self) -> dict[str, float]:
        """Return figures about the last refit, to be logged under `catalog/`."""
        return {}

    def optimizers(self) -> list[torch.optim.Optimizer]:
        """Return the optimisers whose state a checkpoint must keep."""
        return []

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())


class CloudDynamics(Dynamics):
    """The built-in estimators: standardised, and defined by `predict`."""

    standardized = True

    def forward(self, states: Tensor, covariates: Tensor | None = None) -> Tensor:
        if covariates is None:
            return self.predict(states.unsqueeze(0), states.new_empty(1, 0), None).squeeze(0)
        return self.predict(states.unsqueeze(1), covariates, None).squeeze(1)


def with_covariates(cloud: Tensor, covariates: Tensor) -> Tensor:
    """Return regression inputs (B N, d + c) for a cloud (B, N, d) and covariates (B, c)."""
    if covariates.shape[1]:
        cloud = torch.cat([cloud, covariates.unsqueeze(1).expand(-1, cloud.shape[1], -1)], -1)
    return cloud.flatten(0, 1)


def apply_linear(coefficients: Tensor, inputs: Tensor) -> Tensor:
    return torch.addmm(coefficients[:, -1], inputs, coefficients[:, :-1].T)


def checked_output(output: object, states: Tensor, source: str) -> Tensor:
    if not isinstance(output, Tensor) or output.shape != states.shape:
        got = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"{source} must return a tensor with the shape of the states, {tuple(states.shape)}, "
            f"but returned {got}. Write it with torch operations on rows of states."
        )
    return output
