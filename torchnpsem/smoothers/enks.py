"""Ensemble Kalman smoothers: Gaussian updates of an ensemble that the true m moves.

The filter perturbs the observations, and runs in overlapping windows. All windows use the same
noise at the same time, so after its warm-up each member has merged with its counterpart in the
window before. The backward pass (Rauch, Tung and Striebel) is one scan over the whole series.
"""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.errors import InputError, check_count, optional_count
from torchnpsem.runtime import check_size, eye, precise
from torchnpsem.sampling import normal
from torchnpsem.smoothers.base import (
    Smoother,
    Sweep,
    block_length_for,
    in_time_order,
    overlapping_windows,
)
from torchnpsem.smoothers.localised import FIELD_LAG, run_ensemble
from torchnpsem.ssm.dynamics import advanced, ending_at
from torchnpsem.ssm.noise import whiten
from torchnpsem.ssm.statespace import Locality, StateSpace

# An ensemble must span the history, with room to spare for its regressions.
MEMBERS_PER_COMPONENT = 5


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
