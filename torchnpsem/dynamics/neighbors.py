"""Batched nearest-neighbour search: FAISS on the CPU, torch wherever FAISS cannot follow."""

import sys
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from torchnpsem.runtime import chunks


def faiss_serves(device: torch.device) -> bool:
    # On macOS, FAISS and torch each bring an OpenMP runtime, and the two can crash together.
    if device.type != "cpu" or sys.platform == "darwin":
        return False
    try:
        import_module("faiss")
    except ImportError:  # Images for CUDA seldom have it.
        return False
    return True


# Above this many points an inverted file repays its training.
LARGEST_FLAT_INDEX = 20_000
# A few cells of this size hold the usual k neighbours.
POINTS_PER_CELL = 256
# Anchors and cells need only spread over the data, not converge.
KMEANS_ROUNDS = 4


class NeighborIndex:
    """An index of points (n, D). Both searches expand the square, so standardise the points."""

    def __init__(self, points: Tensor, use_faiss: bool | None = None) -> None:
        self.points = points.detach()
        self.use_faiss = faiss_serves(points.device) if use_faiss is None else use_faiss
        self._index: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_index": None}

    def search(self, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Return squared distances and rows, nearest first, each (m, min(k, n))."""
        k = min(k, len(self.points))
        queries = queries.detach().nan_to_num(0.0).clamp(-1e15, 1e15)
        if not self.use_faiss:
            return self._search_with_torch(queries, k)
        import faiss

        threads = faiss.omp_get_max_threads()
        faiss.omp_set_num_threads(torch.get_num_threads())
        try:
            index = self._faiss_index(k)
            squares, rows = map(torch.from_numpy, index.search(queries.float().numpy(), k))
        finally:
            faiss.omp_set_num_threads(threads)
        squares = squares.clamp_min_(0).to(queries)
        if len(self.points) > LARGEST_FLAT_INDEX:
            # The cells that were probed may hold fewer than k points.
            short = rows[:, -1] < 0
            squares[short], rows[short] = self._search_with_torch(queries[short], k)
        return squares, rows

    def _search_with_torch(self, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
        found = [
            squared_distances(queries[run], self.points).topk(k, largest=False)
            for run in chunks(len(queries), len(self.points), queries.device)
        ]
        return torch.cat([part.values for part in found]), torch.cat([p.indices for p in found])

    def _faiss_index(self, k: int) -> Any:
        import faiss

        count, width = self.points.shape
        if self._index is None:
            points = self.points.float().numpy()
            if count > LARGEST_FLAT_INDEX:
                self._index = faiss.index_factory(width, f"IVF{count // POINTS_PER_CELL},Flat")
                self._index.cp.niter = KMEANS_ROUNDS
                self._index.train(points)
            else:
                self._index = faiss.IndexFlatL2(width)
            self._index.add(points)
        if count > LARGEST_FLAT_INDEX:
            self._index.nprobe = 4 + 2 * width + 4 * k // POINTS_PER_CELL
        return self._index


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    norms = first.square().sum(1, keepdim=True) + second.square().sum(1)
    return norms.addmm_(first, second.T, alpha=-2).clamp_min_(0)


def kmeans(
    points: Tensor, count: int, generator: torch.Generator, centres: Tensor | None = None
) -> Tensor:
    """Return `count` centres of `points`, improving on `centres` where they are given."""
    if centres is None or len(centres) != count:
        order = torch.randperm(len(points), generator=generator, device=points.device)
        centres = points[order[:count]]
    for _ in range(KMEANS_ROUNDS):
        nearest = NeighborIndex(centres).search(points, 1)[1]
        # A product with the membership matrix is repeatable on a GPU; index_add is not.
        members = points.new_zeros(len(points), len(centres)).scatter_(1, nearest, 1.0)
        sizes = members.sum(0).unsqueeze(1)
        centres = torch.where(sizes > 0, members.T @ points / sizes.clamp_min(1), centres)
    return centres
