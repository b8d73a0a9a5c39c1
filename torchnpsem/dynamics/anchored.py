"""Local regression at a few anchors, blended smoothly in between, as R's loess does.

Evaluating it takes a few matrix products and no search, so a particle filter can afford it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnpsem.dynamics.base import MOST_REFIT_ROWS, MOST_ROWS, ResidualDynamics
from torchnpsem.dynamics.ensembles import Members
from torchnpsem.dynamics.evidence import WEAK_RIDGE
from torchnpsem.dynamics.local_fits import FoldedRows, LocalEquations, factor_selection, term_count
from torchnpsem.dynamics.neighbors import NeighborIndex, kmeans
from torchnpsem.errors import InputError, check_count, optional_count
from torchnpsem.kernels.program import LOWEST_LOGIT, REACH, SHARPNESS
from torchnpsem.modules import Note
from torchnpsem.runtime import chunks, precise
from torchnpsem.ssm.dynamics import Catalog


class Choice(NamedTuple):
    span: int  # position in SPANS
    degree: int


# The shares of the catalog that an anchor may reach. Closer ones cannot be told apart.
SPANS = (4.0, 1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.12, 0.08, 0.055, 0.035, 0.02)
# Moments of twice this degree still keep enough digits in float64.
HIGHEST_DEGREE = 5
# A refit costs the cube of the terms. Quadratics get more, since they gain the most.
MOST_TERMS, MOST_QUADRATIC_TERMS = 21, 36
# A new choice must lower the left-out squared error by this share: less is chance.
LEAST_CHOICE_GAIN = 0.003
# Anchors and radii are quantiles of the catalog, which a sample of this size shows well.
MOST_SEARCHED_ROWS = 4000
# The paths of one sweep are so alike that more of them add little.
MOST_PATHS = 2
# Repeated values would otherwise give an anchor a radius of zero.
SMALLEST_RADIUS = 0.05
# So many such moves lead from the first ridge to the largest.
FIRST_RIDGE_UPDATES = 6


class AnchoredLLR(ResidualDynamics):
    """The default dynamics. Whatever is None is chosen from the data.

    Args:
        anchors: how many local fits. None grows with the series, from 4 to 64.
        neighbors: k, the steps that each fit reaches.
        degree: of the local polynomials, 1 to 5.
        folds: the runs of time that are left out in turn.
        lag: the least margin, in steps, that is left out around a fold.
    """

    needs_autograd = False
    history = "few"

    choice = Note[list[int] | None]()  # a `Choice`, from the first refit on
    steps = Note[int]()  # in the last catalog
    held = Note[bool | None]()  # whether a flow has taught it, so that paths no longer do

    centres: Tensor  # (A, D)
    reaches: Tensor  # (A, len(SPANS)): each anchor's radius at each span
    gate: Tensor  # (A + 1, 2 D + 1): gate @ (u^2, u, 1) are the logits of the blend
    factors: Tensor  # (degree F, D + 1): see `factor_selection`
    ridges: Tensor  # (d, F)
    coefficients: Tensor  # (K + 1, d F, A + 1); the last anchor is the fall-back, all zero

    def __init__(
        self,
        anchors: int | None = None,
        neighbors: int | None = None,
        degree: int | None = None,
        folds: int = 10,
        lag: int = 5,
    ) -> None:
        buffers = ("centres", "reaches", "gate", "factors", "ridges", "coefficients")
        super().__init__(folds, check_count("lag", lag, 0), *buffers)
        self.anchors = optional_count("anchors", anchors)
        self.neighbors = optional_count("neighbors", neighbors, 2)
        self.degree = optional_count("degree", degree)
        if (degree or 1) > HIGHEST_DEGREE:
            raise InputError(f"degree must be None or 1 to {HIGHEST_DEGREE}, not {degree}.")

    def settings(self) -> dict[str, Any]:
        names = ("anchors", "neighbors", "degree", "folds", "lag")
        return {name: getattr(self, name) for name in names}

    def diagnostics(self) -> dict[str, float]:
        choice = self._chosen
        neighbors = self.neighbors or round(SPANS[choice.span] * self.steps)
        return {
            "neighbors": min(neighbors, self.steps),
            "degree": choice.degree,
        }

    def kernel_tensors(self) -> dict[str, Tensor] | None:
        names = ("linear", "fold_ends", "lowest", "highest", "gate", "factors", "coefficients")
        return None if self.own_code else {name: getattr(self, name) for name in names}

    def correction(self, inputs: Tensor, members: Members) -> Tensor:
        # Particles run along the last axis throughout, where the processor can vectorise.
        points = inputs.flatten(0, 1).T.contiguous()  # (D, B N)
        logits = torch.addmm(
            self.gate[:, -1:], self.gate[:, :-1], torch.cat([points * points, points])
        )
        weights = logits.clamp_min(LOWEST_LOGIT).softmax(0)
        points = points.clamp(self.lowest.unsqueeze(1), self.highest.unsqueeze(1))
        factors = torch.addmm(self.factors[:, -1:], self.factors[:, :-1], points)
        terms, *others = factors.chunk(self._chosen.degree)
        for other in others:
            terms = terms * other
        if not isinstance(members, Tensor):
            blended = (self.coefficients[-1 if members is None else members] @ weights).unflatten(
                0, (-1, len(terms))
            )
            return (blended * terms).sum(1).T.unflatten(0, inputs.shape[:2])
        weights, terms = (
            part.unflatten(1, inputs.shape[:2]).transpose(0, 1) for part in (weights, terms)
        )
        blended = torch.bmm(self.coefficients.index_select(0, members), weights)
        return (blended.unflatten(1, (-1, terms.shape[1])) * terms.unsqueeze(1)).sum(2).mT

    def go_on(self) -> None:
        self.notes.pop("held", None)

    def refit(self, catalog: Catalog) -> None:
        if self.held:
            return
        pairs = catalog.pairs(
            MOST_ROWS if catalog.final else min(MOST_REFIT_ROWS, MOST_PATHS * catalog.steps)
        )
        folds = FoldedRows.of(pairs, *self.cut_into_folds(pairs, catalog.memory))
        self.steps = len(pairs) // pairs.paths
        if not self.choice or (_tuning_due(catalog.iteration) and not catalog.final):
            self._place_anchors(pairs.inputs[:: pairs.paths], catalog.generator)
            self._cross_validate(folds)
        else:
            self._fit(folds, self._chosen, precise(self.ridges))

    @property
    def _chosen(self) -> Choice:
        assert self.choice is not None
        return Choice(*self.choice)

    def _place_anchors(self, points: Tensor, generator: torch.Generator) -> None:
        steps = len(points)
        count = min(self.anchors or min(max(steps // 40, 4), round(0.45 * steps**0.5), 64), steps)
        points = points[:: -(-steps // MOST_SEARCHED_ROWS)].contiguous()
        previous = self.centres if self.choice else None
        self.centres = kmeans(points, count, generator, previous)
        spans = [self.neighbors / steps if self.neighbors else span for span in SPANS]
        ranks = [min(max(round(span * len(points)), 2), len(points)) - 1 for span in spans]
        squares, _ = NeighborIndex(points).search(self.centres, len(points))
        beyond = points.new_tensor([max(span, 1.0) ** 0.5 for span in spans])
        self.reaches = (1.001 * squares[:, ranks].sqrt() * beyond).clamp_min(SMALLEST_RADIUS)

    def _cross_validate(self, folds: FoldedRows) -> None:
        """Walk downhill on the left-out error, from the last choice or else a wide, smooth one."""
        spans, degrees = range(3), range(1, HIGHEST_DEGREE + 1)
        first = max(filter(self._allowed, (Choice(s, d) for s in spans for d in degrees)))
        best = Choice(*(self.choice or first))
        ridges = {best: precise(self.ridges)} if self.choice else {}
        errors: dict[Choice, float] = {}
        for _ in range(2):
            for candidate in (best, *filter(self._allowed, _neighbours_of(best))):
                if candidate not in errors:
                    self._fit(folds, candidate, ridges.get(candidate))
                    ridges[candidate] = precise(self.ridges)
                    errors[candidate] = self._left_out_error(folds)
            challenger = min(errors, key=errors.__getitem__)
            if not errors[challenger] < errors[best] - LEAST_CHOICE_GAIN:
                break
            best = challenger
        self._fit(folds, best, ridges[best])

    def _allowed(self, choice: Choice) -> bool:
        span, degree = choice
        if not (0 <= span < len(SPANS) and 0 < degree <= HIGHEST_DEGREE):
            return False
        terms = term_count(self.centres.shape[1], degree)
        affordable = degree == 1 or terms <= (MOST_QUADRATIC_TERMS if degree == 2 else MOST_TERMS)
        covering = SPANS[span] * len(self.centres) >= 1.5
        return (degree == self.degree if self.degree else affordable) and (
            span == 0 if self.neighbors else covering
        )

    def _fit(self, folds: FoldedRows, choice: Choice, ridges: Tensor | None) -> None:
        centres, radii = self.centres, self.reaches[:, choice.span]
        equations = LocalEquations(folds, centres, radii, choice.degree)
        updates = 1
        if ridges is None:
            ridges = torch.full_like(equations.whole.cross[0], WEAK_RIDGE)
            updates = FIRST_RIDGE_UPDATES
        for _ in range(updates):
            ridges = equations.better_ridges(ridges)
        self.ridges, solved = ridges.to(centres), equations.coefficients(ridges).to(centres)
        self.coefficients = torch.nn.functional.pad(solved.flatten(2).mT, (0, 1)).contiguous()
        expanded = [torch.ones_like(centres), -2 * centres, centres.square().sum(1, keepdim=True)]
        gate = torch.cat(expanded, 1) * (-SHARPNESS / radii.square().unsqueeze(1))
        self.gate = torch.nn.functional.pad(gate, (0, 0, 0, 1))
        self.gate[-1, -1] = -SHARPNESS * REACH**2
        selection = factor_selection(centres.shape[1], choice.degree)
        self.factors = selection.mT.flatten(0, 1).to(centres)
        self.choice = list(choice)

    def _left_out_error(self, folds: FoldedRows) -> float:
        count, size = folds.present.shape
        own = torch.arange(count, device=folds.inputs.device)
        squares = torch.zeros_like(folds.residuals[0, 0])
        for rows in chunks(size, 4 * count * max(self.coefficients.shape[1:]), own.device):
            errors = folds.residuals[:, rows] - self.correction(folds.inputs[:, rows], own)
            squares += (errors.square() * folds.present[:, rows, None]).sum((0, 1))
        return float(squares.clamp_min(1e-30).log().mean().nan_to_num(torch.inf))


def _tuning_due(iteration: int) -> bool:
    """At 0, 1, 4, 16, 64, ...: the catalog changes fast at first, and then hardly at all."""
    return iteration == 0 or (iteration.bit_count() == 1 and iteration.bit_length() % 2 == 1)


def _neighbours_of(choice: Choice) -> list[Choice]:
    # A higher degree needs a wider span to show its worth, so those two also move together.
    moves = [(1, 0), (-1, 0), (0, 1), (0, -1), (-1, 1)]
    return [Choice(choice.span + span, choice.degree + degree) for span, degree in moves]
