"""Running a fitted model forward. A forecast is the filter, and then a simulation."""

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.inference.smoothing import summarised
from torchnpsem.model.conditioning import Conditioning, settled
from torchnpsem.model.model import Model
from torchnpsem.model.phases import SHORTEST_RUN_UP, run_up
from torchnpsem.runtime import cholesky, precise, repeats, threads_for
from torchnpsem.sampling import normal
from torchnpsem.smoothers.filter_step import run_filter
from torchnpsem.ssm.dynamics import advanced, ending_at
from torchnpsem.ssm.law import MOST_KEPT_VALUES, PathSummary
from torchnpsem.ssm.statespace import StateSpace, check_finite

# A forecast runs once for each draw of the fit, within this many steps in all.
MOST_REPEATED_STEPS = 20_000
# It learns the present drift from no more steps than these.
LONGEST_PAST = 24_000


def forecast(model: Model, series: Series, steps: int, generator: torch.Generator) -> PathSummary:
    """Sample the last `steps` rows of one sequence, at which nothing is observed."""
    if series.between is not None:
        steps = len(series) - 1 - int((~series.between).nonzero()[-steps - 1])
    count = min(
        repeats(model.transition.forecast_paths),
        max(MOST_KEPT_VALUES // (steps * len(model.Q)), 100),
    )
    draws = min(len(model.uncertainty), MOST_REPEATED_STEPS // steps, count // 100)
    with threads_for(len(series) - steps, model.dynamics.expensive):
        given = settled(model, _latest(series, steps, LONGEST_PAST, model.order), generator)
        series = _latest(
            given.series, steps, 3 * SHORTEST_RUN_UP + run_up(model.order), model.order
        )
        end = max(_seen_until(series, steps), model.transition.lead)
        clouds = _filtered_cloud(model, series, end, count, generator).tensor_split(
            max(draws, 1), 1
        )
        parts = [
            propagate(
                (model.drawn(n) if draws > 1 else model).bind(series, 1),
                cloud,
                end,
                len(series),
                generator,
            )[:, -steps:]
            for n, cloud in enumerate(clouds)
        ]
    paths = series.rows(slice(-steps, None)).without_lead_in(torch.cat(parts), 1)
    summary = PathSummary(precise(paths).mean(0), precise(paths).var(0), paths)
    return summarised(summary, given, generator)


def _seen_until(series: Series, steps: int) -> int:
    """Return the step after the last value; without any, the first of the last `steps`."""
    seen = series.observed.any(1).nonzero()
    return int(seen[-1]) + 1 if len(seen) else len(series) - steps


def _latest(series: Series, steps: int, past: int, order: int) -> Series:
    """Keep so much of the `past` before the last value, and all that follows it."""
    first = _seen_until(series, steps) - 1 - past
    return series.stretch(slice(first, None), order) if first > 0 else series


def _filtered_cloud(
    model: Model, series: Series, end: int, count: int, generator: torch.Generator
) -> Tensor:
    """Return `count` histories (1, N, order d) that lead to step `end`, given the values so far.

    The filter begins on a first path, early enough to forget it.
    """
    past = series.head(end)
    space, path = model.prepare(model.observation.about_the_mode(model, past), generator)
    first = max(end - repeats(max(6 * space.memory, SHORTEST_RUN_UP)), 0)
    times, runner = (
        torch.arange(first, end, device=path.device),
        model.filter(None, generator.initial_seed(), bands=not model.transition.is_wide),
    )
    belief, _ = run_filter(
        runner, space, past, times.unsqueeze(1), ending_at(path, times[:1] - 1, model.order)
    )
    return runner.cloud(belief, space, count, generator).to(space.Q)


def simulate(
    model: Model, series: Series, history: Tensor, holds_drift: bool, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Draw states (T, d) and their values, in the user's units, from a history (order d,)."""
    series, first = Conditioning.simulated(model, series, generator).series, model.transition.lead
    if holds_drift and series.drift is not None:
        history = history.view(model.order, -1) - model.observation.in_state(series.drift[0])
    with threads_for(0):
        path = propagate(
            model.bind(series, 1), history.view(1, 1, -1), first, len(series), generator
        )[0]
    series = series.stretch(slice(first, None), order=0)
    states, values = model.observation.simulated(model, series, path, generator)
    return series.without_lead_in(states), series.without_lead_in(values)


def propagate(
    space: StateSpace, cloud: Tensor, first: int, end: int, generator: torch.Generator
) -> Tensor:
    """Move histories (1, N, order d) from step `first` to `end`, giving paths (N, steps, d)."""
    root, clouds = cholesky(space.Q).T, []
    for times in torch.arange(first, end, device=cloud.device).unsqueeze(1):
        noise = normal((*cloud.shape[:2], len(root)), cloud, generator) @ root
        means, scales = space.moments(cloud, times)
        clouds.append(means + (noise if scales is None else noise * scales))
        cloud = advanced(cloud, clouds[-1])
    paths = torch.cat(clouds).transpose(0, 1)
    check_finite(paths.isfinite().all())
    return paths
