"""A neural network in the place of local regression.

There is one network for each left-out fold, and a last one for all the data.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchnpsem.dynamics.base import MOST_ROWS, Folds, ResidualDynamics
from torchnpsem.dynamics.fold_networks import BATCH_ROWS, FoldNetworks
from torchnpsem.dynamics.training import (
    Figures,
    FoldCopies,
    OptimizerOption,
    check_learning_rate,
    descend_or_refuse,
    is_trainable,
    make_optimizer,
)
from torchnpsem.errors import InputError, check_count, optional_count
from torchnpsem.kernels.program import Value
from torchnpsem.kernels.tracer import trace
from torchnpsem.modules import Note, StoredShapes, check_is_a_function, evaluating
from torchnpsem.runtime import apply_linear, repeats
from torchnpsem.sampling import borrowed_global_generator, normal, uniform
from torchnpsem.ssm.dynamics import Catalog, Dynamics, Ensemble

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


# Small weights start a smooth function; zeros in the last layer start at the linear model.
GAINS = (0.35, 0.5, 0.0)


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


# Networks
# The defaults of NeuralDynamics: a refit moves a network a little, since the catalog moves too.
STEPS, LEARNING_RATE = 20, 0.004
# Times the usual steps: the first refit starts from nothing, and the last is the result.
FIRST_EFFORT, LAST_EFFORT = 8, 20


class NeuralDynamics(ResidualDynamics):
    """A network on the residual of the linear start, trained a little further at each iteration.

    Args:
        module: maps standardised rows (n, d + c) to corrections (n, d). None is a small network.
            With `order`, a row begins with that many states, oldest first.
        optimizer: an optimiser of `module`, or a function from parameters to one.
        learning_rate: of Adam, the default optimiser.
        steps: gradient steps per refit. Your own module or optimiser is refitted at each iteration;
            the default network ever more rarely.
        hidden: the width of the default network's two layers.
        folds: each run of time is smoothed by a copy of the network that never trained on it.
        lag: the least margin, in steps, that is left out around a fold.
        horizon: the steps of the free runs that a fit ends by training on; 1 is none. None tries
            that where there are covariates, and keeps it if it helps on left-out data.
    """

    history = "flat"
    trained = Note[Figures | None]()

    def __init__(
        self,
        module: nn.Module | None = None,
        optimizer: OptimizerOption | None = None,
        learning_rate: float = LEARNING_RATE,
        steps: int = STEPS,
        hidden: int = 48,
        folds: int = 8,
        lag: int = 5,
        *,
        horizon: int | None = None,
    ) -> None:
        super().__init__(check_count("folds", folds, 3), check_count("lag", lag, 0))
        if module is not None and not (isinstance(module, nn.Module) and [*module.parameters()]):
            raise InputError(
                "module must be a torch.nn.Module with parameters. For a map that is already "
                "known, use FunctionDynamics."
            )
        if module is None and isinstance(optimizer, torch.optim.Optimizer):
            raise InputError(
                "An optimiser needs its module. Pass both, or for the default network a "
                "function: optimizer=lambda parameters: torch.optim.SGD(parameters, 0.1)."
            )
        self.optimizer = optimizer
        self.learning_rate = check_learning_rate(learning_rate, LEARNING_RATE, optimizer)
        self.steps, self.hidden = check_count("steps", steps), check_count("hidden", hidden)
        self.horizon = optional_count("horizon", horizon)
        self.networks: Networks = (
            StackedPerceptrons(folds + 1, hidden) if module is None else OwnNetwork(folds, module)
        )

    def settings(self) -> dict[str, Any]:
        names = ("learning_rate", "steps", "hidden", "folds", "lag")
        return {name: getattr(self, name) for name in names + ("horizon",) * bool(self.horizon)}

    def unused_settings(self) -> set[str]:
        return {"hidden"} if self.networks.own_code else set()

    def diagnostics(self) -> Figures:
        return self.trained or {}

    @property
    def users_module(self) -> nn.Module | None:
        return self.networks.copies.own if isinstance(self.networks, OwnNetwork) else None

    def member(self, number: int) -> Self:
        return self if self.networks.own_code else super().member(number)

    @property
    def own_code(self) -> bool:
        return super().own_code or self.networks.own_code

    @property
    def finds_memory(self) -> bool:
        return not self.own_code

    def with_memory(self) -> Dynamics:
        if self.own_code or self.optimizer is not None:
            return self
        return FoldNetworks(
            self.hidden, self.steps / STEPS, self.learning_rate / LEARNING_RATE, self.horizon
        )

    def kernel_tensors(self) -> dict[str, Tensor] | None:
        if self.own_code or not isinstance(self.networks, StackedPerceptrons):
            return None
        parts = zip(self.networks.weights, self.networks.biases, strict=True)
        layers = [torch.cat(part, 1).detach().mT for part in parts]
        named = {name: getattr(self, name) for name in ("linear", "fold_ends", "lowest", "highest")}
        return named | dict(zip(("first", "second", "third"), layers, strict=True))

    def kernel_program(
        self, states: Value, covariates: Value, span: Value | None, fold: int | None
    ) -> Value:
        self._check_inherits(NeuralDynamics, "predict", "correction")
        if not isinstance(self.networks, OwnNetwork):
            return super().kernel_program(states, covariates, span, fold)
        copies = self.networks.copies
        module = copies.own if fold is None else copies.folds[fold]

        def mean(*parts: Tensor) -> Tensor:
            inputs = torch.cat(parts, 1)
            correction = call_module(module, inputs.clamp(self.lowest, self.highest))
            return apply_linear(self.linear, inputs).add(correction, alpha=self.strength)

        return trace(mean, states, covariates)

    def kernel_folds(self, times: Tensor) -> tuple[int, Tensor] | None:
        held = isinstance(self.networks, OwnNetwork) and self.networks.copies.folds
        return (self.folds, torch.bucketize(times, self.fold_ends)) if held else None

    def for_long_runs(self) -> Ensemble | None:
        # These runs have an optimiser of their own, which must not overrule the user's unasked.
        if self.networks.own_code and self.optimizer is not None and self.horizon is None:
            return None
        self.networks.hold_folds(True)
        twin, folds = self.shallow_copy(), partial(torch.bucketize, boundaries=self.fold_ends)
        twin.side_by_side = True
        return Ensemble(twin, self.networks.trainable(), folds, self.folds + 1, self.horizon)

    def optimizers(self) -> list[torch.optim.Optimizer]:
        return self.networks.optimizers()

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        super().reset(linear, generator)
        with borrowed_global_generator(generator):
            self.networks.start(linear, generator)
        self.go_on()

    def go_on(self) -> None:
        self.networks.use(self.optimizer, self.learning_rate)

    def finish(self) -> None:
        self.networks.hold_folds(False)

    def refit_is_due(self, iteration: int) -> bool:
        return self.optimizer is not None or super().refit_is_due(iteration)

    def correction(self, inputs: Tensor, folds: Tensor | None) -> Tensor:
        inputs = inputs.clamp(self.lowest, self.highest)
        if self.side_by_side:
            shared_out = inputs.reshape(self.folds + 1, -1, inputs.shape[2])
            return self.networks(shared_out).reshape(*inputs.shape[:2], -1)
        return self.networks.by_fold(inputs, folds)

    def refit(self, catalog: Catalog) -> None:
        folds = self.cut_into_folds(catalog.pairs(MOST_ROWS), catalog.memory)
        times = LAST_EFFORT if catalog.final else FIRST_EFFORT if catalog.iteration == 0 else 1
        batches = self._draw_rows(folds, repeats(times) * self.steps, catalog.generator)
        inputs, residuals = folds.inputs.flatten(0, 1), folds.residuals.flatten(0, 1)
        spread = residuals.square().mean(0).sqrt().clamp_min(1e-6)

        def loss(outputs: Tensor, rows: Tensor) -> Tensor:
            return ((outputs - residuals[rows]) / spread).square().mean()

        self.networks.hold_folds(not catalog.unseen)
        if is_trainable(self.networks):
            with borrowed_global_generator(catalog.generator):
                self.trained = self.networks.descend(inputs, batches, loss)

    def _draw_rows(self, folds: Folds, steps: int, generator: torch.Generator) -> Tensor:
        """Return rows (steps, members, batch) that skip each member's fold and its margin."""
        size = folds.present.shape[1]
        members = torch.arange(self.folds + 1, device=folds.inputs.device).unsqueeze(1)
        first = (members * size - folds.margin).clamp(0, folds.rows)
        skipped = ((members + 1) * size + folds.margin).clamp(0, folds.rows) - first
        skipped[-1] = 0
        draws = 1 - uniform((steps, len(members), BATCH_ROWS), folds.inputs, generator)
        rows = (draws * (folds.rows - skipped)).long()
        return (rows + skipped * (rows >= first)).clamp_max(folds.rows - 1)
