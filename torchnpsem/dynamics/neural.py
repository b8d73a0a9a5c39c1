"""A neural network in the place of local regression."""

from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchnpsem.core.effort import repeats
from torchnpsem.core.runtime import borrowed_global_generator
from torchnpsem.core.sampling import uniform
from torchnpsem.core.stored import Note
from torchnpsem.dynamics.fold_networks import FoldNetworks
from torchnpsem.dynamics.networks import Networks, OwnNetwork, StackedPerceptrons, call_module
from torchnpsem.dynamics.optimizing import (
    Figures,
    OptimizerOption,
    check_learning_rate,
    is_trainable,
)
from torchnpsem.dynamics.residual import Folds, ResidualDynamics
from torchnpsem.dynamics.tuning import (
    BATCH_ROWS,
    FIRST_EFFORT,
    LAST_EFFORT,
    LEARNING_RATE,
    MOST_ROWS,
    STEPS,
)
from torchnpsem.errors import InputError, check_count, optional_count
from torchnpsem.ssm.catalog import Catalog
from torchnpsem.ssm.dynamics import Dynamics, Ensemble
from torchnpsem.ssm.linear import apply_linear
from torchnpsem.tracing.program import Value
from torchnpsem.tracing.tracer import trace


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
