"""Tricube-weighted polynomial regressions at a set of anchors, for every left-out fold at once.

Monomials come in order of degree: 1, u1, u2, u1^2, u1 u2, ... Each fold's moments are summed once,
and a fit without it is the total less those.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, pairwise

import torch
from torch import Tensor

from torchnpsem.dynamics.evidence import Regression
from torchnpsem.dynamics.neighbors import squared_distances
from torchnpsem.runtime import chunks, precise
from torchnpsem.ssm.dynamics import Pairs


def term_count(width: int, degree: int) -> int:
    return math.comb(width + degree, degree)


@cache
def _terms(width: int, degree: int) -> dict[tuple[int, ...], int]:
    """Number each monomial, written as the sorted tuple of its factors."""
    terms = (
        term
        for order in range(degree + 1)
        for term in combinations_with_replacement(range(width), order)
    )
    return {term: position for position, term in enumerate(terms)}


def monomials(points: Tensor, degree: int, spare: int = 0) -> Tensor:
    """Evaluate all monomials at points (D, n), giving (F, n), and `spare` rows left unwritten."""
    width, count = points.shape
    values, end = points.new_empty(term_count(width, degree) + spare, count), 1
    values[0] = 1
    for order in range(degree):
        # In sorted order, the terms without a factor below u_i are the tail of their degree.
        position = end
        for variable in range(width):
            tail = math.comb(width - variable + order - 1, order)
            torch.mul(values[end - tail : end], points[variable], out=values[position:][:tail])
            position += tail
        end = position
    return values


@cache
def product_positions(width: int, degree: int, device: torch.device) -> Tensor:
    """Return where the product of each two monomials stands among those of twice the degree."""
    terms, products = _terms(width, degree), _terms(width, 2 * degree)
    positions = [[products[tuple(sorted(a + b))] for b in terms] for a in terms]
    return torch.tensor(positions, device=device)


@cache
def factor_selection(width: int, degree: int) -> Tensor:
    """Return matrices (degree, D + 1, F): the product of (u, 1) @ each is the monomials of u."""
    terms = _terms(width, degree)
    factors = torch.tensor([term + (width,) * (degree - len(term)) for term in terms])
    return torch.nn.functional.one_hot(factors, width + 1).permute(1, 2, 0).contiguous()


def recentring(centres: Tensor, radii: Tensor, degree: int) -> Tensor:
    """Return (A, F, F) that rewrites coefficients in u as ones in (u - centre) / radius."""
    binomials, remainders, orders = (
        part.to(centres.device) for part in _expansion(centres.shape[1], degree)
    )
    powers = monomials(centres.T, degree).T[:, remainders]
    return binomials * powers * radii[:, None, None] ** orders[:, None]


@cache
def _expansion(width: int, degree: int) -> tuple[Tensor, Tensor, Tensor]:
    """Tabulate the binomial theorem: each term's count in another, and the factors left over."""
    terms = _terms(width, degree)
    binomials = torch.zeros(len(terms), len(terms), dtype=torch.long)
    remainders = torch.zeros_like(binomials)
    for term, column in terms.items():
        for mask in range(2 ** len(term)):
            kept = tuple(factor for bit, factor in enumerate(term) if mask >> bit & 1)
            rest = tuple(factor for bit, factor in enumerate(term) if not mask >> bit & 1)
            binomials[terms[kept], column] += 1
            remainders[terms[kept], column] = terms[rest]
    return binomials, remainders, torch.tensor([len(term) for term in terms])


def tricube(squares: Tensor) -> Tensor:
    """Return (1 - r^3)^3 inside the unit radius, given r^2."""
    return (1 - squares * squares.sqrt()).clamp_min_(0).pow_(3)


