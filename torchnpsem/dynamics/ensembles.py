"""Cross-fitting: time is cut into folds, and each has a member that never trains on it.

A flexible map that has learned from a step would predict its noise too, and Q would shrink. So
during a fit each step is predicted by the member that left it out. Our members' weights are
stacked, and train as one. A user's module has copies, which only hold weights: to be trained those
are moved into the user's own module and optimiser, so that every hook, schedule and frozen layer
applies.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import silu
from torch.optim import Optimizer

from torchnpsem.dynamics.training import Metrics, descend, weights_of
from torchnpsem.modules import StoredShapes, evaluating

# The member that serves each block: (B,), one for all, `EACH`, or for new data None.
Members = Tensor | int | slice | None
# Every member in turn serves an equal run of the blocks.
EACH = slice(None)
# A smaller batch is no quicker, since a step's cost is then mostly overhead.
BATCH_ROWS = 256


class Folds(NamedTuple):
    ends: Tensor  # (K - 1,): the last step of each fold but the last
    period: int = 2**62  # the steps after which they come round again

    @staticmethod
    def even(count: int, period: int, device: torch.device) -> "Folds":
        return Folds((torch.arange(1, count, device=device) * period - 1) // count, period)

    def of(self, times: Tensor) -> Tensor:
        return torch.bucketize(times % self.period, self.ends)

    def near(self, times: Tensor, members: int, margin: int = 0) -> Tensor:
        """Say (M, n) which steps lie in each member's fold, or within `margin` of it."""
        folds = torch.stack([self.of(times + shift) for shift in (-margin, 0, margin)])
        return (folds == torch.arange(members, device=times.device)[:, None, None]).any(1)


def chosen(allowed: Tensor, shares: Tensor) -> Tensor:
    """Turn shares (M, ...) between 0 and 1 into rows that are `allowed` (M, n)."""
    counts = allowed.cumsum(1)
    ranks = (shares.flatten(1) * counts[:, -1:]).long().minimum(counts[:, -1:] - 1)
    return torch.searchsorted(counts, ranks, right=True).view_as(shares)


def drawn(allowed: Tensor, generator: torch.Generator, *shape: int) -> Tensor:
    """Draw rows (M, *shape) of those that each member is `allowed` (M, n)."""
    return chosen(
        allowed,
        torch.rand(
            len(allowed), *shape, generator=generator, device=allowed.device, dtype=torch.float32
        ),
    )


def by_fold(call: Callable[[int, Tensor], Tensor], folds: Tensor, count: int) -> Tensor:
    """Give each of the blocks (B,) to the member for its fold, through `call(member, blocks)`."""
    blocks = torch.arange(len(folds), device=folds.device)
    if folds.device.type != "cpu":
        # Running every member on every block keeps shapes fixed, so nothing is read back.
        return torch.stack([call(member, blocks) for member in range(count)])[folds, blocks]
    order = folds.argsort(stable=True)
    parts = enumerate(order.split(folds.bincount().tolist()))
    return torch.cat([call(member, own) for member, own in parts if len(own)])[order.argsort()]


class Ensemble(nn.Module):
    """Called with blocks (B, N, D) and their `Members`, it gives (B, N, outputs)."""

    size: int
    optimizer: Optimizer | None = None

    def optimizers(self) -> list[Optimizer]:
        return [] if self.optimizer is None else [self.optimizer]

    def trainable(self) -> list[Tensor]:
        return [part for part in self.parameters() if part.requires_grad]

    def hold(self, wanted: bool) -> None:
        """Make or drop the members for the folds, where they serve nothing but leaving out."""

    def descend(self, loss_at: Callable[[Any, int], Tensor], steps: int) -> Metrics:
        """Train all the members on `loss_at(members, step)`."""
        assert self.optimizer is not None
        return descend(partial(loss_at, EACH), self.optimizer, steps)


# With so many rows in a block, copying its member's weights costs less than sorting the blocks.
FEWEST_GATHERED_ROWS = 8


