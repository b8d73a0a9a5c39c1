"""Where Q is small beside R: a second try at m, as the flow of a polynomial vector field.

Paths then repeat the m that drew them, so EM hardly moves it, and a local regression has too many
weights. A field needs few. They are fitted to the values themselves, by Newton's method with the
states integrated out, and each has a ridge that the evidence sets. If the flow predicts
better, the local regression learns from it once, and is then held.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.dynamics.anchored import MOST_TERMS
from torchnpsem.dynamics.base import CloudDynamics, runge_kutta
from torchnpsem.dynamics.evidence import Regression
from torchnpsem.dynamics.local_fits import factor_selection, term_count
from torchnpsem.fitting.problem import Problem
from torchnpsem.fitting.run import GLANCED_STEPS
from torchnpsem.fitting.scoring import gains, score
from torchnpsem.model.model import Model
from torchnpsem.model.sampled import Sampled
from torchnpsem.runtime import precise, repeats, with_covariates
from torchnpsem.sampling import normal
from torchnpsem.smoothers.banded import GaussianPath
from torchnpsem.smoothers.gauss_newton import Stretch, newton_steps
from torchnpsem.ssm.dynamics import Catalog, Estimator

# RK4 steps in one step of the series. Fewer are unstable where a field is stiff.
FLOW_STEPS = 3


class Flow(CloudDynamics):
    """It begins as the regression of the moves from `inputs` (n, d + c) to `successors` (n, d)."""

    weights: Tensor  # (d, F)
    factors: Tensor  # see `factor_selection`
    limit: Tensor  # (d + c,): the field is held constant beyond

    def __init__(self, inputs: Tensor, successors: Tensor, degree: int) -> None:
        super().__init__("weights", "factors", "limit")
        self.factors = factor_selection(inputs.shape[1], degree).to(inputs)
        self.limit = 1.5 * inputs.abs().amax(0)
        moves = successors - inputs[:, : successors.shape[1]]
        terms = precise(self._terms(inputs + pad(moves / 2, (0, inputs.shape[1] - moves.shape[1]))))
        self.weights = Regression(terms.T @ terms, precise(moves).T @ terms).weights().to(inputs)

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        return self._moved(with_covariates(cloud, covariates), self.weights).view_as(cloud)

    def sensitivities(self, inputs: Tensor) -> Tensor:
        """Return the slopes (n, d, d F) of each row's successor in the weights."""
        with torch.enable_grad():
            each = self.weights.expand(len(inputs), -1, -1).clone().requires_grad_()
            totals = self._moved(inputs, each).sum(0)
            slopes = [torch.autograd.grad(total, each, retain_graph=True)[0] for total in totals]
        return torch.stack(slopes, 1).flatten(2)

    def transposed(self, inputs: Tensor, forces: Tensor) -> Tensor:
        """Return the sum of `forces` (n, d) times those slopes, (d F,), without forming them."""
        with torch.enable_grad():
            weights = self.weights.clone().requires_grad_()
            return torch.autograd.grad(self._moved(inputs, weights), weights, forces)[0].flatten()

    def _terms(self, inputs: Tensor) -> Tensor:
        terms, *others = (
            pad(inputs.clamp(-self.limit, self.limit), (0, 1), value=1.0) @ self.factors
        )
        for other in others:
            terms = terms * other
        return terms

    def _moved(self, inputs: Tensor, weights: Tensor) -> Tensor:
        """Integrate by RK4, under weights (d, F), or each row's own."""
        x, known = inputs.tensor_split([weights.shape[-2]], 1)
        weights = weights / FLOW_STEPS

        def rate(x: Tensor) -> Tensor:
            terms = self._terms(torch.cat([x, known], 1))
            return terms @ weights.T if weights.ndim == 2 else (weights * terms.unsqueeze(1)).sum(2)

        for _ in range(FLOW_STEPS):
            x = runge_kutta(rate, x)
        return x


# By then the paths are smooth, and Q shows whether it is under this share of R. A second
# try begins from the better paths that the first has given.
FLOW_ITERATIONS, QUIET_SHARE = (32, 64), 0.15


def try_flow(model: Model, sampled: Sampled, problem: Problem) -> Model:
    if sampled.iteration in FLOW_ITERATIONS:
        model = _after_a_trial(
            model, sampled, replace(problem, series=replace(sampled.series, weights=None))
        )
    if model.dynamics.notes.get("held"):
        sampled.scalars["from_flow"] = 1.0
    return model


def _after_a_trial(model: Model, sampled: Sampled, problem: Problem) -> Model:
    paths, generator = sampled.sweep.paths, sampled.generator
    width = paths.shape[2] + problem.series.covariates.shape[1]
    degree = 3 if term_count(width, 3) <= MOST_TERMS else 2
    possible = term_count(width, degree) <= MOST_TERMS and not model.noise.local.varies
    # The flow of one component is monotone, and no simpler than its map.
    possible = possible and paths.shape[2] > 1
    if not possible:
        return model
    if (model.Q.diagonal() / model.R.diagonal()).log().mean().exp() > QUIET_SHARE:
        return model
    catalog = problem.catalog(paths, generator, 0, sampled.memory)
    pairs = catalog.pairs(GLANCED_STEPS)
    rival = model.but(dynamics=Flow(pairs.inputs, pairs.successors, degree))
    head = sampled.series.stretch(slice(len(problem.head(2 * GLANCED_STEPS).series)))
    rival, ridges = _most_likely(rival, head, paths.mean(0)[: len(head)], generator)
    learner = _distilled(model.dynamics, rival, catalog, problem.series)
    ours, theirs = (score(option, problem, paths[0], sampled.memory) for option in (learner, model))
    # The flow has seen those steps, and gains about one by that for each weight (Akaike).
    seen = 0.0 if model.dynamics.notes.get("held") else float((ridges < 1e6).sum())
    return learner if gains(ours, theirs).sum() > seen else model


