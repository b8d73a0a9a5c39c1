"""Gradient steps for the dynamics that have parameters."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchnpsem.errors import InputError

OptimizerOption = torch.optim.Optimizer | Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]


def make_optimizer(
    option: OptimizerOption | None, module: nn.Module, learning_rate: float
) -> torch.optim.Optimizer:
    if option is None:
        return torch.optim.Adam(module.parameters(), learning_rate, fused=True)
    return option if isinstance(option, torch.optim.Optimizer) else option(module.parameters())


def check_learning_rate(value: float) -> float:
    if not isinstance(value, int | float) or not 0 < value < torch.inf:
        raise InputError(f"learning_rate must be a positive number, not {value!r}.")
    return float(value)


def descend(
    loss_of_a_batch: Callable[[], Tensor],
    optimizers: list[torch.optim.Optimizer],
    steps: int,
    anneal: bool,
) -> None:
    """Take `steps` steps. With `anneal` the learning rate falls to zero, and is then restored."""
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    rates = [group["lr"] for group in groups]
    try:
        with torch.enable_grad():
            for step in range(steps):
                for group, rate in zip(groups, rates, strict=True):
                    group["lr"] = rate * (1 - step / steps) if anneal else rate
                for optimizer in optimizers:
                    optimizer.zero_grad()
                loss_of_a_batch().backward()
                for optimizer in optimizers:
                    optimizer.step()
    finally:
        for group, rate in zip(groups, rates, strict=True):
            group["lr"] = rate
        for optimizer in optimizers:
            optimizer.zero_grad()


@contextmanager
def frozen(module: nn.Module) -> Iterator[None]:
    trainable = [parameter for parameter in module.parameters() if parameter.requires_grad]
    try:
        module.requires_grad_(False)
        yield
    finally:
        for parameter in trainable:
            parameter.requires_grad_()