class Perceptrons(StoredShapes, Ensemble):
    """Two hidden SiLU layers.

    Subclasses differ in the names that their weights are stored under.
    """

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        """Return weights (M, inputs, outputs) and biases (M, 1, outputs)."""
        raise NotImplementedError

    def forward(self, inputs: Tensor, members: Members) -> Tensor:
        rows = inputs.flatten(0, 1)
        if members is None:
            # The members began from different weights, so their mean is better than any one of
            # them.
            outputs = self._outputs(rows.expand(self.size, -1, -1), EACH).mean(0)
        elif isinstance(members, int):
            outputs = self._outputs(rows[None], slice(members, members + 1))
        elif isinstance(members, slice):
            outputs = self._outputs(rows.unflatten(0, (self.size, -1)), EACH)
        elif inputs.shape[1] >= FEWEST_GATHERED_ROWS:
            outputs = self._outputs(inputs, members)
        else:
            outputs = by_fold(lambda member, own: self(inputs[own], member), members, self.size)
        return outputs.reshape(*inputs.shape[:2], -1)

    def _outputs(self, rows: Tensor, members: Tensor | slice) -> Tensor:
        *inner, (weight, bias) = (
            (weight[members], bias[members]) for weight, bias in self.layers()
        )
        hidden = rows
        for layer, offset in inner:
            hidden = silu(torch.baddbmm(offset, hidden, layer))
        # A last layer that is wider sees the inputs too.
        if weight.shape[1] > (width := hidden.shape[2]):
            bias, weight = torch.baddbmm(bias, rows, weight[:, width:]), weight[:, :width]
        return torch.baddbmm(bias, hidden, weight)


class Copies(Ensemble):
    """The user's module is the last member: it trains on everything, and serves after the fit."""

    def __init__(self, module: nn.Module, folds: int) -> None:
        super().__init__()
        self._own, self.size = (module,), folds + 1  # in a tuple, so that it is not registered here
        self._states: list[Optimizer] = []  # they never step, and only keep each copy's state

    @property
    def own(self) -> nn.Module:
        return self._own[0]

    @property
    def folds(self) -> list[nn.Module]:
        names = map(str, range(self.size - 1))
        return [self.get_submodule(name) for name in names if name in self._modules]

    def optimizers(self) -> list[Optimizer]:
        return self._states + super().optimizers()

    def hold(self, wanted: bool) -> None:
        if wanted == bool(self.folds):
            return
        self._states = []
        for name in map(str, range(self.size - 1)):
            if wanted:
                twin, state = copy.deepcopy((self.own, self.optimizer))
                for weight in twin.parameters():
                    weight.requires_grad_(False)
                self.add_module(name, twin.eval())
                self._states += [] if state is None else [state]
            else:
                delattr(self, name)

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        self.own.train(mode)
        return self

    def serve(self, call: Callable[[Any, Any], Tensor], members: Members, count: int) -> Tensor:
        """Join what `call(module, blocks)` gives for `count` blocks."""
        if isinstance(members, Tensor) and (folds := self.folds):
            return by_fold(lambda member, own: call(folds[member], own), members, len(folds))
        if members is not EACH:
            return call(self.own, EACH)
        each, modules = count // self.size, enumerate([*self.folds, self.own])
        return torch.cat([call(module, slice(k * each, (k + 1) * each)) for k, module in modules])

    def forward(self, inputs: Tensor, members: Members) -> Tensor:
        def of(module: nn.Module, blocks: Any) -> Tensor:
            return call_module(module, inputs[blocks].flatten(0, 1)).unflatten(
                0, (-1, inputs.shape[1])
            )

        return self.serve(of, members, len(inputs))

    def descend(
        self, loss_at: Callable[[Any, int], Tensor], steps: int, reach: float = 1.0
    ) -> Metrics:
        """Each member in turn takes the place of the user's module."""
        assert self.optimizer is not None
        for fold in range(len(self.folds)):
            self._exchange(fold)
            try:
                descend(partial(loss_at, fold), self.optimizer, steps, reach)
            finally:
                self._exchange(fold)
        return descend(partial(loss_at, self.size - 1), self.optimizer, steps, reach)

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

    def _exchange(self, fold: int) -> None:
        assert self.optimizer is not None
        for own, other in zip(_tensors(self.own), _tensors(self.folds[fold]), strict=True):
            own.data, other.data = other.data, own.data
        ours, theirs = self.optimizer, self._states[fold]
        for own, other in zip(weights_of(ours), weights_of(theirs), strict=False):
            ours.state[own], theirs.state[other] = theirs.state[other], ours.state[own]

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        self.hold(any(key.startswith(f"{prefix}0.") for key in state_dict))
        super()._load_from_state_dict(state_dict, prefix, *rest)


def call_module(module: nn.Module, rows: Tensor) -> Tensor:
    with evaluating(module):
        return module(rows.to(next(module.parameters()).dtype)).to(rows.dtype)


def _tensors(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


@contextmanager
def edits_followed(dynamics: nn.Module) -> Iterator[None]:
    """A callback may clamp, prune or load the module's weights, and the next sweep must see it."""
    found = (part for part in dynamics.modules() if isinstance(part, Copies) and part.folds)
    copies = next(found, None)
    before = [] if copies is None else [part.clone() for part in _tensors(copies.own)]
    yield
    if copies is not None:
        for twin in copies.folds:
            for old, new, weight in zip(before, _tensors(copies.own), _tensors(twin), strict=True):
                weight.copy_(weight.where(new == old, new))
