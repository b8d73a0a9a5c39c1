"""Monomials of several variables, in order of degree: 1, u1, u2, u1^2, u1 u2, ..."""

import math
from functools import cache
from itertools import combinations_with_replacement

import torch
from torch import Tensor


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
