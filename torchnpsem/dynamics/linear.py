"""Linear dynamics: the baseline that every other estimator has to beat."""

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.dynamics.base import CloudDynamics
from torchnpsem.dynamics.tuning import MOST_ROWS
from torchnpsem.ssm.catalog import Catalog
from torchnpsem.ssm.linear import apply_linear, with_covariates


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


def least_squares(inputs: Tensor, targets: Tensor) -> Tensor:
    """Return float64 coefficients, intercept last. A slight ridge absorbs collinear inputs."""
    design = torch.nn.functional.pad(precise(inputs), (0, 1), value=1.0)
    gram = design.T @ design
    gram.diagonal().add_(1e-9 * len(design))
    return torch.linalg.solve_ex(gram, design.T @ precise(targets)).result.T
