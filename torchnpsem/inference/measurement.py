"""What a posterior of the state says about a new measurement, directly or through a decoder.

A smoother sees a decoder's values as pseudo-observations, taken about the mode (Laplace).
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor
from torch.distributions import Distribution

from torchnpsem.data.series import Series
from torchnpsem.dynamics.evidence import least_squares
from torchnpsem.inference.column_passes import extremes
from torchnpsem.inference.conditioning import steps_of
from torchnpsem.inference.law import ColumnLaw, DrawnLaw, Law, PathSummary
from torchnpsem.inference.passes import MOST_KEPT_VALUES
from torchnpsem.runtime import apply_linear, cholesky, chunks, precise
from torchnpsem.sampling import borrowed_global_generator, make_generator
from torchnpsem.smoothers.filter_step import Filtered
from torchnpsem.ssm.column import Column
from torchnpsem.ssm.decoder import Emission
from torchnpsem.ssm.measure import BoxCox, Measure
from torchnpsem.ssm.parameters import Parameters

# The paths that give a measurement's moments and, under a distribution, its quantiles.
DECODED_PATHS = 200


def signal_moments(emission: Emission, paths: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance (T, p) of what is measured, before its noise."""
    found, paths = [], thinned(paths, max(DECODED_PATHS, len(that_fit(emission, paths))))
    for run in chunks(paths.shape[1], len(paths) * len(emission.R), paths.device):
        signals = emission.decode(paths[:, run])
        assert isinstance(signals, Tensor)
        found.append(torch.stack([signals.mean(0), signals.var(0, correction=0)]))
    mean, variance = torch.cat(found, 1)
    return mean, variance


