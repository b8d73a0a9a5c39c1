"""Ensemble Kalman smoothers: Gaussian updates of an ensemble that the true m moves.

The filter perturbs the observations, and runs in overlapping windows. All windows use the same
noise at the same time, so after its warm-up each member has merged with its counterpart in the
window before. The backward pass (Rauch, Tung and Striebel) is one scan over the whole series.

Sites go in small tiles. Each weighs the values around it by their distance, and recombines the
members by a matrix of its own (Hunt and others 2007), so the cost is linear in the sites. Windows
of time run side by side, each warmed up from the last path.
"""

import math
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.errors import InputError, check_count, optional_count
from torchnpsem.runtime import check_size, cholesky, chunks, eye, invert_lower, precise
from torchnpsem.sampling import normal
from torchnpsem.smoothers.base import (
    Smoother,
    Sweep,
    block_length_for,
    in_time_order,
    overlapping_windows,
)
from torchnpsem.ssm.dynamics import advanced, ending_at
from torchnpsem.ssm.noise import LOG_TWO_PI, noise_variances, whiten
from torchnpsem.ssm.statespace import Locality, StateSpace

# An ensemble must span the history, with room to spare for its regressions.
MEMBERS_PER_COMPONENT = 5
# Later steps than these hardly improve a state, and bring their own sampling noise.
FIELD_LAG, FIELD_TIME_RADIUS = 10, 6.0


