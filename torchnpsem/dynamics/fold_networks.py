"""The default correction in a model with memory: a few small networks, one for each fold of time.

Each learns without its fold, and keeps the weights that predicted that fold best. One head gives
the correction, and another scales the process noise.
"""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchnpsem.config import Config
from torchnpsem.dynamics.base import SLACK, CloudDynamics
from torchnpsem.dynamics.training import Figures, Soap, figures_of
from torchnpsem.dynamics.written import JUDGE_EVERY, MOST_JUDGED_ROWS, MOST_REFIT_ROWS
from torchnpsem.modules import Note, StoredShapes
from torchnpsem.runtime import repeats, with_covariates
from torchnpsem.sampling import normal, uniform
from torchnpsem.ssm.dynamics import Catalog, Dynamics, Ensemble

Layers = list[Tensor]  # each (K, inputs + 1, outputs), the last row being the bias
# A smaller batch is no quicker, since a step's cost is then mostly overhead.
BATCH_ROWS = 256
# The networks of a model with memory
# Each network then learns from three quarters of the data. Wider ones are slower, and no better.
NETWORK_FOLDS, FOLD_WIDTH = 4, 32
# Folds alternate in runs that outlast the memory, so that each sees every regime.
LONGEST_FOLD_RUN = 100
# The first refit starts from nothing. Later catalogs differ from it only a little.
FIRST_FOLD_STEPS, LATER_FOLD_STEPS = 400, 100
# The highest rate at which chaotic maps still train steadily.
FOLD_RATE, WEIGHT_DECAY = 0.01, 0.05
# A linear series stops early: so many steps without this gain in the left-out loss.
PATIENCE, LEAST_LOSS_GAIN = 120, 0.001
# With so many rows in a block, copying its member's weights costs less than sorting the blocks.
FEWEST_GATHERED_ROWS = 8


