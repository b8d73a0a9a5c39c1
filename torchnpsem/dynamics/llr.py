"""Local linear regression, the paper's estimator: one weighted fit for every query.

The k nearest pairs of the catalog are weighed by a tricube, and k is cross-validated.
"""

from typing import Any

import torch
from torch import Tensor

from torchnpsem.dynamics.base import CloudDynamics
from torchnpsem.dynamics.neighbors import LARGEST_FLAT_INDEX, NeighborIndex, faiss_serves
from torchnpsem.errors import check_choice, check_count, optional_count
from torchnpsem.kernels import compiled
from torchnpsem.kernels.program import LLR_RIDGE, SUPPORT
from torchnpsem.modules import Note
from torchnpsem.runtime import check_size, chunks, loop_threads, torch_threads, with_covariates
from torchnpsem.ssm.dynamics import Catalog

# LLR keeps its whole catalog, and searches it for every particle.
MOST_LLR_ROWS = 200_000
# The candidates for k. The error is flat in k, so factors of about 1.4 are close enough.
NEIGHBOR_COUNTS = (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 448)
# Enough left-out rows to rank adjacent candidates, at a small share of a sweep's cost.
VALIDATION_ROWS = 400


class LLR(CloudDynamics):
    """The paper's dynamics. All queries of a particle cloud share one FAISS search.

    Args:
        neighbors: k, in catalog rows. None chooses it by cross-validation at each update.
        lag: on the data being fitted, rows fewer than `lag` steps from the query are left out.
        kernel: the support of the tricube weights, the neighbours' smallest "box" or "ball".
        paths: the most sampled paths that the catalog keeps. None keeps all.
        regress_on_covariates: whether covariates enter the regression as well as the search.
    """

    expensive = True
    history = "few"
    differentiable = True
    k = Note[int]()
    kept_paths = Note[int]("paths")
    width = Note[int]()  # D

    table: Tensor  # (D + d, n): the catalog's inputs, then their successors
    clock: Tensor  # (n,): the rows' times, with `lag` added at every start of a sequence
    sequence_starts: Tensor

    def __init__(
        self,
        neighbors: int | None = None,
        lag: int = 5,
        kernel: str = "box",
        paths: int | None = 5,
        regress_on_covariates: bool = True,
    ) -> None:
        super().__init__("table", "clock", "sequence_starts")
        self.clock, self.sequence_starts = self.clock.long(), self.sequence_starts.long()
        check_choice("kernel", kernel, ("box", "ball"))
        self.neighbors = optional_count("neighbors", neighbors)
        check_size("neighbors", neighbors or 0)
        self.lag = check_count("lag", lag, 0)
        self.kernel = kernel
        self.paths = optional_count("paths", paths)
        self.regress_on_covariates = bool(regress_on_covariates)
        self._indexed: tuple[Tensor, NeighborIndex] | None = None

    def settings(self) -> dict[str, Any]:
        names = ("neighbors", "lag", "kernel", "paths", "regress_on_covariates")
        return {name: getattr(self, name) for name in names}

    def diagnostics(self) -> dict[str, float]:
        return {"neighbors": min(self.k, len(self.clock))}

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        self.forget_notes()

    def refit(self, catalog: Catalog) -> None:
        # Pooled paths replace those of the last sweep; more of them would slow every search.
        paths = (self.kept_paths or 1) if catalog.final else self.paths or len(catalog.paths)
        pairs = catalog.pairs(min(MOST_LLR_ROWS, paths * int(catalog.usable.sum())))
        self.table = torch.cat([pairs.inputs, pairs.successors], 1).T.contiguous()
        self.sequence_starts = catalog.starts.nonzero().squeeze(1)
        self.clock = self._clock_of(pairs.times)
        unchanged = self.kept_paths == pairs.paths
        self.kept_paths, self.width = pairs.paths, pairs.inputs.shape[1]
        self.k = self.neighbors or self._cross_validate(unchanged, catalog.generator)

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        clock = None if times is None else self._clock_of(times).repeat_interleave(cloud.shape[1])
        means = self._means(with_covariates(cloud, covariates), [self.k], clock)[0]
        return means.unflatten(0, cloud.shape[:2])

    def _means(self, queries: Tensor, counts: list[int], clock: Tensor | None) -> Tensor:
        """Return (len(counts), m, d): the regressions on each number of neighbours, rising."""
        width, successors = queries.shape[1], self.table[queries.shape[1] :]
        small = len(self.clock) <= LARGEST_FLAT_INDEX and faiss_serves(queries.device)
        plain = queries.dtype == self.table.dtype == torch.float32 and not queries.requires_grad
        if small and plain and (kernel := compiled("llr", queries.device)):
            times = self.clock.new_zeros(len(queries)) if clock is None else clock
            used = width if self.regress_on_covariates else len(successors)
            options = 0 if clock is None else self.lag, int(self.kernel == "box"), used
            given = queries, times, self.table, self.clock
            means = torch.stack([kernel.regress(*given, (k, *options)) for k in counts])
        else:
            parts = []
            with torch_threads(loop_threads()):
                for run in chunks(len(queries), 16 * counts[-1] * len(self.table), queries.device):
                    rows, kept = self.nearest(queries[run], counts[-1], _part(clock, run))
                    found = [self._regress(queries[run], rows[:, :k], kept[:, :k]) for k in counts]
                    parts.append(torch.stack(found))
            means = torch.cat(parts, 1)
        # A slope fitted to few points must not carry a far query away for good.
        lowest, highest = successors.aminmax(dim=1)
        return means.nan_to_num(0.0).clamp(2 * lowest - highest, 2 * highest - lowest)

    def nearest(self, queries: Tensor, k: int, clock: Tensor | None) -> tuple[Tensor, Tensor]:
        """Search the catalog.

        Args:
            queries: (m, D).
            k: how many rows to find for each.
            clock: (m,), the queries' times, or None to leave nothing out.

        Returns:
            The rows (m, k) that are nearest and not left out, and a mask for when too few remain.
        """
        left_out = 0 if clock is None else max(2 * self.lag - 1, 0) * self.kept_paths
        rows = self._index().search(queries, k + left_out)[1]
        if clock is None or not left_out:
            return rows, torch.ones_like(rows, dtype=torch.bool)
        kept = (self.clock[rows] - clock.unsqueeze(1)).abs_() >= self.lag
        # Kept rows close up in order. The others all land in a last column, which is dropped.
        places = (kept.cumsum(1) - 1).masked_fill_(~kept, k).clamp_max_(k)
        rows = rows.new_full((len(rows), k + 1), -1).scatter_(1, places, rows)[:, :k]
        return rows.clamp_min(0), rows >= 0

    def _regress(self, queries: Tensor, rows: Tensor, kept: Tensor) -> Tensor:
        width = queries.shape[1]
        near = self.table.index_select(1, rows.flatten()).unflatten(1, rows.shape)  # (D + d, m, k)
        kept, successors = kept.to(queries), near[width:]
        offsets = (near[:width] - queries.T.unsqueeze(-1)) * kept
        if self.kernel == "box":
            sizes = offsets.abs()
            distances = sizes / (SUPPORT * sizes.amax(-1, keepdim=True) + 1e-12)
            weights = (1 - distances.pow(3)).prod(0).pow(3)
        else:
            squares = offsets.square().sum(0)
            squares = squares / (SUPPORT**2 * squares.amax(-1, keepdim=True) + 1e-24)
            weights = (1 - squares.pow(1.5)).pow(3)
        weights = (weights + 1e-20) * kept
        weights = weights / weights.sum(-1, keepdim=True).clamp_min(1e-30)

        regressors = offsets if self.regress_on_covariates else offsets[: len(successors)]
        centre, level = (regressors * weights).sum(-1).T, (successors * weights).sum(-1).T
        centred = regressors - centre.T.unsqueeze(-1)
        weighted = (centred * weights).transpose(0, 1)
        gram = weighted @ centred.permute(1, 2, 0)
        scale = gram.diagonal(0, -2, -1) + centre.square()
        gram = gram + (LLR_RIDGE * scale + 1e-12).diag_embed()
        cross = weighted @ (successors - level.T.unsqueeze(-1)).permute(1, 2, 0)
        slopes = torch.linalg.solve_ex(gram, cross).result
        return level - (centre.unsqueeze(-1) * slopes).sum(1)

    def _cross_validate(self, near_last_choice: bool, generator: torch.Generator) -> int:
        """Score each k on left-out rows."""
        width, count = self.width, len(self.clock)
        candidates = [k for k in NEIGHBOR_COUNTS if 2 * width + 2 <= k <= count] or [count]
        if near_last_choice and self.k in candidates:
            position = candidates.index(self.k)
            candidates = candidates[max(position - 1, 0) : position + 2]
        chosen = torch.randperm(count, generator=generator, device=self.table.device)
        chosen = chosen[:VALIDATION_ROWS]
        queries, successors = self.table[:width, chosen].T, self.table[width:, chosen].T
        errors = self._means(queries.contiguous(), candidates, self.clock[chosen]) - successors
        return candidates[int(errors.square().mean(1).log().sum(1).argmin())]

    def _clock_of(self, times: Tensor) -> Tensor:
        return times + self.lag * torch.bucketize(times, self.sequence_starts, right=True)

    def _index(self) -> NeighborIndex:
        if self._indexed is None or self._indexed[0] is not self.table:
            points = self.table[: self.width].T.contiguous()
            self._indexed = self.table, NeighborIndex(points)
        return self._indexed[1]


def _part(clock: Tensor | None, run: slice) -> Tensor | None:
    return None if clock is None else clock[run]
