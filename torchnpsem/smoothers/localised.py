"""The localised ensemble of a field: as a filter, and as a smoother with a fixed lag.

Sites go in small tiles. Each weighs the values around it by their distance, and recombines the
members by a matrix of its own (Hunt and others 2007), so the cost is linear in the sites. Windows
of time run side by side, each warmed up from the last path.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.runtime import cholesky, chunks, eye, invert_lower, precise
from torchnpsem.sampling import make_generator, normal
from torchnpsem.smoothers.base import in_time_order
from torchnpsem.smoothers.filter_step import Filter
from torchnpsem.ssm.noise import LOG_TWO_PI, noise_variances
from torchnpsem.ssm.rows import Belief, Filtered, Row
from torchnpsem.ssm.statespace import Locality, StateSpace

# Later steps than these hardly improve a state, and bring their own sampling noise.
FIELD_LAG, FIELD_TIME_RADIUS = 10, 6.0


class Foreseen(NamedTuple):
    """As in `Filtered`."""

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

    def analysis(
        self, cloud: Tensor, values: Tensor, variances: Tensor, observed: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return a step's log-likelihood, each value taken alone; its mean; and the moves."""
        mean, whiteners = cloud.mean(1), observed / variances.sqrt()
        spread, misses = cloud - mean.unsqueeze(1), values - mean
        expected = spread.square().sum(1) / (cloud.shape[1] - 1) + variances
        costs = (misses.square() / expected + expected.log() + LOG_TWO_PI) * observed
        moves = self._recombination(spread * whiteners.unsqueeze(1), misses * whiteners)
        return -costs.sum(1) / 2, mean, moves

    def _recombination(self, spread: Tensor, misses: Tensor) -> Tensor:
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
    deviations = model.Q.diagonal().sqrt()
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
        terms, mean, matrices = tiles.analysis(
            cloud, window.values[step], variances[step], window.observed[step]
        )
        notes.append(torch.cat([terms.unsqueeze(1), mean], 1))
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


class EnsembleFilter(Filter):
    """Its particles are moved, and not weighed: no cloud could cover so many sites."""

    full_R = False

    def __init__(self, locality: Locality, seed: int) -> None:
        self.locality, self.seed = locality, seed

    def about(self, histories: Tensor, error_variance: Tensor | float = 0.0) -> Belief:
        shape = 1, self.locality.members, histories.shape[1]
        noise = normal(shape, histories, make_generator(histories.device, self.seed))
        return Belief(histories.unsqueeze(1) + error_variance**0.5 * noise, None)

    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int | Tensor
    ) -> tuple[Belief, Filtered]:
        like, tiles = space.Q, Tiles(len(space.Q), self.locality, space.Q)
        generator = make_generator(like.device, self.seed, int(number))
        noise = normal((1, *belief.histories.shape[1:]), like, generator)
        deviations = like.diagonal().sqrt().where(~row.starts, PRIOR_VARIANCE**0.5)
        means, _ = space.predict(belief.histories, row.times, row.starts)
        cloud = torch.addcmul(means, noise - noise.mean(1, keepdim=True), deviations)
        values, R, seen = (part.to(like) for part in (row.values, row.R, row.observed))
        terms, expected, moves = tiles.analysis(cloud, values, R, seen)
        surprise = (values - expected) * (cloud.var(1) + R).rsqrt()
        cloud = cloud + tiles.join(moves @ tiles.cut(cloud - expected.unsqueeze(1)))
        moments, none = (cloud.mean(1), cloud.var(1)), cloud[:, :0]
        parts = terms, expected, surprise, *moments, *moments, R, none, none[..., 0]
        return Belief(cloud, None), Filtered(*map(precise, parts))