class FoldNetworks(StoredShapes, CloudDynamics):
    """`effort` and `pace` multiply the usual number of steps and the usual learning rate."""

    history = "many"
    differentiable = True
    iterations_with_memory = 4

    run = Note[int]()  # the folds take runs of so many steps in turn
    loss = Note[float | None]()  # on their left-out folds, after the last refit
    trained = Note[Figures | None]()
    only_fold: int | None = None  # see `member`

    unit: Tensor  # (d,): the size of what the linear model leaves
    level: Tensor  # (d,): the log of the typical standard deviation, in that unit
    lowest: Tensor  # (D,): the correction is held constant outside the catalog's box
    highest: Tensor

    def __init__(
        self,
        hidden: int = FOLD_WIDTH,
        effort: float = 1.0,
        pace: float = 1.0,
        horizon: int | None = None,
    ) -> None:
        super().__init__("unit", "level", "lowest", "highest")
        self.hidden, self.effort, self.pace = hidden, effort, pace
        self.horizon = horizon
        self.layers = _held([torch.empty(0, dtype=torch.float32)] * 3)

    def settings(self) -> dict[str, Any]:
        return {"hidden": self.hidden, "effort": self.effort, "pace": self.pace}

    def diagnostics(self) -> dict[str, float]:
        return {} if self.loss is None else {"left_out_loss": self.loss, **(self.trained or {})}

    def member(self, number: int) -> Self:
        chosen = self.shallow_copy()
        chosen.only_fold = number % NETWORK_FOLDS
        return chosen

    def for_long_runs(self) -> Ensemble | None:
        twin = self.shallow_copy()
        twin.side_by_side, twin.layers = True, _held([layer.clone() for layer in self.layers])
        return Ensemble(twin, list(twin.layers), self._folds, NETWORK_FOLDS, self.horizon)

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        size, width = len(linear), linear.shape[1] - 1
        first, second = (
            normal((NETWORK_FOLDS, count + 1, self.hidden), linear, generator) / (count + 1) ** 0.5
            for count in (width, self.hidden)
        )
        last = linear.new_zeros(NETWORK_FOLDS, self.hidden + width + 1, 2 * size)
        self.layers = _held([first, second, last])
        self.forget_notes()

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        return self.predict_with_scale(cloud, covariates, times)[0]

    def predict_with_scale(
        self, cloud: Tensor, covariates: Tensor, times: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        rows = with_covariates(cloud, covariates).clamp(self.lowest, self.highest)
        layers: Layers = list(self.layers)
        if self.side_by_side:
            outputs = _apply(layers, rows.unflatten(0, (NETWORK_FOLDS, -1)))
        elif self.only_fold is not None:
            outputs = _apply([layer[self.only_fold] for layer in layers], rows)
        elif times is None:
            outputs = _apply(layers, rows.expand(NETWORK_FOLDS, -1, -1)).mean(0)
        elif cloud.shape[1] >= FEWEST_GATHERED_ROWS:
            own = [layer[self._folds(times)] for layer in layers]
            outputs = _apply(own, rows.unflatten(0, cloud.shape[:2]))
        else:
            folds = self._folds(times)
            order, counts = folds.argsort(stable=True), folds.bincount(minlength=NETWORK_FOLDS)
            parts = rows.unflatten(0, cloud.shape[:2])[order].split(counts.tolist())
            found = [
                _apply([layer[k] for layer in layers], part.flatten(0, 1))
                for k, part in enumerate(parts)
            ]
            outputs = torch.cat(found).unflatten(0, cloud.shape[:2])[order.argsort()]
        change, log_scale = outputs.reshape(*cloud.shape[:2], -1).chunk(2, -1)
        return self.unit * change, (_bounded(log_scale) - self.level).exp()

    def refit(self, catalog: Catalog) -> None:
        if catalog.final:
            return  # Each member already holds its best weights.
        pairs, fresh = catalog.pairs(MOST_REFIT_ROWS), self.run is None
        inputs = pairs.inputs
        lowest, highest = inputs.aminmax(dim=0)
        slack = SLACK * (highest - lowest)
        self.lowest, self.highest = lowest - slack, highest + slack
        if fresh:
            self.unit = pairs.successors.square().mean(0).sqrt().clamp_min(1e-6)
            self.run = min(LONGEST_FOLD_RUN, max(catalog.steps // (4 * NETWORK_FOLDS), 1))
        targets, folds = pairs.successors / self.unit, self._folds(pairs.times)
        steps = repeats(FIRST_FOLD_STEPS if fresh else LATER_FOLD_STEPS)
        steps = math.ceil(self.effort * steps * min(len(pairs) / pairs.paths / 2000, 1) ** 0.5)
        layers = self._trained(inputs, targets, folds, steps, catalog.generator)
        self.layers = _held(layers)
        sample = inputs[:: 1 + len(inputs) // MOST_JUDGED_ROWS].expand(NETWORK_FOLDS, -1, -1)
        log_scales = _bounded(_apply(layers, sample).chunk(2, -1)[1])
        self.level = (2 * log_scales).exp().mean((0, 1)).log() / 2

    def _folds(self, times: Tensor) -> Tensor:
        return times // self.run % NETWORK_FOLDS

    def _trained(
        self, inputs: Tensor, targets: Tensor, folds: Tensor, steps: int, generator: torch.Generator
    ) -> Layers:
        members = torch.arange(NETWORK_FOLDS, device=folds.device).unsqueeze(1)
        own = (folds == members).to(inputs)
        # Rows are ranked so that a member's own come first, and it draws from the others.
        ranked, counts = own.argsort(dim=1, descending=True, stable=True), own.sum(1, keepdim=True)
        judged = min(len(inputs) // NETWORK_FOLDS + 1, MOST_JUDGED_ROWS)
        judging = ranked.gather(1, (torch.arange(judged).to(own) * counts / judged).long())
        draws = 1 - uniform((steps, NETWORK_FOLDS, BATCH_ROWS), inputs, generator)
        places = (counts + draws * (len(inputs) - counts)).long().clamp_max(len(inputs) - 1)
        batches = ranked.expand(steps, -1, -1).gather(2, places)

        kept = [layer.detach() for layer in self.layers]
        layers, states = [layer.clone().requires_grad_() for layer in kept], [*map(Soap, kept)]
        judged_rows = inputs[judging], targets[judging]
        best, improved = _left_out_loss(_apply(kept, judged_rows[0]), judged_rows[1]), 0
        for step, rows in enumerate(batches, 1):
            with torch.enable_grad():
                loss = _training_loss(_apply(layers, inputs[rows]), targets[rows])
                gradients = torch.autograd.grad(loss, layers)
            rate = self.pace * FOLD_RATE * min(step / 20, 1) * math.cos(1.5 * step / steps) ** 2
            for layer, state, gradient in zip(layers, states, gradients, strict=True):
                layer.mul_(1 - rate * WEIGHT_DECAY).sub_(state.direction(gradient), alpha=rate)
            if step % JUDGE_EVERY == 0 or step == steps:
                score = _left_out_loss(_apply(layers, judged_rows[0]), judged_rows[1])
                better = (score < best)[:, None, None]
                kept = [new.where(better, old) for new, old in zip(layers, kept, strict=True)]
                best, gained = best.fmin(score), (best - score).relu().mean()
                improved = step if gained > LEAST_LOSS_GAIN else improved
                if step - improved >= PATIENCE:
                    break
        self.loss = float(best.mean())
        self.trained = figures_of(loss.detach() / NETWORK_FOLDS, gradients, self.pace * FOLD_RATE)
        return kept


def _held(layers: Layers) -> nn.ParameterList:
    return nn.ParameterList(layer.detach() for layer in layers)


def _apply(layers: Layers, rows: Tensor) -> Tensor:
    """The last layer sees the inputs too, so that it can undo the linear model exactly."""
    product, (first, second, last) = torch.addmm if rows.ndim == 2 else torch.baddbmm, layers
    hidden = silu(product(first[..., -1:, :], rows, first[..., :-1, :]))
    hidden = silu(product(second[..., -1:, :], hidden, second[..., :-1, :]))
    width = hidden.shape[-1]
    return product(
        product(last[..., -1:, :], rows, last[..., width:-1, :]), hidden, last[..., :width, :]
    )


# Repeated values would otherwise drive the scale of the noise to zero.
LOG_SCALE_RANGE = 5.0


def _bounded(log_scale: Tensor) -> Tensor:
    return LOG_SCALE_RANGE * (log_scale / LOG_SCALE_RANGE).tanh()


# The mean matters more than the scale, and the two share their hidden layers.
SCALE_SHARE = 0.5


def _training_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    """The mean's error counts as 1 / std. Under 1 / std^2 it would give up on the hard steps."""
    change, log_scale = outputs.chunk(2, -1)
    squares, log_scale = (targets - change).square(), _bounded(log_scale)
    shrink = (-log_scale).exp()
    weight = shrink.detach()
    weight = weight / (weight * squares.detach()).mean(1, keepdim=True).clamp_min(1e-12)
    scale_loss = squares.detach() * shrink.square() / 2 + log_scale
    return (squares * weight / 2 + SCALE_SHARE * scale_loss).mean((1, 2)).sum()


def _left_out_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    """Return for each member the mean of a constant and a varying noise's log loss."""
    change, log_scale = outputs.chunk(2, -1)
    squares, log_scale = (targets - change).square(), _bounded(log_scale)
    # The tails are heavy, so that one wild row cannot decide which weights are kept.
    varying = log_scale + 4.5 * (squares * (-2 * log_scale).exp() / 6).log1p()
    return (varying.mean(1) + squares.mean(1).log() / 2).mean(1)


def estimator_with_memory(config: Config, given: Dynamics) -> Dynamics:
    """On real series the networks beat local regression, so they are the default with memory."""
    return FoldNetworks() if "dynamics" in config.left_out else given.with_memory()
