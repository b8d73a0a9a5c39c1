"""One network for each left-out fold, and a last one for all the data."""

import copy

import torch
from torch import Tensor, nn

from torchnpsem.core.sampling import normal
from torchnpsem.core.stored import StoredShapes
from torchnpsem.dynamics.optimizing import OptimizerOption, make_optimizer
from torchnpsem.dynamics.tuning import GAINS
from torchnpsem.errors import InputError


class Networks(nn.Module):
    own_code = False

    def start(
        self,
        linear: Tensor,
        optimizer: OptimizerOption | None,
        learning_rate: float,
        generator: torch.Generator,
    ) -> list[torch.optim.Optimizer]:
        """Prepare for a fit with the inputs and outputs of `linear`, and return the optimisers."""
        raise NotImplementedError

    def forward(self, inputs: Tensor) -> Tensor:
        """Give each of the M members its own rows: (M, n, D) to (M, n, d)."""
        raise NotImplementedError

    def by_fold(self, inputs: Tensor, folds: Tensor | None) -> Tensor:
        """Map blocks (B, N, D) by the members `folds` (B,), or without them for new data."""
        raise NotImplementedError


class StackedPerceptrons(StoredShapes, Networks):
    """Two hidden SiLU layers. The members' weights are stacked, so they train as one."""

    def __init__(self, members: int, hidden: int) -> None:
        super().__init__()
        self.members, self.hidden = members, hidden
        self.weights = nn.ParameterList(torch.empty(0, device="cpu").float() for _ in range(3))
        self.biases = nn.ParameterList(torch.empty(0, device="cpu").float() for _ in range(3))

    def start(
        self,
        linear: Tensor,
        optimizer: OptimizerOption | None,
        learning_rate: float,
        generator: torch.Generator,
    ) -> list[torch.optim.Optimizer]:
        widths = (linear.shape[1] - 1, self.hidden, self.hidden, len(linear))
        for layer, gain in enumerate(GAINS):
            fan_in, fan_out = widths[layer : layer + 2]
            weight = normal((self.members, fan_in, fan_out), linear, generator) / fan_in**0.5
            bias = 0.5 * normal((self.members, 1, fan_out), linear, generator)
            self.weights[layer] = nn.Parameter(gain * weight)
            self.biases[layer] = nn.Parameter(gain * bias)
        return [make_optimizer(optimizer, self, learning_rate)]

    def forward(self, inputs: Tensor, members: Tensor | slice = slice(None)) -> Tensor:
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            inputs = nn.functional.silu(inputs) if layer else inputs
            inputs = torch.baddbmm(bias[members], inputs, weight[members])
        return inputs

    def by_fold(self, inputs: Tensor, folds: Tensor | None) -> Tensor:
        if folds is not None:
            return self(inputs, folds)
        # The members began from different weights, so their mean is better than any one of them.
        rows = inputs.flatten(0, 1).expand(self.members, -1, -1)
        return self(rows).mean(0).unflatten(0, inputs.shape[:2])


class Copies(Networks):
    """The user's module is the last member, so it is the one that ends up trained on everything."""

    own_code = True

    def __init__(self, members: int, module: nn.Module) -> None:
        super().__init__()
        self.copies = nn.ModuleList([*(copy.deepcopy(module) for _ in range(members - 1)), module])

    def start(
        self,
        linear: Tensor,
        optimizer: OptimizerOption | None,
        learning_rate: float,
        generator: torch.Generator,
    ) -> list[torch.optim.Optimizer]:
        module = self.copies[-1]
        _check_shapes(module, linear)
        own = make_optimizer(optimizer, module, learning_rate)
        optimizers = []
        for member in range(len(self.copies) - 1):
            # Copied together, the new optimiser holds the new module's parameters.
            self.copies[member], copied = copy.deepcopy((module, own))
            optimizers.append(copied)
        return [*optimizers, own]

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.stack([_call(*pair) for pair in zip(self.copies, inputs, strict=True)])

    def by_fold(self, inputs: Tensor, folds: Tensor | None) -> Tensor:
        rows, shape = inputs.flatten(0, 1), inputs.shape[:2]
        if folds is None:
            return _call(self.copies[-1], rows).unflatten(0, shape)
        # Running every copy on every row keeps shapes fixed, so nothing is read from the device.
        outputs = torch.stack([_call(member, rows) for member in self.copies[:-1]])
        return outputs.unflatten(1, shape)[folds, torch.arange(len(folds), device=folds.device)]


def _call(module: nn.Module, rows: Tensor) -> Tensor:
    return module(rows.to(next(module.parameters()).dtype)).to(rows.dtype)


def _check_shapes(module: nn.Module, linear: Tensor) -> None:
    size, width = len(linear), linear.shape[1] - 1
    wanted = (
        f"The module must map rows of {width} inputs to rows of {size}: the state (with order=, "
        "that many states), then any covariates and their lagged differences "
        "(covariate_lags=0 leaves those out)."
    )
    try:
        shape = _call(module, linear.new_zeros(2, width)).shape
    except (RuntimeError, TypeError) as error:
        raise InputError(f"{wanted} It failed with: {error}") from error
    if shape != (2, size):
        raise InputError(f"{wanted} For 2 rows it returned the shape {tuple(shape)}.")
