"""Gradient steps for the dynamics that have parameters.

Lags of a smooth series are nearly collinear, and plain Adam needs many times the steps there.

A copy only holds weights. To be trained they are moved into the user's own module and optimiser,
so every hook, schedule and frozen layer applies to them. Copies last as long as the fit.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchnpsem.errors import InputError, warn
from torchnpsem.modules import training_pass
from torchnpsem.runtime import precise

# Short memories suit runs of a few hundred steps; the eigenbasis moves slowly.
MOMENTUM, GRAM_DECAY, BASIS_EVERY = 0.9, 0.97, 20


class Soap:
    """The state for one stack of weight matrices (K, a, b)."""

    def __init__(self, weights: Tensor) -> None:
        self.mean, self.squares = torch.zeros_like(weights), torch.zeros_like(weights)
        self.grams = [weights.new_zeros(len(weights), size, size) for size in weights.shape[1:]]
        self.bases, self.steps = self.grams, 0

    def direction(self, gradient: Tensor) -> Tensor:
        """Return the step to subtract, for a learning rate of one."""
        self.grams[0].baddbmm_(gradient, gradient.mT, beta=GRAM_DECAY)
        self.grams[1].baddbmm_(gradient.mT, gradient, beta=GRAM_DECAY)
        if self.steps % BASIS_EVERY == 0 or self.steps in (2, 5):
            self.bases = [_eigenvectors(gram) for gram in self.grams]
        self.steps += 1
        left, right = self.bases
        self.mean.lerp_(gradient, max(1 - MOMENTUM, 1 / self.steps))
        turned = left.mT @ gradient @ right
        self.squares.lerp_(turned.square_(), max(1 - GRAM_DECAY, 1 / self.steps))
        scaled = (left.mT @ self.mean @ right) / (self.squares.sqrt() + 1e-10)
        return left @ scaled.clamp_(-2, 2) @ right.mT


def _eigenvectors(gram: Tensor) -> Tensor:
    return torch.linalg.eigh(precise(gram).nan_to_num(0.0, 0.0, 0.0)).eigenvectors.to(gram)


OptimizerOption = Optimizer | Callable[[Iterable[nn.Parameter]], Optimizer]
Figures = dict[str, float]


def make_optimizer(
    option: OptimizerOption | None, module: nn.Module, learning_rate: float
) -> Optimizer:
    if option is None:
        return torch.optim.Adam(module.parameters(), learning_rate, fused=True)
    optimizer = option if isinstance(option, Optimizer) else option(module.parameters())
    if set(weights_of(optimizer)).isdisjoint(module.parameters()):
        raise InputError(
            "The optimiser holds none of the module's parameters, so nothing would be trained. "
            "Build it from module.parameters()."
        )
    return optimizer


def weights_of(optimizer: Optimizer) -> list[Tensor]:
    return [weight for group in optimizer.param_groups for weight in group["params"]]


def is_trainable(code: object) -> bool:
    return isinstance(code, nn.Module) and any(part.requires_grad for part in code.parameters())


def check_learning_rate(value: float, usual: float, optimizer: OptimizerOption | None) -> float:
    if not isinstance(value, int | float) or not 0 < value < torch.inf:
        raise InputError(f"learning_rate must be a positive number, not {value!r}.")
    if optimizer is not None and value != usual:
        warn("learning_rate is for the default optimiser. Yours keeps its own rate: set it there.")
    return float(value)


def descend(
    loss_at: Callable[[int], Tensor], optimizer: Optimizer, steps: int, reach: float = 1.0
) -> Figures:
    """Take steps that shorten from `reach` to nothing, which keeps the optimiser's jitter out of Q.

    The moves are cut and not the learning rate, since that may be a scheduler's.
    """
    weights = [weight for weight in weights_of(optimizer) if weight.requires_grad]
    if not weights:
        return {}
    if isinstance(optimizer, torch.optim.LBFGS):
        optimizer.state.clear()  # The curvature of another catalog can stall it for good.
    before, losses = [weight.detach().clone() for weight in weights], []

    def evaluated(step: int) -> Tensor:
        optimizer.zero_grad()
        with training_pass():
            loss = loss_at(step)
            loss.backward(inputs=weights)
        return loss.detach()

    try:
        for step in range(steps):
            torch._foreach_copy_(before, weights)
            losses.append(evaluated(step))
            if isinstance(optimizer, torch.optim.LBFGS):
                optimizer.step(partial(evaluated, step))
            else:
                optimizer.step()
            torch._foreach_lerp_(weights, before, 1 - reach * (1 - step / steps))
        gradients = [weight.grad for weight in weights if weight.grad is not None]
        return figures_of(torch.stack(losses).mean(), gradients, optimizer.param_groups[0]["lr"])
    finally:
        optimizer.zero_grad()


def figures_of(loss: Tensor, gradients: Iterable[Tensor], rate: float) -> Figures:
    size = nn.utils.get_total_norm(list(gradients)).to(loss)
    named = zip(("loss", "gradient_norm"), torch.stack([loss, size]).tolist(), strict=True)
    return {f"train/{name}": value for name, value in (*named, ("learning_rate", float(rate)))}


def descend_or_refuse(
    loss_at: Callable[[int], Tensor], optimizer: Optimizer, steps: int, reach: float = 1.0
) -> Figures:
    """Do as `descend`, but never leave the user with weights that are not finite."""
    weights = [weight.detach() for weight in weights_of(optimizer)]
    before = [weight.clone() for weight in weights]
    figures = descend(loss_at, optimizer, steps, reach)
    if not math.isfinite(figures.get("train/gradient_norm", 0) + nn.utils.get_total_norm(weights)):
        torch._foreach_copy_(weights, before)
        optimizer.state.clear()
        raise InputError(
            "The gradient of the dynamics is not finite (NaN or infinite), so their weights were "
            "put back. Lower the learning rate, or look in the module for a root, logarithm or "
            "division at zero. For an ODE, raise `steps`."
        )
    return figures


@contextmanager
def frozen(module: nn.Module) -> Iterator[None]:
    trainable = [parameter for parameter in module.parameters() if parameter.requires_grad]
    try:
        module.requires_grad_(False)
        yield
    finally:
        for parameter in trainable:
            parameter.requires_grad_()


class FoldCopies(nn.ModuleDict):
    """Member k below `count` is the copy for fold k. Member `count` is the user's module."""

    def __init__(self, module: nn.Module, count: int) -> None:
        super().__init__()
        self._own, self.count = (module,), count  # in a tuple, so that it is not registered here
        self.optimizer: Optimizer | None = None
        self._states: list[Optimizer] = []  # they never step, and only keep each copy's state

    @property
    def own(self) -> nn.Module:
        return self._own[0]

    @property
    def folds(self) -> list[nn.Module]:
        return [self[str(fold)] for fold in range(self.count)] if "0" in self else []

    def optimizers(self) -> list[Optimizer]:
        return [] if self.optimizer is None else [*self._states, self.optimizer]

    def hold(self, wanted: bool) -> None:
        """Make the copies if they are wanted and absent, or drop them."""
        if wanted == bool(self.folds):
            return
        self._states = []
        for name in map(str, range(self.count)):
            if wanted:
                twin, state = copy.deepcopy((self.own, self.optimizer))
                for weight in twin.parameters():
                    weight.requires_grad_(False)
                self[name] = twin.eval()
                self._states += [] if state is None else [state]
            else:
                del self[name]

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        self.own.train(mode)
        return self

    def by_fold(self, call: Callable[[nn.Module, Tensor], Tensor], folds: Tensor) -> Tensor:
        """Give each of the blocks (B,) to the copy for its fold, through `call(copy, blocks)`."""
        blocks = torch.arange(len(folds), device=folds.device)
        if folds.device.type != "cpu":
            # Running every copy on every block keeps shapes fixed, so nothing is read back.
            return torch.stack([call(twin, blocks) for twin in self.folds])[folds, blocks]
        order = folds.argsort(stable=True)
        parts = zip(self.folds, order.split(folds.bincount(None, self.count).tolist()), strict=True)
        return torch.cat([call(twin, own) for twin, own in parts if len(own)])[order.argsort()]

    def descend(
        self, loss_at: Callable[[int, int], Tensor], steps: int, reach: float = 1.0
    ) -> Figures:
        """Train each member on `loss_at(member, step)`, which calls the user's module."""
        assert self.optimizer is not None
        for fold in range(len(self.folds)):
            with self._moved_in(fold):
                descend_or_refuse(partial(loss_at, fold), self.optimizer, steps, reach)
        return descend_or_refuse(partial(loss_at, self.count), self.optimizer, steps, reach)

    def trainable(self) -> list[Tensor]:
        """Return the weights of all members that the optimiser would move, with their hooks."""
        assert self.optimizer is not None
        moved, found = set(weights_of(self.optimizer)), []
        for twin in (*self.folds, self.own):
            for own, weight in zip(self.own.parameters(), twin.parameters(), strict=True):
                if own.requires_grad and own in moved:
                    found.append(weight.requires_grad_())
                    for hook in (own._backward_hooks or {}).values() if own is not weight else ():
                        weight.register_hook(hook)
        return found

    @contextmanager
    def _moved_in(self, fold: int) -> Iterator[None]:
        self._exchange(fold)
        try:
            yield
        finally:
            self._exchange(fold)

    def _exchange(self, fold: int) -> None:
        assert self.optimizer is not None
        for own, other in zip(_tensors(self.own), _tensors(self[str(fold)]), strict=True):
            own.data, other.data = other.data, own.data
        ours, theirs = self.optimizer, self._states[fold]
        for own, other in zip(weights_of(ours), weights_of(theirs), strict=False):
            ours.state[own], theirs.state[other] = theirs.state[other], ours.state[own]

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        self.hold(any(key.startswith(f"{prefix}0.") for key in state_dict))
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _tensors(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


@contextmanager
def edits_followed(dynamics: nn.Module) -> Iterator[None]:
    """A callback may clamp, prune or load the module's weights, and the next sweep must see it."""
    found = (part for part in dynamics.modules() if isinstance(part, FoldCopies) and part.folds)
    copies = next(found, None)
    before = [] if copies is None else [part.clone() for part in _tensors(copies.own)]
    yield
    if copies is not None:
        for twin in copies.folds:
            for old, new, weight in zip(before, _tensors(copies.own), _tensors(twin), strict=True):
                weight.copy_(weight.where(new == old, new))
