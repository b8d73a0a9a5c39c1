"""Local regression at a few anchors, blended smoothly in between, as R's loess does.

Evaluating it takes a few matrix products and no search, so a particle filter can afford it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnpsem.core.errors import InputError, check_count, optional_count
from torchnpsem.core.runtime import chunks
from torchnpsem.dynamics import local_fits
from torchnpsem.dynamics.catalog import Catalog
from torchnpsem.dynamics.neighbors import NeighborIndex, kmeans
from torchnpsem.dynamics.polynomials import factor_selection, term_count
from torchnpsem.dynamics.residual import Folds, ResidualDynamics

# Candidates for cross-validation. A span is the share of the catalog that an anchor reaches.
SPANS = (4.0, 1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.12, 0.08, 0.055, 0.035, 0.02)
RIDGES = (1e-4, 1e-3, 0.01, 0.1, 0.5, 2.5, 12.0, 60.0, 300.0)
HIGHEST_DEGREE = 3
MOST_TERMS = 36
MOST_ROWS, MOST_FINAL_ROWS, MOST_SEARCHED_ROWS = 100_000, 400_000, 4000
SMALLEST_RADIUS = 0.05
# An anchor's weight is exp(-SHARPNESS r^2), r in radii. At r = REACH the linear model takes over.
SHARPNESS, REACH = 8.0, 2.2


class Choice(NamedTuple):
    span: int  # position in SPANS
    degree: int
    ridge: int  # position in RIDGES


class AnchoredLLR(ResidualDynamics):
    """The default dynamics. Whatever is None is chosen from the data.

    Args:
        anchors: how many local fits. None grows with the series, from 4 to 128.
        neighbors: k, the steps that each fit reaches.
        degree: of the local polynomials, 1 to 3.
        folds: the runs of time that are left out in turn.
        lag: the least margin, in steps, that is left out around a fold.
    """

    centres: Tensor  # (A, D)
    reaches: Tensor  # (A, len(SPANS)): each anchor's radius at each span
    gate: Tensor  # (2 D + 1, A + 1): (u^2, u, 1) @ gate are the logits of the blend
    factors: Tensor  # (D + 1, degree F): see `factor_selection`
    coefficients: Tensor  # (K + 1, A + 1, d F); the last anchor is the fall-back, all zero

    def __init__(
        self,
        anchors: int | None = None,
        neighbors: int | None = None,
        degree: int | None = None,
        folds: int = 10,
        lag: int = 5,
    ) -> None:
        buffers = ("centres", "reaches", "gate", "factors", "coefficients")
        super().__init__(check_count("folds", folds, 3), check_count("lag", lag, 0), *buffers)
        self.anchors = optional_count("anchors", anchors)
        self.neighbors = optional_count("neighbors", neighbors, 2)
        self.degree = optional_count("degree", degree)
        if (degree or 1) > HIGHEST_DEGREE:
            raise InputError(f"degree must be 1, 2, 3 or None, not {degree}.")

    def settings(self) -> dict[str, Any]:
        names = ("anchors", "neighbors", "degree", "folds", "lag")
        return {name: getattr(self, name) for name in names}

    def diagnostics(self) -> dict[str, float]:
        choice = Choice(*self.notes["choice"])
        neighbors = self.neighbors or round(SPANS[choice.span] * self.notes["steps"])
        return {
            "neighbors": min(neighbors, self.notes["steps"]),
            "degree": choice.degree,
            "ridge": RIDGES[choice.ridge],
        }

    def correction(self, inputs: Tensor, folds: Tensor | None) -> Tensor:
        rows = inputs.flatten(0, 1)
        logits = torch.cat([rows.square(), rows], 1)
        logits = torch.addmm(self.gate[-1], logits, self.gate[:-1])
        # The floor keeps exp() out of denormal numbers, which are many times slower.
        weights = logits.clamp_min(-SHARPNESS * REACH**2 - 20).softmax(-1)
        factors = torch.addmm(
            self.factors[-1], rows.clamp(self.lowest, self.highest), self.factors[:-1]
        )
        terms, *others = factors.chunk(self.notes["choice"][1], 1)
        for other in others:
            terms = terms * other
        if folds is None:
            blended = weights @ self.coefficients[-1]
        else:
            blended = torch.bmm(weights.unflatten(0, inputs.shape[:2]), self.coefficients[folds])
        blended = blended.view(len(rows), len(self.linear), -1)
        return (blended * terms.unsqueeze(1)).sum(-1).unflatten(0, inputs.shape[:2])

    def refit(self, catalog: Catalog) -> None:
        pairs = catalog.pairs(MOST_FINAL_ROWS if catalog.final else MOST_ROWS)
        folds = self.cut_into_folds(pairs, catalog.memory)
        self.notes["steps"] = len(pairs) // pairs.paths
        if catalog.final or "choice" not in self.notes or _tuning_due(catalog.iteration):
            self._place_anchors(pairs.inputs[:: pairs.paths], catalog.generator)
            choice = self._cross_validate(folds, 3 if catalog.iteration == 0 else 1)
        else:
            choice = Choice(*self.notes["choice"])
        self._adopt(choice, self._moments(folds, choice))

    def _place_anchors(self, points: Tensor, generator: torch.Generator) -> None:
        steps = len(points)
        count = min(self.anchors or min(max(steps // 32, 4), round(steps**0.5), 128), steps)
        points = points[:: -(-steps // MOST_SEARCHED_ROWS)].contiguous()
        previous = self.centres if "choice" in self.notes else None
        self.centres = kmeans(points, count, generator, previous)
        spans = [self.neighbors / steps if self.neighbors else span for span in SPANS]
        ranks = [min(max(round(span * len(points)), 2), len(points)) - 1 for span in spans]
        squares, _ = NeighborIndex(points).search(self.centres, len(points))
        beyond = points.new_tensor([max(span, 1.0) ** 0.5 for span in spans])
        self.reaches = (1.001 * squares[:, ranks].sqrt() * beyond).clamp_min(SMALLEST_RADIUS)

    def _cross_validate(self, folds: Folds, rounds: int) -> Choice:
        """Walk downhill on the left-out error, from the last choice."""
        degree = self.degree or (2 if self._allowed(Choice(0, 2, 0)) else 1)
        span = max(span for span in range(5) if self._allowed(Choice(span, degree, 0)))
        best = Choice(*self.notes.get("choice", (span, degree, 3)))
        errors: dict[Choice, float] = {}
        moments: dict[tuple[int, int], Tensor] = {}
        for _ in range(rounds):
            for candidate in (best, *filter(self._allowed, _neighbours_of(best))):
                if candidate[:2] not in moments:
                    moments[candidate[:2]] = self._moments(folds, candidate)
                if candidate not in errors:
                    self._adopt(candidate, moments[candidate[:2]])
                    errors[candidate] = self._left_out_error(folds)
            best = min(errors, key=errors.__getitem__)
        return best

    def _allowed(self, choice: Choice) -> bool:
        span, degree, ridge = choice
        if not (0 <= span < len(SPANS) and 0 <= ridge < len(RIDGES)):
            return False
        terms = term_count(self.centres.shape[1], max(degree, 0))
        affordable = degree == 1 or (1 < degree <= HIGHEST_DEGREE and terms <= MOST_TERMS)
        covering = SPANS[span] * len(self.centres) >= 1.5
        return (degree == self.degree if self.degree else affordable) and (
            span == 0 if self.neighbors else covering
        )

    def _moments(self, folds: Folds, choice: Choice) -> Tensor:
        radii = self.reaches[:, choice.span]
        return local_fits.left_out_moments(folds, self.centres, radii, choice.degree)

    def _adopt(self, choice: Choice, moments: Tensor) -> None:
        centres, radii = self.centres, self.reaches[:, choice.span]
        solved = local_fits.solve(moments, centres, radii, choice.degree, RIDGES[choice.ridge])
        self.coefficients = torch.nn.functional.pad(solved.mT.flatten(2).to(centres), (0, 0, 0, 1))
        expanded = [torch.ones_like(centres), -2 * centres, centres.square().sum(1, keepdim=True)]
        gate = torch.cat(expanded, 1).T * (-SHARPNESS / radii.square())
        self.gate = torch.nn.functional.pad(gate, (0, 1))
        self.gate[-1, -1] = -SHARPNESS * REACH**2
        selection = factor_selection(centres.shape[1], choice.degree)
        self.factors = selection.transpose(0, 1).flatten(1).to(centres)
        self.notes["choice"] = list(choice)

    def _left_out_error(self, folds: Folds) -> float:
        count, size = folds.present.shape
        own = torch.arange(count, device=folds.inputs.device)
        squares = torch.zeros_like(folds.residuals[0, 0])
        for rows in chunks(size, 4 * count * max(self.coefficients.shape[1:]), own.device):
            errors = folds.residuals[:, rows] - self.correction(folds.inputs[:, rows], own)
            squares += (errors.square() * folds.present[:, rows, None]).sum((0, 1))
        return float(squares.clamp_min(1e-30).log().sum().nan_to_num(torch.inf))


def _tuning_due(iteration: int) -> bool:
    """The catalog changes fast at first, and then hardly at all."""
    return iteration in (0, 1, 2, 4, 7) or iteration % (10 if iteration < 60 else 20) == 0


def _neighbours_of(choice: Choice) -> list[Choice]:
    # A higher degree needs a wider span to show its worth, so those two also move together.
    moves = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (-2, 1, 0)]
    return [
        Choice(*(value + sign * change for value, change in zip(choice, move, strict=True)))
        for move in moves
        for sign in (1, -1)
    ]
