"""The one loop that trains every network, and the optimiser of our own.

Its steps shorten to nothing, which keeps an optimiser's jitter out of Q. Where rows were left out,
it keeps the weights that predicted those best, and stops once they no longer improve.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchnpsem.errors import InputError, warn
from torchnpsem.modules import training_pass
from torchnpsem.runtime import precise

# Short memories suit runs of a few hundred steps; the eigenbasis moves slowly.
MOMENTUM, GRAM_DECAY, BASIS_EVERY = 0.9, 0.97, 20
# The steps in which the rate rises, while the first grams are still poor.
WARM_UP = 20


class Soap:
    """Adam in the eigenbasis of each layer's gradients (Vyas and others, 2024).

    Lags of a smooth series are nearly collinear, and plain Adam needs many times the steps there.
    It is no torch `Optimizer`, since making the first of those costs a second of imports.
    """

    def __init__(self, weights: list[Tensor], rate: float, decay: float = 0.0) -> None:
        self.param_groups: Any = [{"params": weights, "lr": rate}]
        self.state: dict[Tensor, Any] = {}
        self.decay, self.steps = decay, 0

    def zero_grad(self) -> None:
        for weight in weights_of(self):
            weight.grad = None

    def step(self) -> None:
        self.steps += 1
        rate = self.param_groups[0]["lr"] * min(self.steps / WARM_UP, 1)
        for weight in weights_of(self):
            if weight.grad is not None:
                direction = self._direction(
                    weight, torch.atleast_2d(weight.grad).nan_to_num(0, 0, 0)
                )
                weight.mul_(1 - rate * self.decay).sub_(direction.view_as(weight), alpha=rate)

    def _direction(self, weight: Tensor, gradient: Tensor) -> Tensor:
        grams = [gradient @ gradient.mT, gradient.mT @ gradient]
        mean, squares, before, bases = self.state.get(weight) or (
            0 * gradient,
            0 * gradient,
            [],
            [],
        )
        for gram, earlier in zip(grams, before, strict=False):
            gram.add_(earlier, alpha=GRAM_DECAY)
        if not bases or self.steps % BASIS_EVERY == 1 or self.steps in (3, 6):
            bases = [
                torch.linalg.eigh(precise(gram).nan_to_num(0, 0, 0))[1].to(gram) for gram in grams
            ]
        self.state[weight], (left, right) = (mean, squares, grams, bases), bases
        mean.lerp_(gradient, max(1 - MOMENTUM, 1 / self.steps))
        squares.lerp_((left.mT @ gradient @ right).square_(), max(1 - GRAM_DECAY, 1 / self.steps))
        scaled = (left.mT @ mean @ right) / (squares.sqrt() + 1e-10)
        return left @ scaled.clamp_(-2, 2) @ right.mT


OptimizerOption = Optimizer | Callable[[Iterable[nn.Parameter]], Optimizer]
Metrics = dict[str, float]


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


def weights_of(optimizer: Optimizer | Soap) -> list[Tensor]:
    return [weight for group in optimizer.param_groups for weight in group["params"]]


def is_trainable(code: object) -> bool:
    return isinstance(code, nn.Module) and any(part.requires_grad for part in code.parameters())


def check_learning_rate(value: float, usual: float, optimizer: OptimizerOption | None) -> float:
    if not isinstance(value, int | float) or not 0 < value < torch.inf:
        raise InputError(f"learning_rate must be a positive number, not {value!r}.")
    if optimizer is not None and value != usual:
        warn("learning_rate is for the default optimiser. Yours keeps its own rate: set it there.")
    return float(value)


# Judging then costs a small share of the training.
JUDGE_EVERY, MOST_JUDGED_ROWS = 20, 2000


class Judge(NamedTuple):
    """Early stopping."""

    score: Callable[[], Tensor]  # a loss on left-out rows: one, or (M, 1, 1) for stacked members
    every: int
    patience: float = math.inf  # the steps that may pass without a gain of `least_gain`
    least_gain: float = 0.0


def descend(
    loss_at: Callable[[int], Tensor],
    optimizer: Optimizer | Soap,
    steps: int,
    reach: float = 1.0,
    judge: Judge | None = None,
) -> Metrics:
    """Train on `loss_at(step)`, which may give a loss for each member.

    The moves are cut, from `reach` on, and not the learning rate, since that may be a scheduler's.
    """
    weights = [weight for weight in weights_of(optimizer) if weight.requires_grad]
    if not weights:
        return {}
    if isinstance(optimizer, torch.optim.LBFGS):
        optimizer.state.clear()  # The curvature of another catalog can stall it for good.
    kept, before = ([weight.detach().clone() for weight in weights] for _ in range(2))
    losses, best, improved = [], judge.score() if judge else kept[0].new_zeros(()), 0

    def evaluated(step: int) -> Tensor:
        optimizer.zero_grad()
        with training_pass():
            loss = loss_at(step)
            loss.backward(torch.ones_like(loss), inputs=weights)
        return loss.detach()

    try:
        for done in range(1, steps + 1):
            torch._foreach_copy_(before, weights)
            losses.append(evaluated(done - 1))
            if isinstance(optimizer, torch.optim.LBFGS):
                optimizer.step(lambda step=done - 1: evaluated(step).sum())
            else:
                optimizer.step()
            torch._foreach_lerp_(weights, before, 1 - reach * (1 - (done - 1) / steps))
            if judge and (done % judge.every == 0 or done == steps):
                score = judge.score()
                kept = [
                    new.where(score < best, old) for new, old in zip(weights, kept, strict=True)
                ]
                improved = done if (best - score).relu().mean() > judge.least_gain else improved
                best = best.fmin(score)
                if done - improved >= judge.patience:
                    break
        gradients = [weight.grad for weight in weights if weight.grad is not None]
    finally:
        optimizer.zero_grad()
    sizes = [*map(nn.utils.get_total_norm, (gradients, weights)), best.mean()]
    loss, slope, size, left_out = torch.stack(
        [x.to(best) for x in (torch.stack(losses).mean(), *sizes)]
    ).tolist()
    rate = float(optimizer.param_groups[0]["lr"])
    figures = {"train/loss": loss, "train/gradient_norm": slope, "train/learning_rate": rate}
    if not judge and math.isfinite(slope + size):
        return figures
    torch._foreach_copy_(weights, kept)
    if judge:
        return figures | {"left_out_loss": left_out}
    optimizer.state.clear()
    raise InputError(
        "The gradient of the dynamics is not finite (NaN or infinite), so their weights were put "
        "back. Lower the learning rate, or look in the module for a root, logarithm or division at "
        "zero. For an ODE, raise `steps`."
    )


@contextmanager
def frozen(module: nn.Module) -> Iterator[None]:
    trainable = [parameter for parameter in module.parameters() if parameter.requires_grad]
    try:
        module.requires_grad_(False)
        yield
    finally:
        for parameter in trainable:
            parameter.requires_grad_()
