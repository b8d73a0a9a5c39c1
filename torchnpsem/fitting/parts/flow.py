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

from torchnpsem.core.effort import repeats
from torchnpsem.core.runtime import precise
from torchnpsem.core.sampling import normal
from torchnpsem.data.series import Series
from torchnpsem.dynamics.flows import Flow
from torchnpsem.dynamics.polynomials import term_count
from torchnpsem.dynamics.tuning import MOST_TERMS
from torchnpsem.fitting.parts.base import Part, Sampled, Scalars
from torchnpsem.fitting.scoring import gains, score
from torchnpsem.fitting.tuning import FLOW_ITERATIONS, FLOW_ROUNDS, QUIET_SHARE
from torchnpsem.inference.tuning import GLANCED_STEPS
from torchnpsem.smoothers.kalman.banded import GaussianPath
from torchnpsem.smoothers.newton.smoother import descend
from torchnpsem.smoothers.newton.tangent import Stretch
from torchnpsem.ssm.catalog import Catalog
from torchnpsem.ssm.dynamics import Dynamics
from torchnpsem.ssm.parameters import Parameters


class FlowTrial(Part[Parameters | None]):
    """Its statistic is the rival model, where one was tried and has won."""

    phase = "refit"

    def statistics(self, parameters: Parameters, sampled: Sampled) -> Parameters | None:
        problem, paths, generator = sampled.problem, sampled.sweep.paths, sampled.generator
        width = paths.shape[2] + problem.series.covariates.shape[1]
        degree = 3 if term_count(width, 3) <= MOST_TERMS else 2
        possible = term_count(width, degree) <= MOST_TERMS and parameters.local_noise is None
        # The flow of one component is monotone, and no simpler than its map.
        possible = possible and paths.shape[2] > 1
        if sampled.iteration not in FLOW_ITERATIONS or not possible:
            return None
        if (parameters.Q.diagonal() / parameters.R.diagonal()).log().mean().exp() > QUIET_SHARE:
            return None
        catalog = problem.catalog(paths, generator, 0, sampled.memory)
        pairs = catalog.pairs(GLANCED_STEPS)
        rival = replace(parameters, dynamics=Flow(pairs.inputs, pairs.successors, degree))
        head = sampled.series.stretch(slice(len(problem.head(2 * GLANCED_STEPS).series)))
        rival, ridges = _most_likely(rival, head, paths.mean(0)[: len(head)], generator)
        learner = _taught(parameters.dynamics, rival, catalog, problem.series)
        ours, theirs = (
            score(option, problem, paths[0], sampled.memory) for option in (learner, parameters)
        )
        # The flow has seen those steps, and gains about one by that for each weight (Akaike).
        seen = 0.0 if parameters.dynamics.notes.get("held") else float((ridges < 1e6).sum())
        return learner if gains(ours, theirs).sum() > seen else None

    def updated(self, parameters: Parameters, statistics: Parameters | None) -> Parameters:
        return statistics or parameters

    def scalars(self, parameters: Parameters, statistics: Parameters | None) -> Scalars:
        return {"from_flow": 1.0} if parameters.dynamics.notes.get("held") else {}


