"""How a model from a file of format 2 forecasts: it is moved to the recent past."""

from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.inference.tuning import (
    CHANCE_SIGMAS,
    FAR_SHOCK,
    LONGEST_SWING,
    NOISE_PATHS,
    NOISE_PRIOR_STEPS,
    RECENT_SHARE,
    SWING_CYCLES,
    SWING_PRIOR_CYCLES,
)
from torchnpsem.smoothers.newton.smoother import GaussNewton
from torchnpsem.ssm.parameters import Parameters


def at_recent_level(parameters: Parameters, past: Series) -> Parameters:
    """A trend that is carried on strays from the data, so move it to their recent level."""
    layout = parameters.layout
    assert layout is not None and past.terms is not None
    if not layout.terms.degree or past.H is not None or parameters.H_function is not None:
        return parameters
    first, last = layout.terms.span
    steps = slice(-max(int(RECENT_SHARE * (last - first)), 1), None)
    rest = (past.values[steps] - past.terms[steps] @ layout.baseline) * past.observed[steps]
    rest = rest if parameters.tails is None else rest.clamp(-4 * layout.spread, 4 * layout.spread)
    # So many steps are worth one independent value, and the fitted level counts as one too.
    prior = (1 + layout.persistence) / (1 - layout.persistence)
    baseline = layout.baseline.clone()
    baseline[0] += rest.sum(0) / (past.observed[steps].sum(0) + prior)
    return replace(parameters, layout=layout.but(baseline=baseline))


def at_recent_swing(parameters: Parameters, past: Series) -> Parameters:
    """Seasons swell and fade, so scale them to their last few cycles."""
    layout = parameters.layout
    assert layout is not None and past.terms is not None
    hidden = past.H is not None or parameters.H_function is not None
    if not layout.seasons or hidden or parameters.tails is not None:
        return parameters
    period, waves = min(layout.seasons[0], LONGEST_SWING), layout.terms.waves
    steps = slice(-int(SWING_CYCLES * period) - 1, None)
    terms, seen = past.terms[steps], past.observed[steps]
    pairs = seen[1:] & seen[:-1]
    swing, rest = (
        (part[1:] - layout.persistence * part[:-1]) * pairs
        for part in (
            terms[:, waves] @ layout.baseline[waves],
            past.values[steps] - terms @ layout.baseline,
        )
    )
    power, count = swing.square().sum(0).clamp_min(1e-12), pairs.sum(0)
    growth = (swing * rest).sum(0) / power
    variance = (rest - growth * swing).square().sum(0) / count.clamp_min(1) / power
    growth = _beyond_chance(growth, variance) * count / (count + SWING_PRIOR_CYCLES * period)
    baseline = layout.baseline.clone()
    baseline[waves] *= 1 + growth.clamp(-1, 1)
    return replace(parameters, layout=layout.but(baseline=baseline))


def recent_noise(
    parameters: Parameters, past: Series, path: Tensor, generator: torch.Generator
) -> Tensor:
    """Return factors (d,) on Q's deviations: one, unless `past` was clearly calmer or rougher."""
    learned = parameters.uncertainty is not None and parameters.dynamics.learns
    held = parameters.forms.Q.kind == "fixed" or parameters.forms.Q.held is not None
    if parameters.layout is None or parameters.tails is not None or held or not learned:
        return torch.ones_like(parameters.Q[0])
    space = parameters.bind(past, 1, leave_out=True)
    paths = GaussNewton(NOISE_PATHS, reroutes=False).sweep(space, past, path, generator).paths
    means, scales = space.along(paths, past.starts)
    assert scales is not None
    squares = ((paths - means) / scales).square().mean(0) / parameters.Q.diagonal()
    squares = squares.clamp_max(FAR_SHOCK**2)
    # After a gap a sample strays from the routes that a nonlinear map can take.
    seen = past.observed.any(1)
    squares = squares[seen & seen.roll(1) & seen.roll(2) & ~past.unpaired]
    count = len(squares) + NOISE_PRIOR_STEPS
    change = ((squares.sum(0) + NOISE_PRIOR_STEPS) / count).log().nan_to_num(0.0, 0.0, 0.0)
    return (_beyond_chance(change, 2 / count) / 2).exp()


def _beyond_chance(change: Tensor, variance: Tensor | float) -> Tensor:
    return change * (1 - CHANCE_SIGMAS**2 * variance / change.square().clamp_min(1e-12)).relu()
