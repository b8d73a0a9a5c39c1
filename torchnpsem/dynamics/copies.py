"""Cross-fitting a user's module: for each fold, a copy that never trains on it.

A copy only holds weights. To be trained they are moved into the user's own module and optimiser,
so every hook, schedule and frozen layer applies to them. Copies last as long as the fit.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchnpsem.dynamics.optimizing import Figures, descend_or_refuse, weights_of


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