def _distilled(local: Estimator, flow: Model, catalog: Catalog, series: Series) -> Model:
    """Return the flow's parameters, with `local` fitted afresh to its map, and held there."""

    def example(states: Tensor, successors: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        # A little off the paths too, where particles stray.
        noise = normal(tuple(states.shape), states, catalog.generator)
        states = states + noise * flow.R.diagonal().sqrt() / 2
        return states, flow.dynamics.predict(states, catalog.covariates[times], None)

    learner = flow.but(dynamics=local).restarted(local.get_buffer("linear"), catalog.generator)
    for _ in range(2):  # Each refit moves k and the degree only so far.
        learner = learner.refitted(replace(catalog, view=example), series)
    learner.dynamics.notes["held"] = True
    return learner


# Enough for the damping to fade, and for the needless weights to drop out.
FLOW_ROUNDS = 16


def _most_likely(
    model: Model, series: Series, path: Tensor, generator: torch.Generator
) -> tuple[Model, Tensor]:
    """Return the fitted flow and its ridges. The steps begin as EM's, and end as Newton's."""
    ridges = torch.ones_like(precise(model.dynamics.get_buffer("weights"))).flatten()
    damping, kept, best = 1.0, (model, ridges, path), -math.inf
    for number in range(repeats(FLOW_ROUNDS)):
        stretch = Stretch(model.bind(series, 1), series, path, slice(0, len(path)))
        path, _ = newton_steps(stretch, path, 3)
        gaussian, _ = stretch.gaussian(path)
        found = float(gaussian.log_likelihood())
        # Q and the ridges move too, so a small loss is no overshoot.
        if not found > best - 5:
            (model, ridges, path), damping, best = kept, 8 * damping, -math.inf
            continue
        kept, damping, best = (model, ridges, path), damping / 2, found
        model, better = _newton_step(model, stretch, gaussian, path, ridges, damping, generator)
        # No weight is dropped until the others have moved.
        ridges = better if 3 * number > FLOW_ROUNDS else ridges
    return kept[:2]


def _newton_step(
    model: Model,
    stretch: Stretch,
    gaussian: GaussianPath,
    path: Tensor,
    ridges: Tensor,
    damping: float,
    generator: torch.Generator,
) -> tuple[Model, Tensor]:
    """From the `gaussian` about the mode `path`, return the next weights and Q, and new ridges."""
    flow, (steps, size) = model.dynamics, path.shape
    assert isinstance(flow, Flow)
    shocks = gaussian.equations[0]  # the whitened x_t - m(x_{t-1})
    active = shocks.active.unsqueeze(1)

    def left(forcings: Tensor) -> Tensor:
        """Of forcings (k, T, d) on the shocks, return what the path cannot absorb."""
        gradients = torch.stack(
            [shocks.transposed(forcing, size).flatten() for forcing in forcings], 1
        )
        moves = gaussian.factor.solve(gradients).T.unflatten(1, (steps, size))
        return (forcings - torch.stack([shocks.applied(move) for move in moves])) * active

    def inputs(paths: Tensor) -> Tensor:
        known = stretch.series.covariates.expand(len(paths), -1, -1)
        return torch.cat([paths.roll(1, 1), known], 2).flatten(0, 1)

    slopes = (stretch.whitener @ precise(flow.sensitivities(inputs(path[None])))).permute(2, 0, 1)
    information = slopes.flatten(1) @ left(slopes).flatten(1).T
    brake = damping * slopes.flatten(1) @ (slopes * active).flatten(1).T
    # The gradient is the mean over draws, by Fisher's identity. Opposite draws cancel most noise.
    half = gaussian.deviations(precise(normal((steps, size, 4), path, generator)))
    moves = gaussian.mean + torch.cat([half, -half])
    forces = torch.stack([shocks.misses(move) for move in moves]) @ stretch.whitener
    gradient = flow.transposed(inputs(path + moves.to(path)), forces.flatten(0, 1).to(path)) / len(
        moves
    )
    weights = precise(flow.weights).flatten()
    cross = precise(gradient) - ridges * weights
    weights = weights + Regression(information + brake, cross).weights(ridges)
    found = Regression(information, cross).solved(ridges)._replace(weights=weights)
    ridges = found.ridges(1.0, lambda x: x).clamp(1e-2, 1e10)
    # Q moves likewise: by its shocks' squares, over the share of them that the values show.
    probes = precise(normal((8, steps, size), path, generator)).sign()
    shown = (probes * left(probes)).mean(0).sum(0)
    squares = shocks.misses(gaussian.mean).square().sum(0)
    factors = (squares / shown).nan_to_num(1.0).clamp(0.5, 2).sqrt().to(path)
    Q = model.forms.Q.estimate(model.Q * factors.outer(factors))
    return model.but(dynamics=flow.but(weights=weights.view_as(flow.weights)), Q=Q), ridges
