"""One network for each left-out fold, and a last one for all the data."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchnpsem.core.modes import check_is_a_function, evaluating
from torchnpsem.core.sampling import normal
from torchnpsem.core.stored import StoredShapes
from torchnpsem.dynamics.copies import FoldCopies
from torchnpsem.dynamics.optimizing import (
    Figures,
    OptimizerOption,
    descend_or_refuse,
    make_optimizer,
)
from torchnpsem.dynamics.tuning import GAINS
from torchnpsem.errors import InputError

# From outputs (..., n, d) and the rows (..., n) that they are for, to the mean loss.
Loss = Callable[[Tensor, Tensor], Tensor]


class Networks(nn.Module):
    own_code = False

    def start(self, linear: Tensor, generator: torch.Generator) -> None:
        """Prepare for a fit with the inputs and outputs of `linear`."""
        raise NotImplementedError

    def use(self, optimizer: OptimizerOption | None, learning_rate: float) -> None:
        raise NotImplementedError

    def optimizers(self) -> list[Optimizer]:
        raise NotImplementedError

    def trainable(self) -> list[Tensor]:
        return [part for part in self.parameters() if part.requires_grad]

    def hold_folds(self, wanted: bool) -> None:
        """Make or drop the members for the folds, where they serve nothing but leaving out."""

    def descend(self, inputs: Tensor, batches: Tensor, loss: Loss) -> Figures:
        """Train on the rows `batches` (steps, M, n) of inputs."""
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
        self._optimizers: list[Optimizer] = []

    def start(self, linear: Tensor, generator: torch.Generator) -> None:
        widths = (linear.shape[1] - 1, self.hidden, self.hidden, len(linear))
        for layer, gain in enumerate(GAINS):
            fan_in, fan_out = widths[layer : layer + 2]
            weight = normal((self.members, fan_in, fan_out), linear, generator) / fan_in**0.5
            bias = 0.5 * normal((self.members, 1, fan_out), linear, generator)
            self.weights[layer] = nn.Parameter(gain * weight)
            self.biases[layer] = nn.Parameter(gain * bias)

    def use(self, optimizer: OptimizerOption | None, learning_rate: float) -> None:
        self._optimizers = [make_optimizer(optimizer, self, learning_rate)]

    def optimizers(self) -> list[Optimizer]:
        return self._optimizers

    def descend(self, inputs: Tensor, batches: Tensor, loss: Loss) -> Figures:
        def summed(step: int) -> Tensor:
            return self.members * loss(self(inputs[batches[step]]), batches[step])

        figures = descend_or_refuse(summed, self._optimizers[0], len(batches))
        return figures | {"train/loss": figures["train/loss"] / self.members}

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


class OwnNetwork(Networks):
    """The user's module is the last member: it trains on everything, and serves after the fit."""

    own_code = True

    def __init__(self, folds: int, module: nn.Module) -> None:
        super().__init__()
        self.copies = FoldCopies(module, folds)
        self.copies[str(folds)] = module

    def start(self, linear: Tensor, generator: torch.Generator) -> None:
        _check_shapes(self.copies.own, linear)

    def use(self, optimizer: OptimizerOption | None, learning_rate: float) -> None:
        self.copies.hold(False)
        self.copies.optimizer = make_optimizer(optimizer, self.copies.own, learning_rate)

    def optimizers(self) -> list[Optimizer]:
        return self.copies.optimizers()

    def trainable(self) -> list[Tensor]:
        return self.copies.trainable()

    def hold_folds(self, wanted: bool) -> None:
        self.copies.hold(wanted)

    def descend(self, inputs: Tensor, batches: Tensor, loss: Loss) -> Figures:
        def loss_at(member: int, step: int) -> Tensor:
            rows = batches[step, member]
            return loss(call_module(self.copies.own, inputs[rows]), rows)

        check_is_a_function(partial(call_module, self.copies.own), inputs[0], "The module")
        return self.copies.descend(loss_at, len(batches))

    def forward(self, inputs: Tensor) -> Tensor:
        members = *self.copies.folds, self.copies.own
        return torch.stack([call_module(*pair) for pair in zip(members, inputs, strict=True)])

    def by_fold(self, inputs: Tensor, folds: Tensor | None) -> Tensor:
        def of(module: nn.Module, blocks: Tensor | slice) -> Tensor:
            return call_module(module, inputs[blocks].flatten(0, 1)).unflatten(
                0, (-1, inputs.shape[1])
            )

        if folds is None or not self.copies.folds:
            return of(self.copies.own, slice(None))
        return self.copies.by_fold(of, folds)


def call_module(module: nn.Module, rows: Tensor) -> Tensor:
    with evaluating(module):
        return module(rows.to(next(module.parameters()).dtype)).to(rows.dtype)


def _check_shapes(module: nn.Module, linear: Tensor) -> None:
    size, width = len(linear), linear.shape[1] - 1
    wanted = (
        f"The module must map rows of {width} inputs to rows of {size}: the state (with order=, "
        "that many states), then any covariates and their lagged differences "
        "(covariate_lags=0 leaves those out)."
    )
    try:
        shape = call_module(module, linear.new_zeros(2, width)).shape
    except (RuntimeError, TypeError, AttributeError) as error:
        raise InputError(f"{wanted} It failed with: {error}") from error
    if shape != (2, size):
        raise InputError(f"{wanted} For 2 rows it returned the shape {tuple(shape)}.")
