"""Inference under a decoder: where to take the sites, and what states say of the measurements."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchnpsem.core.effort import repeats
from torchnpsem.core.runtime import borrowed_global_generator, chunks, make_generator, precise
from torchnpsem.core.sampling import normal
from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.inference.first_path import smooth_linearly
from torchnpsem.inference.tuning import (
    DECODED_PATHS,
    FIRST_GUESSES,
    MOST_KEPT_VALUES,
    SETTLED_PIVOTS,
    SITE_ROUNDS,
)
from torchnpsem.results.law import DrawnLaw, Law
from torchnpsem.ssm.decoder import Emission
from torchnpsem.ssm.linear import LinearModel
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.sites import as_sites, moved


def sited(parameters: Parameters, series: Series) -> Series:
    """Return the series as a smoother takes it: under a decoder, as sites about the linear mode."""
    if parameters.decoder is None or series.pivots is not None:
        return series
    return about_the_mode(parameters.emission, parameters.linear_start(), series)


def about_the_mode(emission: Emission, linear: LinearModel, series: Series) -> Series:
    """Take sites and smooth them in turn, which is Laplace's approximation."""
    path, exact = (
        series.values.new_zeros(len(series), len(linear.Q)),
        emission.is_gaussian(series.beyond),
    )
    generator = make_generator(path.device, 0)
    path = path if exact else _best_guesses(emission, series, path.shape[1], generator)
    for _ in range(0 if exact else repeats(SITE_ROUNDS)):
        sites = as_sites(emission, series, path)
        mean = smooth_linearly(linear, sites, 1, generator)[0]
        left, path = (mean - path).abs().max(), moved(emission, sites, mean)
        if left < SETTLED_PIVOTS:
            break
    return as_sites(emission, series, path)


def _best_guesses(
    emission: Emission, series: Series, size: int, generator: torch.Generator
) -> Tensor:
    """Weigh a few states by each step's values alone. A bent decoder can have several modes."""
    assert series.measured is not None
    guesses, beyond, found = (
        normal((FIRST_GUESSES, size), series.values, generator),
        series.beyond,
        [],
    )
    for run in chunks(len(series), 4 * FIRST_GUESSES * len(emission.R), guesses.device):
        cloud = PRIOR_VARIANCE**0.5 * guesses.expand(run.stop - run.start, -1, -1)
        logs = emission.log_probs(
            cloud, series.measured[run], beyond if beyond is None else beyond[run]
        )
        found.append(logs.nan_to_num(-1e30).softmax(1).to(cloud) @ cloud[0])
    return torch.cat(found)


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
    known = precise(~truth.isnan().any(1, keepdim=True))
    design = torch.nn.functional.pad(precise(path), (0, 1), value=1.0)
    gram = design.T @ (known * design) + 1e-9 * torch.eye(design.shape[1]).to(design)
    return (
        design
        @ torch.linalg.solve_ex(gram, (known * design).T @ precise(truth).nan_to_num()).result
    )