def _taught(pupil: Dynamics, flow: Parameters, catalog: Catalog, series: Series) -> Parameters:
    """Return the flow's parameters, with `pupil` fitted afresh to its map, and held there."""

    def lesson(states: Tensor, successors: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        # A little off the paths too, where particles stray.
        noise = normal(tuple(states.shape), states, catalog.generator)
        states = states + noise * flow.R.diagonal().sqrt() / 2
        return states, flow.dynamics.predict(states, catalog.covariates[times], None)

    learner = replace(flow, dynamics=pupil).restarted(pupil.get_buffer("linear"), catalog.generator)
    for _ in range(2):  # Each refit moves k and the degree only so far.
        learner = learner.refitted(replace(catalog, view=lesson), series)
    learner.dynamics.notes["held"] = True
    return learner


def _most_likely(
    parameters: Parameters, series: Series, path: Tensor, generator: torch.Generator
) -> tuple[Parameters, Tensor]:
    """Return the fitted flow and its ridges. The steps begin as EM's, and end as Newton's."""
    ridges = torch.ones_like(precise(parameters.dynamics.get_buffer("weights"))).flatten()
    damping, kept, best = 1.0, (parameters, ridges, path), -math.inf
    for number in range(repeats(FLOW_ROUNDS)):
        stretch = Stretch(parameters.bind(series, 1), series, path, slice(0, len(path)))
        path, _ = descend(stretch, path, 3)
        gaussian, _ = stretch.gaussian(path)
        found = float(gaussian.log_likelihood())
        # Q and the ridges move too, so a small loss is no overshoot.
        if not found > best - 5:
            (parameters, ridges, path), damping, best = kept, 8 * damping, -math.inf
            continue
        kept, damping, best = (parameters, ridges, path), damping / 2, found
        parameters, better = _newton_step(
            parameters, stretch, gaussian, path, ridges, damping, generator
        )
        # No weight is dropped until the others have moved.
        ridges = better if 3 * number > FLOW_ROUNDS else ridges
    return kept[:2]


def _newton_step(
    parameters: Parameters,
    stretch: Stretch,
    gaussian: GaussianPath,
    path: Tensor,
    ridges: Tensor,
    damping: float,
    generator: torch.Generator,
) -> tuple[Parameters, Tensor]:
    """From the `gaussian` about the mode `path`, return the next weights and Q, and new ridges."""
    flow, (steps, size) = parameters.dynamics, path.shape
    assert isinstance(flow, Flow)
    shocks = gaussian.equations[0]  # the whitened x_t - m(x_{t-1})
    active = shocks.active.unsqueeze(1)

    def left(forcings: Tensor) -> Tensor:
        """Of forcings (k, T, d) on the shocks, return what the path cannot absorb."""
        pulls = torch.stack([shocks.pull(forcing, size).flatten() for forcing in forcings], 1)
        moves = gaussian.factor.solve(pulls).T.unflatten(1, (steps, size))
        return (forcings - torch.stack([shocks.applied(move) for move in moves])) * active

    def inputs(paths: Tensor) -> Tensor:
        known = stretch.series.covariates.expand(len(paths), -1, -1)
        return torch.cat([paths.roll(1, 1), known], 2).flatten(0, 1)

    slopes = (stretch.whitener @ precise(flow.sensitivities(inputs(path[None])))).permute(2, 0, 1)
    information = slopes.flatten(1) @ left(slopes).flatten(1).T + ridges.diag()
    brake = damping * slopes.flatten(1) @ (slopes * active).flatten(1).T
    # The gradient is the mean over draws, by Fisher's identity. Opposite draws cancel most noise.
    half = gaussian.deviations(precise(normal((steps, size, 4), path, generator)))
    moves = gaussian.mean + torch.cat([half, -half])
    forces = torch.stack([shocks.misses(move) for move in moves]) @ stretch.whitener
    gradient = flow.pull(inputs(path + moves.to(path)), forces.flatten(0, 1).to(path)) / len(moves)
    weights = precise(flow.weights).flatten()
    weights = (
        weights
        + torch.linalg.solve_ex(information + brake, precise(gradient) - ridges * weights).result
    )

    # MacKay's rule, for the ridges and for Q: squares over the share of them that the values show.
    shown = 1 - ridges * torch.linalg.inv_ex(information).inverse.diagonal()
    ridges = (shown / weights.square()).nan_to_num(1e10).clamp(1e-2, 1e10)
    probes = precise(normal((8, steps, size), path, generator)).sign()
    shown, squares = (
        (probes * left(probes)).mean(0).sum(0),
        shocks.misses(gaussian.mean).square().sum(0),
    )
    factors = (squares / shown).nan_to_num(1.0).clamp(0.5, 2).sqrt().to(path)
    Q = parameters.forms.Q.estimate(parameters.Q * factors.outer(factors))
    return replace(parameters, dynamics=flow.but(weights), Q=Q), ridges
