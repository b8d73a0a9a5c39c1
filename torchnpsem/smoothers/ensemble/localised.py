"""A deterministic ensemble smoother for fields (Sakov and Oke 2008), with a fixed lag.

Sites go in small tiles. Each weighs the values around it by their distance, and recombines the
members by a matrix of its own (Hunt and others 2007), so the cost is linear in the sites. Windows
of time run side by side, each warmed up from the last path.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.core.algebra import cholesky
from torchnpsem.core.runtime import chunks
from torchnpsem.core.sampling import normal
from torchnpsem.data.series import Series
from torchnpsem.smoothers.blocks import in_time_order
from torchnpsem.smoothers.tuning import (
    FIELD_TIME_RADIUS,
    FIELD_WARM_UP,
    FIELD_WINDOW,
    FRESH_SPREAD,
    TAPER_REACH,
    TILE_SHARE,
)
from torchnpsem.ssm.locality import Locality
from torchnpsem.ssm.observation import LOG_TWO_PI, invert_lower, noise_variances
from torchnpsem.ssm.statespace import StateSpace


class Foreseen(NamedTuple):
    """As in a filter's `Outcome`."""

    log_likelihood: Tensor  # (T,)
    expected: Tensor  # (T, d)
    mean: Tensor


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
        pull = near.mT @ (misses[:, self.around] * self.root_taper).unsqueeze(3)
        identity = torch.eye(count).to(spread)
        inverse = invert_lower(cholesky(near.mT @ near + identity))
        inverse = inverse.mT @ inverse
        return (inverse - identity) / 2 + (inverse @ pull).mT / (count - 1) ** 0.5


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
