"""Placing sequences in time, so that they have a phase in each season and a point on the trend.

A time index says where a sequence lies. Without one, the shift that fits its values best does.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.model.model import Model
from torchnpsem.runtime import chunks, host
from torchnpsem.ssm.baseline import Baseline
from torchnpsem.ssm.sensor import Sensor


class Whitener:
    """Maps values (n, ...) to the innovations of a first-order model, at the rows that are `seen`.

    `steps` (n,) are the rows' times, and `sequences` (n,) number the runs that are independent.
    """

    def __init__(
        self,
        seen: np.ndarray,
        steps: np.ndarray,
        sequences: np.ndarray,
        persistence: float,
        spread: float = 1.0,
    ) -> None:
        self.rows, self.persistence = np.flatnonzero(seen), persistence
        self.decay = np.zeros(len(self.rows))
        same = np.diff(sequences[self.rows]) == 0
        self.decay[1:] = same * persistence ** np.where(same, np.diff(steps[self.rows]), 1)
        self.gain = 1 / (spread * np.sqrt(1 - self.decay**2))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        taken = values[self.rows].T
        taken[..., 1:] -= self.decay[1:] * taken[..., :-1]
        return (taken * self.gain).T


def placed_in_time(model: Model, series: Series, origins: list[float | None]) -> Series:
    """Lay out new data for a fitted model."""
    return model.laid_out(series, *places_in_time(model, series, origins))


def places_in_time(
    model: Model, series: Series, origins: list[float | None]
) -> tuple[list[float], Tensor]:
    """Return the step at which each sequence begins, and the turns of its phases."""
    baseline, found = model.trend.baseline, [origin or 0.0 for origin in origins]
    turns = torch.zeros(len(origins), len(baseline.terms.frequencies)).double()
    for number, steps in enumerate(series.sequences() if baseline.follows_time else ()):
        if origins[number] is None:
            piece = Unplaced(baseline, series.stretch(steps), model.observation.sensor)
            found[number] = piece.best_origin()
            turns[number] = piece.turns(found[number])
    return found, turns


# A forecast's filter begins this long before the last value, to forget the path that it starts on.
SHORTEST_RUN_UP = 50
# With lags it needs this many times the order besides.
RUN_UP_ORDERS = 4


def run_up(order: int) -> int:
    """Return the steps after which a filter has forgotten where it began."""
    return RUN_UP_ORDERS * order + SHORTEST_RUN_UP


# So many steps fix a phase well, and shifts are searched no farther from the data.
MOST_PLACING_STEPS, FARTHEST_SHIFT = 10_000, 100_000
# The rough score ranks the true shift among its first few.
SHIFTS_TRIED = 6


class Unplaced:
    def __init__(self, fitted: Baseline, series: Series, sensor: Sensor) -> None:
        # Values cannot tell the date, and so nothing that depends on it.
        self.fitted, self.terms = fitted, replace(fitted.terms, month_days=[], clock=None)
        terms = self.terms
        baseline = host(fitted.weights[: self.terms.waves.stop])
        driven = terms.of_covariates(series.covariates[:, : len(terms.knots)], series.starts)
        rest = state_guess(sensor.tangent(series, baseline.shape[1]), baseline.shape[1])
        rest = rest - host(driven) @ baseline[: driven.shape[1]]
        # The newest values count, since a forecast goes on from them.
        self.rows = np.flatnonzero(~np.isnan(rest).all(1))[-MOST_PLACING_STEPS:]
        self.length = int(self.rows.max(initial=0)) + 1
        self.rest, self.weights = rest[self.rows], baseline[driven.shape[1] :]
        persistence, spread = (host(p) for p in (fitted.persistence, fitted.spread))
        self.filters = [
            Whitener(~np.isnan(column), self.rows, np.zeros(len(column)), rho, sd)
            for column, rho, sd in zip(self.rest.T, persistence, spread, strict=True)
        ]

        self.frequencies = np.array(terms.frequencies)
        # A wave is the imaginary part of its amplitude times its phasor.
        self.phasors = np.exp(2j * np.pi * np.outer(self.rows, self.frequencies))
        self.amplitudes = self.weights[terms.degree :: 2] + 1j * self.weights[terms.degree + 1 :: 2]

    def best_origin(self) -> float:
        """Prefer the start or the end of the data fitted on, unless a shift is clearly better."""
        first, last = map(round, self.terms.span)
        natural = [self.fitted.origins[0], self.fitted.end, self.fitted.end - self.length]
        if not len(self.rows):
            return natural[0]
        reach = min(2 * (last - first) + self.length, FARTHEST_SHIFT)
        shifts = np.arange(first - reach // 2, last + reach, dtype=float)
        scores = self._rough_scores(shifts)
        # Of shifts that fit alike, those inside the data come first.
        scores -= 1e-6 * np.abs(shifts - natural[1] + self.length) / len(shifts)
        best = np.argpartition(-scores, min(SHIFTS_TRIED, len(scores) - 1))[:SHIFTS_TRIED]
        found = shifts[best[np.argsort(-scores[best])]].tolist()
        if len(self.rows) < max(1 / np.array([1, *self.terms.frequencies[:1]])) * 4:
            found += np.linspace(first, last, SHIFTS_TRIED * 8).round().tolist()
        costs = self._costs(np.array(natural + found))
        costs[: len(natural)] -= np.array([2, 1, 0]) + max(math.log(len(shifts)), costs.min() / 200)
        return (natural + found)[int(costs.argmin())]

    def turns(self, origin: float) -> Tensor:
        """Return an angle for each wave: zero, unless no one shift suits them all."""
        origins, gradient = np.array([origin]), np.zeros(len(self.frequencies), complex)
        phasors, rests = (
            self.phasors * self._turned(origins),
            self.rest - self._trends(origins[:, None] + self.rows)[0],
        )
        waves = np.stack([phasors.imag, phasors.real], 2).reshape(len(phasors), 2 * len(gradient))
        for whiten, rest, fitted in zip(self.filters, rests.T, self.amplitudes.T, strict=True):
            design, ridges = whiten(waves), np.diag(np.repeat(2 / (abs(fitted) ** 2 + 1e-12), 2))
            found = np.linalg.solve(design.T @ design + ridges, design.T @ whiten(rest))
            gradient += found.reshape(-1, 2) @ [1, 1j] * fitted.conj()
        turns = np.angle(gradient)
        cost, turned = self._costs(origins.repeat(2), np.stack([0 * turns, turns]))
        return torch.from_numpy(turns * (turned < cost - max(3 * len(turns), cost / 20)))

    def _turned(self, origins: np.ndarray, turns: np.ndarray | float = 0.0) -> np.ndarray:
        return np.exp(1j * (2 * np.pi * np.outer(origins, self.frequencies) + turns))

    def _trends(self, positions: np.ndarray) -> np.ndarray:
        """Return the baseline (..., d) without its waves."""
        if not (degree := self.terms.degree):
            return np.zeros((len(positions), *[1] * (positions.ndim - 1), self.weights.shape[1]))
        terms = replace(self.terms, frequencies=[]).of_time(torch.from_numpy(positions.ravel()))
        return (terms.numpy() @ self.weights[:degree]).reshape(*positions.shape, -1)

    def _costs(self, origins: np.ndarray, turns: np.ndarray | float = 0.0) -> np.ndarray:
        turned, costs = self._turned(origins, turns), np.zeros(len(origins))
        for run in chunks(len(origins), self.rest.size, torch.device("cpu")):
            rests = (self.rest - self._trends(origins[run, None] + self.rows)).T
            for whiten, rest, fitted in zip(self.filters, rests, self.amplitudes.T, strict=True):
                costs[run] += (
                    whiten(rest - (self.phasors @ (turned[run] * fitted).T).imag) ** 2
                ).sum(0) / 2
        return costs

    def _rough_scores(self, shifts: np.ndarray) -> np.ndarray:
        """Match each wave's phase, and the trend's level, as if they did not interfere."""
        scores, gradient = np.zeros(len(shifts)), np.zeros(len(self.frequencies), complex)
        levels = self._trends(shifts + self.rows.mean()).T
        for whiten, rest, fitted, own in zip(
            self.filters, self.rest.T, self.amplitudes.T, levels, strict=True
        ):
            seen = whiten(rest)
            if self.terms.degree:
                one = whiten(np.ones(len(rest)))
                level = one @ seen / max(one @ one, 1e-12)
                scores, seen = scores - one @ one * (own - level) ** 2 / 2, seen - level * one
            gradient += -1j * (seen @ whiten(self.phasors)) * fitted
        # A shift is a coarse one and a fine one, so that few phasors are needed.
        stride = math.isqrt(len(shifts)) + 1
        waves = (self._turned(shifts[::stride]) * gradient) @ self._turned(np.arange(stride)).T
        return scores + waves.real.ravel()[: len(shifts)]


def state_guess(series: Series, size: int) -> np.ndarray:
    """Return what each step's values alone say of the state, (T, d), with NaN where nothing."""
    values, seen = series.values.cpu().double(), series.observed.cpu()
    if series.H is not None:
        H = series.H.cpu().double() * seen.unsqueeze(-1)
        values, seen = (torch.linalg.pinv(H) @ values.unsqueeze(-1))[..., 0], H.abs().sum(1) > 0
    if values.shape[1] != size:
        return np.full((len(values), size), np.nan)
    return values.where(seen, torch.nan).numpy()