@dataclass(frozen=True)
class FoldedRows:
    """Regression rows cut into K runs of consecutive time, padded to n rows each."""

    inputs: Tensor  # (K, n, D)
    residuals: Tensor  # (K, n, d): what the linear start leaves unexplained
    present: Tensor  # (K, n), false on the padding
    margin: int  # rows at each end of a fold that its neighbour leaves out too
    paths: int  # rows per step

    @staticmethod
    def of(pairs: Pairs, residuals: Tensor, fold_steps: int, margin: int) -> "FoldedRows":
        size = fold_steps * pairs.paths
        rows = torch.arange(-(-len(pairs) // size) * size, device=residuals.device).view(-1, size)
        present, rows = rows < len(pairs), rows.clamp_max(len(pairs) - 1)
        return FoldedRows(
            pairs.inputs[rows], residuals[rows], present, margin * pairs.paths, pairs.paths
        )


def left_out_moments(folds: FoldedRows, anchors: Tensor, radii: Tensor, degree: int) -> Tensor:
    """Return (K + 1, A, moments): weighted sums without each fold and its margin, then with all."""
    heads, middles, tails = _moments(folds, anchors, radii, degree)
    own = heads + middles + tails
    total = own.sum(0, keepdim=True)
    own[:-1] += heads[1:]
    own[1:] += tails[:-1]
    return torch.cat([total - own, total]) / folds.paths


# A ridge keeps a fit solvable, and at its largest switches a term off.
SMALLEST_RIDGE, LARGEST_RIDGE = 1e-7, 300.0
# One noisy catalog must not switch a term off, so an update moves a ridge by at most this factor.
LARGEST_RIDGE_MOVE = 8.0
# Under tricube weights, noise enters a fit with only a share of its variance.
NOISE_SHARE = 0.3
# Sampled paths seem to hold about this many times the information that the observations do.
APPARENT_INFORMATION = 10


class LocalEquations:
    """The normal equations of every fit, in its anchor's coordinates (u - anchor) / radius.

    Each output has a ridge for each monomial, (d, F), shared by all anchors. It is counted in
    steps: it weighs as much as that many pairs which show no correction.
    """

    def __init__(self, folds: FoldedRows, anchors: Tensor, radii: Tensor, degree: int) -> None:
        moments = left_out_moments(folds, anchors, radii, degree)
        width, size, radii = anchors.shape[1], folds.residuals.shape[-1], precise(radii)
        self.to_global = recentring(-precise(anchors) / radii.unsqueeze(1), 1 / radii, degree)
        positions = product_positions(width, degree, moments.device)
        # Each anchor's folds lie together, so that they share one product. A gram is symmetric.
        gram = moments.transpose(0, 1).flatten(0, 1).index_select(1, positions.flatten())
        shape = len(anchors), len(moments), *positions.shape
        for _ in range(2):
            gram = (gram.reshape(len(anchors), -1, len(positions)) @ self.to_global).view(shape).mT
        gram = gram.transpose(0, 1).unsqueeze(2)  # (K + 1, A, 1, F, F)
        right = moments[..., term_count(width, 2 * degree) : -size].unflatten(-1, (-1, size))
        right = right.mT @ self.to_global  # (K + 1, A, d, F)
        self.by_fold, self.weight = Regression(gram, right), moments[-1, :, 0].sum()
        self.whole = Regression(gram[-1], right[-1], moments[-1, :, -size:])

    def coefficients(self, ridges: Tensor) -> Tensor:
        """Return (K + 1, A, d, F), for the monomials of u itself."""
        return self.by_fold.weights(ridges) @ self.to_global.mT

    def better_ridges(self, ridges: Tensor) -> Tensor:
        found = self.whole.solved(ridges)
        noise = (self.whole.left(found.weights).sum(0) / self.weight).clamp_min(1e-12).unsqueeze(1)
        share = found.determined
        found = found._replace(determined=share / (share + APPARENT_INFORMATION * (1 - share)))
        best = found.ridges(NOISE_SHARE * noise, lambda x: x.mean(0))
        best = best.where(best > 0, LARGEST_RIDGE).clamp(
            ridges / LARGEST_RIDGE_MOVE, ridges * LARGEST_RIDGE_MOVE
        )
        return best.clamp(SMALLEST_RIDGE, LARGEST_RIDGE)


def _moments(folds: FoldedRows, anchors: Tensor, radii: Tensor, degree: int) -> Tensor:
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
