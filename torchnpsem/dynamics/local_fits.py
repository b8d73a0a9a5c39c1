"""Tricube-weighted polynomial regressions at a set of anchors, for every left-out fold at once."""

from itertools import pairwise

import torch
from torch import Tensor

from torchnpsem.core.algebra import cholesky
from torchnpsem.core.runtime import chunks, precise
from torchnpsem.dynamics.neighbors import squared_distances
from torchnpsem.dynamics.polynomials import monomials, product_positions, recentring, term_count
from torchnpsem.dynamics.residual import Folds
from torchnpsem.dynamics.tuning import (
    APPARENT_INFORMATION,
    FIRST_RIDGE,
    LARGEST_RIDGE,
    LARGEST_RIDGE_MOVE,
    NOISE_SHARE,
    SMALLEST_RIDGE,
)
from torchnpsem.ssm.observation import invert_lower


def tricube(squares: Tensor) -> Tensor:
    """Return (1 - r^3)^3 inside the unit radius, given r^2."""
    return (1 - squares * squares.sqrt()).clamp_min_(0).pow_(3)


def left_out_moments(folds: Folds, anchors: Tensor, radii: Tensor, degree: int) -> Tensor:
    """Return (K + 1, A, moments): weighted sums without each fold and its margin, then with all."""
    heads, middles, tails = _moments(folds, anchors, radii, degree)
    own = heads + middles + tails
    total = own.sum(0, keepdim=True)
    own[:-1] += heads[1:]
    own[1:] += tails[:-1]
    return torch.cat([total - own, total]) / folds.paths


class LocalEquations:
    """The normal equations of every fit, in its anchor's coordinates (u - anchor) / radius.

    Each output has a ridge for each monomial, (d, F), shared by all anchors. It is counted in
    steps: it weighs as much as that many pairs which show no correction.
    """

    def __init__(self, folds: Folds, anchors: Tensor, radii: Tensor, degree: int) -> None:
        moments = left_out_moments(folds, anchors, radii, degree)
        width, size, radii = anchors.shape[1], folds.residuals.shape[-1], precise(radii)
        self.to_global = recentring(-precise(anchors) / radii.unsqueeze(1), 1 / radii, degree)
        positions = product_positions(width, degree, moments.device)
        # Each anchor's folds lie together, so that they share one product. A gram is symmetric.
        gram = moments.transpose(0, 1).flatten(0, 1).index_select(1, positions.flatten())
        shape = len(anchors), len(moments), *positions.shape
        for _ in range(2):
            gram = (gram.reshape(len(anchors), -1, len(positions)) @ self.to_global).view(shape).mT
        self.gram = gram.transpose(0, 1)  # (K + 1, A, F, F)
        right = moments[..., term_count(width, 2 * degree) : -size].unflatten(-1, (-1, size))
        self.right = right.mT @ self.to_global  # (K + 1, A, d, F)
        self.squares, self.weight = moments[-1, :, -size:].sum(0), moments[-1, :, 0].sum()

    def first_ridges(self) -> Tensor:
        return torch.full_like(self.right[0, 0], FIRST_RIDGE)

    def coefficients(self, ridges: Tensor) -> Tensor:
        """Return (K + 1, A, d, F), for the monomials of u itself."""
        return _solve(self.gram, self.right, ridges)[0] @ self.to_global.mT

    def better_ridges(self, ridges: Tensor) -> Tensor:
        """Take a step towards the ridges of highest evidence (MacKay 1992)."""
        solved, roots = _solve(self.gram[-1], self.right[-1], ridges)
        explained = (solved * (self.right[-1] + ridges * solved)).sum((0, 2))
        noise = ((self.squares - explained) / self.weight).clamp_min(1e-12).unsqueeze(1)
        determined = (1 - ridges * invert_lower(roots).square().sum(-2)).clamp(0, 1)
        determined = determined / (determined + APPARENT_INFORMATION * (1 - determined))
        best = NOISE_SHARE * noise * determined.mean(0) / solved.square().mean(0)
        best = best.nan_to_num(LARGEST_RIDGE).clamp(
            ridges / LARGEST_RIDGE_MOVE, ridges * LARGEST_RIDGE_MOVE
        )
        return best.clamp(SMALLEST_RIDGE, LARGEST_RIDGE)


def _solve(gram: Tensor, right: Tensor, ridges: Tensor) -> tuple[Tensor, Tensor]:
    roots = cholesky(gram.unsqueeze(-3) + ridges.diag_embed(), repair=False)
    half = torch.linalg.solve_triangular(roots, right.unsqueeze(-1), upper=False)
    solved = torch.linalg.solve_triangular(roots.mT, half, upper=True)
    return solved.squeeze(-1).nan_to_num_(0.0, 0.0, 0.0), roots


def _moments(folds: Folds, anchors: Tensor, radii: Tensor, degree: int) -> Tensor:
    """Sum the monomials up to twice the degree, those up to the degree times r, and r^2.

    Returns (3, K, A, moments), for each fold's first margin, middle and last margin.
    """
    (count, size, width), outputs = folds.inputs.shape, folds.residuals.shape[-1]
    terms, edges = term_count(width, degree), (0, folds.margin, size - folds.margin, size)
    columns = term_count(width, 2 * degree) + (terms + 1) * outputs
    totals = precise(anchors.new_zeros(3, count, len(anchors), columns))
    for rows in chunks(size, 4 * count * max(columns, len(anchors)), anchors.device):
        inputs = folds.inputs[:, rows].flatten(0, 1)
        weights = tricube(squared_distances(anchors, inputs).div_(radii.square().unsqueeze(1)))
        weights = precise(weights.mul_(folds.present[:, rows].flatten()))
        table = monomials(precise(inputs).T.contiguous(), 2 * degree, (terms + 1) * outputs)
        residuals = precise(folds.residuals[:, rows].flatten(0, 1)).T.contiguous()
        products = table[-(terms + 1) * outputs :].unflatten(0, (terms + 1, outputs))
        torch.mul(table[:terms, None], residuals, out=products[:-1])
        torch.square(residuals, out=products[-1])
        weights, table = (
            part.unflatten(1, (count, -1)).transpose(0, 1) for part in (weights, table)
        )
        for total, ends in zip(totals, pairwise(edges), strict=True):
            part = slice(*(max(end - rows.start, 0) for end in ends))
            total.baddbmm_(weights[..., part], table[..., part].mT)
    return totals
