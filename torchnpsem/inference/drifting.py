"""From a posterior of x on a dressed series to one of the whole state, and of its components."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchnpsem.columns.passes import Pass
from torchnpsem.core.runtime import precise
from torchnpsem.core.sampling import host_generator, normal
from torchnpsem.data.clock import MONTH
from torchnpsem.data.decoding import PathSummary
from torchnpsem.data.series import Series
from torchnpsem.inference.chain import run_sweep
from torchnpsem.inference.decoded import sited
from torchnpsem.inference.dressing import Dressing, follows_tangent
from torchnpsem.inference.smoothing import prepare
from torchnpsem.inference.tuning import (
    DOUBT_DRAWS,
    MOST_DOUBT_VALUES,
    PARTICLE_TANGENT_ROUNDS,
    TANGENT_ROUNDS,
)
from torchnpsem.smoothers.newton.smoother import GaussNewton
from torchnpsem.smoothers.particle.cpfbs import CPFBS
from torchnpsem.ssm.parameters import Parameters


def settled(
    parameters: Parameters, series: Series, generator: torch.Generator, drawn: bool = False
) -> Dressing | None:
    """Dress new data, if the model has anything to dress them with."""
    if not parameters.dresses:
        return None
    rng = host_generator(generator) if drawn else None
    if not follows_tangent(parameters):
        return Dressing.of(parameters, series, rng=rng)
    # Much of what the linear lags take for volatility may be m's to explain.
    calm = replace(Dressing.of(parameters, series).series, pace=series.pace)
    space, path = prepare(parameters, calm, generator)
    smoother = CPFBS() if parameters.needs_particles else GaussNewton(1, reroutes=False)
    dressed, rounds = (
        calm,
        PARTICLE_TANGENT_ROUNDS if parameters.needs_particles else TANGENT_ROUNDS,
    )
    for number in range(rounds):
        if number or parameters.needs_particles or space.lagged is None:
            space = parameters.bind(dressed, space.memory)
            path = run_sweep(smoother, space, dressed, path, generator).following
        dressing = Dressing.of(parameters, series, path, rng if number == rounds - 1 else None)
        before, dressed = dressed.drift, dressing.series
        path = dressed.moved(path, before)
    return replace(dressing, path=path)


def dressed(
    parameters: Parameters, series: Series, generator: torch.Generator, drawn: bool = False
) -> Series:
    dressing = settled(parameters, series, generator, drawn)
    return sited(parameters, series) if dressing is None else dressing.series


def component_names(parameters: Parameters) -> list[str]:
    """Name the component that each term belongs to."""
    layout, clock = parameters.layout, parameters.encoder.clock
    if layout is None:
        return ["level"]
    terms = layout.terms
    names = ["level", *["covariates"] * (terms.driven.stop - 1), *["level"] * terms.degree]
    names += [f"season {period:g}" for period, _ in terms.owners(layout.seasons) for _ in "sc"]
    return names + [f"season {MONTH / clock.seconds:g}" for _ in terms.month_days if clock]


def with_baseline(
    summary: PathSummary,
    parameters: Parameters,
    series: Series,
    dressing: Dressing | None,
    generator: torch.Generator,
) -> PathSummary:
    """Add the drift and its doubt, and the components. `summary` covers the last steps."""
    names, layout, count = component_names(parameters), parameters.layout, len(summary.mean)
    keys, like = list(dict.fromkeys(names)), summary.mean
    members = np.array(names)[:, None] == keys  # (F, K)
    rows = series.without_lead_in(torch.arange(len(series)))[-count:]
    means = like.new_zeros(len(keys), *like.shape)
    variances, rest = torch.zeros_like(means), summary.variance
    if layout is not None and series.terms is not None:
        terms = series.terms[rows.to(series.terms.device)]
        for place, own in enumerate(torch.from_numpy(members.T).to(terms)):
            means[place] = precise(terms * own @ layout.baseline)
            for error in layout.baseline_errors:
                variances[place] += precise(terms * own @ error) ** 2 / len(layout.baseline_errors)
    if dressing is not None and any(found.column.states for found in dressing.passes):
        rng, pairs = host_generator(generator), zip(dressing.passes, dressing.given(), strict=True)
        found = [_doubt(whole, alone, members, rows.numpy(), rng) for whole, alone in pairs]
        shares, doubts, moved, draws, variance = (
            torch.from_numpy(np.stack(part, -1)).to(like) for part in zip(*found, strict=True)
        )
        drift, samples = shares.sum(0), summary.samples
        mix = normal((len(samples), len(draws)), samples, generator)
        samples = samples + drift.to(samples) + torch.tensordot(mix, draws.to(samples), 1)
        summary = replace(summary, mean=like + drift, variance=rest + variance, samples=samples)
        means, variances, rest = means + shares, variances + doubts, rest + moved
    parts = zip(keys, means, variances, strict=True)
    # A wave that only the volatility follows has no share.
    components = {key: (mean, doubt) for key, mean, doubt in parts if key == "level" or mean.any()}
    return replace(
        summary, components=components | {"dynamics": (summary.mean - means.sum(0), rest)}
    )


def _doubt(
    whole: Pass, alone: Pass, members: Array, rows: Array, rng: np.random.Generator
) -> tuple[Array, ...]:
    """Return one column's share of each component (K, n), and its variance; the variance that the
    drift's error adds to x (n,); and what it adds to the state, as directions (D, n) and variance.

    Where values are seen, x makes up for most of that error.
    """
    members = members[[max(state.term, 0) for state in whole.column.states]].astype(float)
    loadings = whole.system.loadings[rows]
    count = int(np.clip(MOST_DOUBT_VALUES / whole.filtered.gains.size, 2, DOUBT_DRAWS))
    doubts, moved, draws = np.zeros((members.shape[1], len(rows))), np.zeros(len(rows)), []
    for _ in range(count):
        error = whole.error(rng)
        drift = whole.baseline(error)
        made_up = alone.explained(drift)[rows]
        doubts += (error[rows, :-1] * loadings @ members).T ** 2 / count
        moved += made_up**2 / count
        draws.append(drift[rows] - made_up)
    variance = (whole.variance - alone.variance)[rows].clip(0)
    directions = np.zeros((DOUBT_DRAWS, len(rows)))
    directions[:count] = draws * np.sqrt(variance / (np.square(draws).sum(0) + 1e-300))
    return (whole.means[rows, :-1] * loadings @ members).T, doubts, moved, directions, variance


def in_units(parameters: Parameters, series: Series, states: Tensor) -> Tensor:
    """Turn paths of x (..., T, d) on a series, dressed or not, into states in the user's units."""
    if series.drift is None or not parameters.sees_state:
        return parameters.encoder.states.restore(states)
    return parameters.unwarped(precise(states + series.drift))