def thinned(paths: Tensor, most: int) -> Tensor:
    return paths[:: -(-len(paths) // most)]


def that_fit(emission: Emission, paths: Tensor) -> Tensor:
    """Keep as many paths as there is room for once they are decoded."""
    return thinned(paths, max(MOST_KEPT_VALUES // (paths.shape[1] * len(emission.R)), 4))


def drawn_law(emission: Emission, plain: Law, paths: Tensor, seed: int) -> Law:
    """Under a decoder's own distribution, the bands of a measurement come from draws."""
    many = paths[torch.arange(DECODED_PATHS, device=paths.device) * len(paths) // DECODED_PATHS]
    draws, moments = [], []
    with borrowed_global_generator(make_generator(paths.device, seed)):
        for run in chunks(paths.shape[1], 4 * DECODED_PATHS * len(emission.R), paths.device):
            means, variances = emission.moments(many[:, run])
            moments.append(torch.stack([means.mean(0), variances.mean(0) + means.var(0)]))
            draws.append(_draws(emission, many[:, run]).sort(0).values)
        along = _draws(emission, that_fit(emission, paths))
    (mean, variance), ordered = torch.cat(moments, 1), torch.cat(draws, 1)
    columns = tuple(
        DrawnLaw(
            law.measure, mean[:, j], variance[:, j], 0 * mean[:, j], law.ends, draws=ordered[..., j]
        )
        for j, law in enumerate(plain.columns)
    )
    return replace(plain, columns=columns, signals=precise(along))


def _draws(emission: Emission, paths: Tensor) -> Tensor:
    law = emission.decode(paths)
    assert isinstance(law, Distribution)
    return law.sample().unflatten(0, paths.shape[:2])


def aligned_to(truth: Tensor, path: Tensor) -> Tensor:
    """A learned state has no axes of its own, so map it to the truth by least squares."""
    known = ~truth.isnan().any(1)
    return apply_linear(least_squares(path[known], truth[known]), precise(path))


def with_measurements(
    summary: PathSummary, parameters: Parameters, series: Series, seed: int
) -> PathSummary:
    """Add the law of H x + noise. `summary` covers the last steps of `series`."""
    steps, R = len(summary.mean), parameters.R

    def own(part: Tensor) -> Tensor:
        return series.without_lead_in(part)[-steps:]

    if parameters.decoder is not None:
        return _decoded(summary, parameters, own(ranges(parameters, series, causal=False)), seed)
    if parameters.uncertainty is not None:
        R = parameters.uncertainty.R.mean(0)
    noise = precise((R if series.known_R is None else own(series.known_R)).diagonal(0, -2, -1))
    if series.noise_factor is not None:
        noise = noise * precise(own(series.noise_factor))
    if parameters.tails is not None:
        # So that the 95% band is that of the Student law, whose variance may not even exist.
        noise = noise * (stdtrit(parameters.tails.degrees_of_freedom, 0.975) / ndtri(0.975)) ** 2
    if parameters.conditions and parameters.sees_state and parameters.tails is None:
        excess = summary.samples.new_tensor([c.volatility.excess for c in parameters.columns])
        centre = summary.mean.to(summary.samples)
        summary = replace(summary, samples=centre + (summary.samples - centre) * excess.sqrt())
    mean, variance, function = summary.mean, summary.variance, parameters.standard_H()
    signals = summary.samples
    if function is not None:
        signals = function(summary.samples)
        mean, variance = precise(signals).mean(0), precise(signals).var(0, correction=0)
    elif series.H is not None:
        H = own(series.H)
        signals = (H @ summary.samples.permute(1, 2, 0)).permute(2, 0, 1)
        mean = (precise(H) * mean.unsqueeze(1)).sum(2)
        variance = precise(signals).var(0, correction=0)
    ends = ranges(parameters, series, causal=False)
    law = law_of(parameters, mean, variance, noise.expand_as(mean), own(ends), signals, seed)
    return replace(summary, law=law)


def _decoded(summary: PathSummary, parameters: Parameters, ends: Tensor, seed: int) -> PathSummary:
    emission, kept = parameters.emission, that_fit(parameters.emission, summary.samples)
    noise = precise(emission.R).expand(len(summary.mean), -1)
    if isinstance(emission.decode(kept[:1, :1]), Distribution):
        plain = law_of(parameters, noise, noise, noise, ends, kept, seed)
        return replace(summary, samples=kept, law=drawn_law(emission, plain, summary.samples, seed))
    # The paths at hand give the spread. The mean is that of all, which are often many more.
    centred = summary.samples + (summary.mean - precise(summary.samples).mean(0)).to(kept)
    signals = torch.stack([cast(Tensor, emission.decode(path)).to(path) for path in kept])
    law = law_of(parameters, *signal_moments(emission, centred), noise, ends, signals, seed)
    return replace(summary, samples=kept, law=law)


def ranges(parameters: Parameters, series: Series, causal: bool) -> Tensor:
    """Return each column's range (T, p, 2): as far as a sequence, or its past, leaves it."""
    if not parameters.columns:
        return torch.tensor([-math.inf, math.inf]).expand(*series.values.shape, 2)
    pairs = zip(parameters.columns, steps_of(parameters, series), strict=True)
    ends = [column.measure.range_with(*extremes(steps, causal)) for column, steps in pairs]
    return torch.from_numpy(np.array(ends)).permute(2, 0, 1)


def law_of(
    parameters: Parameters,
    mean: Tensor,
    variance: Tensor,
    noise: Tensor,
    ends: Tensor,
    signals: Tensor,
    seed: int = 0,
) -> Law:
    """The moments (T, p) and the `signals` (S, T, p) are standardised, and `ends` are `ranges`."""
    scale, laws = parameters.encoder.observations, []
    plain = map(BoxCox, scale.shift.tolist(), scale.spread.tolist())
    for j, column in enumerate(
        parameters.columns or (Column(Measure(transform)) for transform in plain)
    ):
        volatility, (low, high) = column.volatility, ends[:, j].to(mean).unbind(1)
        excess = volatility.excess if parameters.tails is None else 1.0
        law = ColumnLaw(
            column.measure,
            mean[:, j],
            variance[:, j] * excess,
            noise[:, j] * excess,
            (low, high),
            bounds_state=column.lags is not None,
        )
        if excess > 1:
            law = replace(law, freedom=volatility.freedom, swell=volatility.swell * excess)
        laws.append(law)
    deviations = parameters.R.diagonal().sqrt()
    root = cholesky(parameters.R / deviations.outer(deviations))
    direct = parameters.conditions and parameters.sees_state
    return Law(tuple(laws), signals, root, seed, direct, parameters.decoder is not None)


def filtered_law(parameters: Parameters, found: Filtered, ends: Tensor) -> Law:
    direct = parameters.conditions and parameters.sees_state
    variance = found.variance if direct else torch.zeros_like(found.measured_variance)
    noise = (found.measured_variance - variance).clamp_min(0)
    if parameters.conditions and not direct:  # All of a count's variance there is the state's.
        counts = noise.new_tensor([column.measure.counts for column in parameters.columns])
        variance, noise = noise * counts, noise * (1 - counts)
    if parameters.decoder is not None:
        variance = (noise - precise(parameters.R.diagonal())).clamp_min(0)
        noise = noise - variance
    mean = found.mean if direct else found.measured_mean
    return law_of(parameters, mean, variance, noise, ends, parameters.R.new_zeros(0, *mean.shape))