class EnKS(Smoother):
    """An approximate smoother, exact only for a linear model and many members.

    Args:
        members: the size of the ensemble. With lags it grows to span the history.
        trajectories: how many members a sweep returns as paths. None is all of them.
        radius: for a field: the distance, in sites, over which a value's weight falls off.
        periodic: with a radius, whether the last site lies beside the first.
    """

    burn_in = 1
    default_sweeps = 10

    def __init__(
        self,
        members: int = 20,
        trajectories: int | None = None,
        *,
        radius: float | None = None,
        periodic: bool = True,
    ) -> None:
        self.members = check_size("members", check_count("members", members, 3))
        self.trajectories = optional_count("trajectories", trajectories)
        if radius is not None and not (isinstance(radius, Real) and 0 < radius < torch.inf):
            raise InputError(f"radius must be a positive number of sites, not {radius!r}.")
        self.radius, self.periodic = radius and float(radius), bool(periodic)

    @property
    def locality(self) -> Locality | None:
        return None if self.radius is None else Locality(self.radius, self.periodic, self.members)

    def settings(self) -> dict[str, Any]:
        local: dict[str, Any] = (
            {} if self.radius is None else {"radius": self.radius, "periodic": self.periodic}
        )
        return {"members": self.members, "trajectories": self.trajectories, **local}

    def sweep(
        self, model: StateSpace, series: Series, reference_path: Tensor, generator: torch.Generator
    ) -> Sweep:
        size = reference_path.shape[1]
        if self.locality is not None:
            members, _ = run_ensemble(
                model, series, reference_path, self.locality, FIELD_LAG, generator
            )
            paths, mean = members[:, : self.trajectories].transpose(0, 1), members.mean(1)
            means = paths[:0] if model.locality else model.along(paths, series.starts)[0]
            return Sweep(
                paths, means, None, mean.sum().isfinite(), mean if model.locality else None
            )
        if self.members < size + 2:
            raise InputError(
                f"{self.members} members cannot span {size} state components. "
                f"Use EnKS(members={4 * size}) or more, or for a field EnKS(radius=6)."
            )
        forecasts, analyses = self._filter(model, series, reference_path, generator)
        members = _smooth(forecasts, analyses, series.starts)[..., -size:]  # (T, N, d)
        paths = members[:, : self.trajectories or self.members].transpose(0, 1)
        means, scales = model.along(paths, series.starts)
        return Sweep(paths, means, scales, (means.sum() + paths.sum()).isfinite())

    def _filter(
        self, model: StateSpace, series: Series, guess: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Return the ensemble (T, N, order d) before and after each observation."""
        (steps, size), order, count = guess.shape, model.order, self.members
        count = max(count, MEMBERS_PER_COMPONENT * order * size) if order > 1 else count
        warm_up = 2 * (block_length_for(model.memory) + order - 1)
        times, warm_up = overlapping_windows(steps, 4 * warm_up, warm_up, guess.device)
        window, inside = series.at(times), times.clamp(0, steps - 1)
        whiteners = whiten(window, model.R, model.diagonal_R).matrix.mT.to(guess)
        roots = model.noise_root(window.starts).mT
        state_noise = normal((steps, count, size), guess, generator)
        value_noise = normal((steps, count, len(model.R)), guess, generator)
        identity = eye(guess, len(model.R))

        ensemble = ending_at(guess, times[0], order).unsqueeze(1).expand(-1, count, -1)
        forecasts, analyses = [], []
        for step in range(1, len(times)):
            now = inside[step]
            means, scales = model.predict(ensemble, now, window.starts[step, :, None, None])
            noise = _centred(state_noise[now]) @ roots[step]
            forecast = means + (noise if scales is None else noise * scales)
            fitted = model.observe(forecast, None if window.H is None else window.H[step])
            forecast = advanced(ensemble, forecast)
            innovations = (window.values[step, :, None] - fitted) @ whiteners[step]
            seen = -_centred(innovations) / (count - 1) ** 0.5
            cross = seen.mT @ _centred(forecast) / (count - 1) ** 0.5
            gain = torch.linalg.solve_ex(seen.mT @ seen + identity, cross).result
            ensemble = forecast + (innovations + _centred(value_noise[now])) @ gain
            forecasts.append(forecast)
            analyses.append(ensemble)
        return (
            in_time_order(torch.stack(forecasts[warm_up:]))[:steps],
            in_time_order(torch.stack(analyses[warm_up:]))[:steps],
        )


def _smooth(forecasts: Tensor, analyses: Tensor, starts: Tensor) -> Tensor:
    following, current = precise(forecasts.roll(-1, 0)), precise(analyses)
    spread = _centred(following)
    covariance = spread.mT @ spread
    covariance.diagonal(0, -2, -1).mul_(1 + 1e-9).add_(1e-30)
    gains = torch.linalg.solve_ex(covariance, spread.mT @ _centred(current)).result.mT
    gains = gains * precise(~starts.roll(-1, 0))[:, None, None]
    return _backward(gains, current.mT - gains @ following.mT).mT.to(analyses)


def _backward(gains: Tensor, offsets: Tensor) -> Tensor:
    """Solve x_t = offset_t + G_t x_{t+1}, in log T rounds: merge steps in pairs, and fill in."""
    if len(gains) == 1:
        return offsets
    pairs, states = len(gains) // 2, offsets.clone()
    first, merged = gains[: 2 * pairs : 2], gains[::2].clone()
    states[: 2 * pairs : 2] += first @ offsets[1::2]
    merged[:pairs] = first @ gains[1::2]
    states[::2] = _backward(merged, states[::2])
    states[1:-1:2] += gains[1:-1:2] @ states[2::2]
    return states


def _centred(ensemble: Tensor) -> Tensor:
    return ensemble - ensemble.mean(1, keepdim=True)


class Foreseen(NamedTuple):
    """As in a filter's `Outcome`."""

    log_likelihood: Tensor  # (T,)
    expected: Tensor  # (T, d)
    mean: Tensor


# In radii. Sites of one tile weigh their surroundings alike; farther values count for little.
TILE_SHARE, TAPER_REACH = 0.8, 2.0


class Tiles:
    def __init__(self, sites: int, locality: Locality, like: Tensor) -> None:
        self.sites, self.width = sites, max(round(TILE_SHARE * locality.radius), 1)
        self.count = -(-sites // self.width)
        seen = self.width + 2 * math.ceil(TAPER_REACH * locality.radius)
        seen = min(seen, sites) if locality.periodic else seen
        offsets = torch.arange(seen, device=like.device) - (seen - self.width) // 2
        places = torch.arange(self.count, device=like.device).unsqueeze(1) * self.width + offsets
        self.around = places % sites  # (tiles, seen)
        distances = (offsets.to(like) - (self.width - 1) / 2) / locality.radius
        real = (self.around == places) | locality.periodic
        self.root_taper = (-distances.square() / 4).exp() * real

    def cut(self, cloud: Tensor) -> Tensor:
        """(B, N, d) to (B, tiles, N, width)."""
        padded = pad(cloud, (0, self.count * self.width - self.sites))
        return padded.unflatten(2, (self.count, self.width)).transpose(1, 2)

    def join(self, tiled: Tensor) -> Tensor:
        return tiled.transpose(1, 2).flatten(2)[..., : self.sites]

    def recombination(self, spread: Tensor, misses: Tensor) -> Tensor:
        """From whitened spread (B, N, d) and misses (B, d) to moves (B, tiles, N, N) of spread."""
        count = spread.shape[1]
        near = spread.mT[:, self.around] * (self.root_taper / (count - 1) ** 0.5).unsqueeze(2)
        gradient = near.mT @ (misses[:, self.around] * self.root_taper).unsqueeze(3)
        identity = eye(spread, count)
        inverse = invert_lower(cholesky(near.mT @ near + identity))
        inverse = inverse.mT @ inverse
        return (inverse - identity) / 2 + (inverse @ gradient).mT / (count - 1) ** 0.5


# A window forgets its first cloud, of this spread in standard deviations, during the warm-up.
FIELD_WINDOW, FIELD_WARM_UP, FRESH_SPREAD = 100, 20, 0.2


def run_ensemble(
    model: StateSpace,
    series: Series,
    guess: Tensor,
    locality: Locality,
    lag: int,
    generator: torch.Generator,
) -> tuple[Tensor, Foreseen]:
    """Return members (T, N, d) that have seen `lag` later steps, and how each was foreseen.

    The likelihood takes each value alone, given the earlier steps.
    """
    (steps, sites), count = guess.shape, locality.members
    firsts = torch.arange(0, steps, FIELD_WINDOW, device=guess.device)
    ahead = torch.arange(-FIELD_WARM_UP, min(FIELD_WINDOW, steps) + lag, device=guess.device)
    tiles, times = Tiles(sites, locality, guess), firsts + ahead.unsqueeze(1)
    members, notes = guess.new_empty(steps, count, sites), []
    for run in chunks(len(firsts), 4 * tiles.count * count * (lag + 8) * tiles.width, guess.device):
        found, noted = _windows(model, series, guess, times[:, run], tiles, count, lag, generator)
        members[run.start * FIELD_WINDOW : run.stop * FIELD_WINDOW] = found[
            : steps - run.start * FIELD_WINDOW
        ]
        notes.append(noted)
    scores, predicted = torch.cat(notes)[:steps].split([1, sites], 1)
    return members, Foreseen(scores[:, 0], predicted, members.mean(1))


def _windows(
    model: StateSpace,
    series: Series,
    guess: Tensor,
    times: Tensor,
    tiles: Tiles,
    count: int,
    lag: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    window, inside = series.at(times), times.clamp(0, len(series) - 1)
    variances = noise_variances(window, model.R).expand_as(window.values)
    whiteners, deviations = window.observed / variances.sqrt(), model.Q.diagonal().sqrt()
    cloud, finished, notes = guess[inside[0]].unsqueeze(1).expand(-1, count, -1), [], []
    recent = tiles.cut(cloud)
    # Chance correlations would narrow the older states for nothing, so the taper is in time too.
    ages = torch.arange(lag, -1, -1, device=guess.device).repeat_interleave(tiles.width).to(guess)
    shares = (-(ages / FIELD_TIME_RADIUS).square() / 2).exp()
    for step, now in enumerate(inside):
        noise = normal(tuple(cloud.shape), guess, generator)
        noise = noise - noise.mean(1, keepdim=True)
        afresh = window.starts[step, :, None, None] | (step == 0)
        moved = torch.addcmul(model.transition(cloud, now), noise, deviations)
        cloud = (guess[now].unsqueeze(1) + FRESH_SPREAD * noise).where(afresh, moved)
        mean = cloud.mean(1)
        spread, misses = cloud - mean.unsqueeze(1), window.values[step] - mean
        expected = spread.square().sum(1) / (count - 1) + variances[step]
        costs = (misses.square() / expected + expected.log() + LOG_TWO_PI) * window.observed[step]
        notes.append(torch.cat([-costs.sum(1, keepdim=True) / 2, mean], 1))
        matrices = tiles.recombination(
            spread * whiteners[step].unsqueeze(1), misses * whiteners[step]
        )
        recent = torch.cat(
            [recent[..., recent.shape[3] - min(step, lag) * tiles.width :], tiles.cut(cloud)], 3
        )
        spreads = recent - recent.mean(2, keepdim=True)
        recent = recent.addcmul(matrices @ spreads, shares[-recent.shape[3] :])
        cloud = tiles.join(recent[..., -tiles.width :])
        if step >= FIELD_WARM_UP + lag:
            finished.append(tiles.join(recent[..., : tiles.width]).clone())
    kept = notes[FIELD_WARM_UP : len(notes) - lag]
    return in_time_order(torch.stack(finished)), in_time_order(torch.stack(kept))
