"""One local law for all the sites of a field: a stencil with products, integrated by RK4."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchnpsem.dynamics.base import CloudDynamics, box_around, runge_kutta
from torchnpsem.dynamics.training import JUDGE_EVERY, Judge, Metrics, descend
from torchnpsem.errors import InputError, check_count
from torchnpsem.modules import Note, StoredShapes
from torchnpsem.runtime import chunks, repeats
from torchnpsem.sampling import normal
from torchnpsem.ssm.dynamics import Catalog

# Products give advection, and triple ones saturation. Few weights need no folds.
PRODUCTS, TRIPLES = 6, 1
# Products of zeros have no gradient, so they begin small instead.
FIRST_MIX = 0.05
# So many sites at each open end get an offset of their own.
EDGE_SITES = 1
# Steps per refit, and sites per step. The first refit starts from nothing.
STENCIL_STEPS, STENCIL_BATCH, FIRST_STENCIL_EFFORT = 50, 2560, 6
# The catalog gets cleaner at each iteration, so the rate must fall for m to keep up.
STENCIL_RATE, STENCIL_DECAY, LEAST_RATE_SHARE = 0.015, 0.8, 0.05
# Under a small Q a path follows the old m from step to step; only a longer run shows the data.
FIELD_HORIZON, ITERATIONS_PER_HORIZON = 4, 2


class ConvDynamics(StoredShapes, CloudDynamics):
    """The columns are sites on a ring or a line, in order, and in the same unit.

    Args:
        reach: how many sites to each side a site's rate of change depends on.
        periodic: whether the last site lies beside the first.
    """

    needs_autograd = False
    history = "own"
    trained = Note[Metrics | None]()

    lowest: Tensor  # (): a site is seen as no farther out than the data went
    highest: Tensor

    def __init__(self, reach: int = 4, periodic: bool = True) -> None:
        super().__init__("lowest", "highest")
        self.reach, self.periodic = check_count("reach", reach), bool(periodic)
        self.ends_meet = self.periodic
        self.mix = nn.Parameter(torch.empty(0, device="cpu").float())  # (channels, inputs + 1)

    def settings(self) -> dict[str, Any]:
        return {"reach": self.reach, "periodic": self.periodic}

    def diagnostics(self) -> Metrics:
        return self.trained or {}

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        sites, stencil = len(linear), 2 * self.reach + 1
        if stencil > sites:
            raise InputError(
                f"reach={self.reach} spans {stencil} sites, but y has {sites} columns. Lower the "
                "reach, or for so few columns use the default dynamics."
            )
        inputs = stencil + linear.shape[1] - sites + 2 * EDGE_SITES * (not self.periodic)
        mix = normal((1 + 2 * PRODUCTS + 3 * TRIPLES, inputs), linear, generator) * FIRST_MIX
        mix[0], mix[:, stencil:] = 0, 0
        self.mix = nn.Parameter(mix)

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        rows = cloud.flatten(0, 1)
        known = covariates.repeat_interleave(cloud.shape[1], 0)
        runs = chunks(len(rows), 16 * len(self.mix) * rows.shape[1], rows.device)
        return torch.cat([self._step(rows[run], known[run]) for run in runs]).view_as(cloud)

    def refit(self, catalog: Catalog) -> None:
        self.lowest, self.highest = box_around(catalog.paths.flatten())
        horizon = min(1 + catalog.iteration // ITERATIONS_PER_HORIZON, FIELD_HORIZON)
        firsts = catalog.runs(horizon)
        if not len(firsts):
            horizon, firsts = 1, catalog.runs(1)
        steps = repeats(STENCIL_STEPS) * (FIRST_STENCIL_EFFORT if not catalog.iteration else 1)
        rate = STENCIL_RATE * max(STENCIL_DECAY**catalog.iteration, LEAST_RATE_SHARE)
        rows = max(STENCIL_BATCH // catalog.paths.shape[2], 2)
        draws = torch.randint(
            2**30, (steps + 1, 2, rows), generator=catalog.generator, device=firsts.device
        )

        def loss(step: int) -> Tensor:
            batch = draws[step]
            paths, times = batch[0] % len(catalog.paths), firsts[batch[1] % len(firsts)]
            states, total = catalog.paths[paths, times], self.mix.new_zeros(())
            for ahead in range(1, horizon + 1):
                states = self._step(states, catalog.covariates[times + ahead])
                total = total + (states - catalog.paths[paths, times + ahead]).square().mean()
            return total.log()

        # The last batch is only judged on, so that a refit that diverges keeps its best weights.
        optimizer = torch.optim.Adam([self.mix], rate, (0.9, 0.99))
        judge = Judge(partial(loss, steps), JUDGE_EVERY)
        self.trained = descend(loss, optimizer, steps, judge=judge)

    def _step(self, states: Tensor, covariates: Tensor) -> Tensor:
        mix = self.mix
        sites, stencil, x = states.shape[1], 2 * self.reach + 1, states.T.contiguous()
        offset = mix[:, -1, None, None]
        if count := covariates.shape[1]:
            offset = offset + (mix[:, stencil : stencil + count] @ covariates.T).unsqueeze(1)
        if not self.periodic:
            edges = mix[:, stencil + count : -1, None].chunk(2, 1)
            offset = offset + sum(
                pad(part, (0, 0, *room))
                for part, room in zip(
                    edges, ((0, sites - EDGE_SITES), (sites - EDGE_SITES, 0)), strict=True
                )
            )
        around = (
            torch.arange(stencil, device=x.device).unsqueeze(1)
            - self.reach
            + torch.arange(sites, device=x.device)
        )
        around = (around % sites if self.periodic else around.clamp(0, sites - 1)).flatten()

        def rate(x: Tensor) -> Tensor:
            held = x.clamp(self.lowest, self.highest)
            # The gradient of each is repeatable on its own device alone.
            seen = (held[around] if x.is_cuda else held.index_select(0, around)).view(stencil, -1)
            mixed = (mix[:, :stencil] @ seen).view(-1, *x.shape).add_(offset)
            plain, left, right, *triple = mixed.split([1, *[PRODUCTS] * 2, *[TRIPLES] * 3])
            return plain[0] + (left * right).sum(0) + (triple[0] * triple[1] * triple[2]).sum(0)

        moved = runge_kutta(rate, x)
        return moved.clamp(2 * self.lowest - self.highest, 2 * self.highest - self.lowest).T
