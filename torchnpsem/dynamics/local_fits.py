"""Tricube-weighted polynomial regressions at a set of anchors, for every left-out fold at once."""

import torch
from torch import Tensor

from torchnpsem.core.runtime import chunks, precise
from torchnpsem.dynamics.neighbors import squared_distances
from torchnpsem.dynamics.polynomials import monomials, product_positions, recentring, term_count
from torchnpsem.dynamics.residual import Folds


def tricube(squares: Tensor) -> Tensor:
    """Return (1 - r^3)^3 inside the unit radius, given r^2."""
    return (1 - squares * squares.sqrt()).clamp_min_(0).pow_(3)


def left_out_moments(folds: Folds, anchors: Tensor, radii: Tensor, degree: int) -> Tensor:
    """Return (K + 1, A, moments): weighted sums without each fold and its margin, then with all."""
    size, margin = folds.inputs.shape[1], folds.margin
    heads, middles, tails = (
        _moments(folds, start, end, anchors, radii, degree)
        for start, end in ((0, margin), (margin, size - margin), (size - margin, size))
    )
    own = heads + middles + tails
    total = own.sum(0, keepdim=True)
    own[:-1] += heads[1:]
    own[1:] += tails[:-1]
    return torch.cat([total - own, total]) / folds.paths


def solve(moments: Tensor, anchors: Tensor, radii: Tensor, degree: int, ridge: float) -> Tensor:
    """Return coefficients (K + 1, A, F, d) of the monomials of the inputs.

    The ridge acts on each polynomial written around its anchor in units of its radius, and is
    counted in steps: it is the weight of that many pairs which show no correction.
    """
    width = anchors.shape[1]
    products = term_count(width, 2 * degree)
    local = recentring(precise(anchors), precise(radii), degree)
    gram = moments[..., product_positions(width, degree, moments.device)]
    gram += ridge * local.mT @ local
    gram.diagonal(0, -2, -1).mul_(1 + 1e-12)
    right = moments[..., products:].unflatten(-1, (gram.shape[-1], -1))
    root = torch.linalg.cholesky_ex(gram).L
    half = torch.linalg.solve_triangular(root, right, upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True).nan_to_num_(0.0, 0.0, 0.0)


def _moments(
    folds: Folds, start: int, end: int, anchors: Tensor, radii: Tensor, degree: int
) -> Tensor:
    """Sum the monomials up to twice the degree, then those up to the degree times the residuals."""
    count, _, width = folds.inputs.shape
    terms = term_count(width, degree)
    columns = term_count(width, 2 * degree) + terms * folds.residuals.shape[-1]
    total = precise(anchors.new_zeros(count, len(anchors), columns))
    for run in chunks(end - start, 4 * count * max(columns, len(anchors)), anchors.device):
        rows = slice(start + run.start, start + run.stop)
        inputs = folds.inputs[:, rows].flatten(0, 1)
        weights = tricube(squared_distances(anchors, inputs).div_(radii.square().unsqueeze(1)))
        weights = precise(weights.mul_(folds.present[:, rows].flatten()))
        powers = monomials(precise(inputs).T.contiguous(), 2 * degree)
        residuals = precise(folds.residuals[:, rows].flatten(0, 1)).T.contiguous()
        table = torch.cat([powers, (powers[:terms, None] * residuals).flatten(0, 1)])
        by_fold = (count, run.stop - run.start)
        total.baddbmm_(
            weights.unflatten(1, by_fold).transpose(0, 1),
            table.unflatten(1, by_fold).permute(1, 2, 0),
        )
    return total
