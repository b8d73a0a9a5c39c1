"""Gradient steps for the dynamics that have parameters."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchnpsem.core.modes import training_pass
from torchnpsem.errors import InputError, warn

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
