"""Drawing other parameters that the data allow, for bands that include the fit.

Linear weights come from their regression's posterior. Q and R come from the curvature of the
likelihood, cut off at zero, with the weights that go with each split of the noise. On a short
series the most likely R is often zero; the draws then reach as far as the data allow.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.dynamics.neural import PackedPerceptrons
from torchnpsem.modules import Stored
from torchnpsem.runtime import eye, host, precise
from torchnpsem.sampling import balanced_normal, host_generator
from torchnpsem.smoothers.chain import EXPENSIVE_SCORED_STEPS
from torchnpsem.ssm.dynamics import histories, spectral_radius
from torchnpsem.ssm.noise import CovarianceForm, Forms

if TYPE_CHECKING:
    from torchnpsem.model.model import Model


class Uncertainty(Stored):
    """K draws, standardised. Each sweep of a smoothing, and each part of a forecast, takes one."""

    Q: Tensor  # (K, d, d)
    R: Tensor  # (K, p, p)
    weights: Tensor  # (K, d, W): added to the linear weights; empty where those are not estimated
    baseline: Tensor  # (K, F, d): added to the baseline; empty where there is none
    quantiles: Tensor  # (n, d + p): of the diagonals of Q and R, at (1 ... n) / (n + 1)

    def __init__(self) -> None:
        super().__init__("Q", "R", "weights", "baseline", "quantiles")

    def __len__(self) -> int:
        return len(self.Q)

    def bounds(self, level: float) -> Tensor:
        """Return the ends (2, d + p) of the variances' intervals."""
        place = max(round((1 - level) / 2 * (len(self.quantiles) + 1) - 1, 9), 0.0)
        rank, share, table = int(place), place % 1, self.quantiles
        return table[[rank, -1 - rank]].lerp(table[[rank + 1, -2 - rank]], share)


CERTAIN = Uncertainty()


@dataclass(frozen=True)
class Linearised:
    """A fitted model, made linear along a path."""

    lags: np.ndarray  # (d, order d): the mean slopes of m
    bends: np.ndarray  # their variances
    Q: np.ndarray
    R: np.ndarray
    H: np.ndarray  # (p, d)
    direct: bool  # whether that is the identity, so that each Q has an R to trade with
    steps: float  # that are observed


# A hidden state's variances may not be identified at all. They then vary by this share at most.
WIDEST_HIDDEN_SPREAD = 0.3


class Curvature:
    """The Gaussian law of the free variances, with each column's own lags summed out.

    `ridges` (d, W) are the prior precisions of the lags, or None to hold those fixed.
    """

    def __init__(self, tangent: Linearised, forms: Forms, ridges: np.ndarray | None) -> None:
        direct = tangent.direct
        self.size, self.order = len(tangent.Q), tangent.lags.shape[1] // len(tangent.Q)
        self.variances = np.r_[tangent.Q.diagonal(), tangent.R.diagonal()]
        bases = [_free_variances(form) for form in forms]
        self.basis, self.counts = block_diag(*bases), [basis.shape[1] for basis in bases]
        self.levels = self.variances @ self.basis / (self.basis**2).sum(0)
        self.paired = (
            direct and self.counts[0] == self.counts[1] and all(form.held is None for form in forms)
        )
        information, surprise = _information(tangent, ridges is not None)
        count = len(self.variances)
        noise, mixed = information[:count, :count], information[count:, :count]
        self.coupling = np.zeros((self.size * self.order, count))
        if ridges is not None:
            by_column = ridges[:, : tangent.lags.shape[1]].reshape(self.size, self.order, self.size)
            own = by_column.diagonal(0, 0, 2).T.ravel()
            lags = information[count:, count:] + np.diag(own + 1)
            self.coupling = -np.linalg.lstsq(lags, mixed, rcond=1e-13)[0]
            noise = noise + mixed.T @ self.coupling
        widest = WIDEST_HIDDEN_SPREAD * self.variances
        if direct:
            # Noise comes back through m's slope, and no linear weight mimics a slope that varies.
            echoes = (tangent.bends / surprise[:, None]).sum(0).reshape(-1, self.size).sum(0)
            noise = noise + np.diag(np.r_[0 * echoes, tangent.steps * echoes / surprise])
            widest = np.r_[surprise, surprise]
        precision = self.basis.T @ (noise + np.diag(widest**-2.0)) @ self.basis
        scale = np.sqrt(abs(precision.diagonal()))
        self.covariance = np.linalg.pinv(precision / np.outer(scale, scale), 1e-10, hermitian=True)
        self.covariance /= np.outer(scale, scale)

    def draw(self, rng: np.random.Generator, runs: int, each: int) -> tuple[np.ndarray, np.ndarray]:
        """Return factors (K, d + p) on the variances, and moves (K, d, order d) of the lags.

        The K draws come in `runs` of `each`, and every run spans the whole law evenly.
        """
        (count, _), free = self.counts, len(self.levels)
        ranks = rng.random((runs, each, free)).argsort(1)
        shares = (ranks + (np.arange(runs)[:, None, None] + 0.5) / runs) / each
        shares = shares.reshape(runs * each, free)
        spreads = np.sqrt(abs(self.covariance.diagonal()))
        lowest, highest = -self.levels, np.full(free, np.inf)
        slopes = np.zeros(count)
        if self.paired:
            slopes = self.covariance.diagonal(count) / spreads[count:] ** 2
            highest[count:] = self.levels[:count] / np.maximum(-slopes, 1e-12)
            spreads[:count] = np.sqrt(
                (spreads[:count] ** 2 - (slopes * spreads[count:]) ** 2).clip(0)
            )
        changes = np.zeros((runs * each, free))
        changes[:, count:] = _truncated(shares, spreads, lowest, highest)[:, count:]
        along = slopes * changes[:, count:] if self.paired else changes[:, :count]
        room = np.minimum(lowest[:count] - along, 0)
        changes[:, :count] = along + _truncated(shares[:, :count], spreads[:count], room, np.inf)
        changes = changes @ self.basis.T
        moves = np.zeros((len(changes), self.size, self.order, self.size))
        own = (changes @ self.coupling.T).reshape(-1, self.size, self.order)
        for column in range(self.size):
            moves[:, column, :, column] = own[:, column]
        factors = np.nan_to_num(1 + changes / self.variances, nan=1.0).clip(1e-3)
        return factors, np.nan_to_num(moves).reshape(len(changes), self.size, -1)


def _free_variances(form: CovarianceForm) -> np.ndarray:
    """Return the directions (n, free) in which the variances of a form can move."""
    template = form.template.diagonal().cpu().numpy()
    if form.kind == "isotropic":
        return template[:, None]
    if form.held is not None:
        return np.eye(len(template))[:, form.held.isnan().cpu().numpy()]
    return np.eye(len(template), 0 if form.kind == "fixed" else None)


def _truncated(
    shares: np.ndarray, spreads: np.ndarray, lowest: np.ndarray, highest: np.ndarray | float
) -> np.ndarray:
    spreads = spreads + 1e-30
    below, above = ndtr(lowest / spreads), ndtr(highest / spreads)
    return spreads * ndtri(below + shares * (above - below))


# Enough to resolve the peaks of one column's spectrum.
WHITTLE_FREQUENCIES = 256


def _information(tangent: Linearised, with_lags: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the information on Q's variances, R's, and each column's own lags, oldest first.

    Also returns each observed column's variance given all the past and the other columns.
    """
    (width, size), Q, R = tangent.H.shape, tangent.Q, tangent.R
    order = tangent.lags.shape[1] // size
    count = max(WHITTLE_FREQUENCIES // size, 2 * order, 16)
    angles = np.pi * (np.arange(count) + 0.5) / count
    delays = np.exp(-1j * np.outer(angles, np.arange(order, 0, -1)))  # (W, order)
    lags = np.einsum("wk,ikj->wij", delays, tangent.lags.reshape(size, order, size))
    gain = np.linalg.inv(np.eye(size) - lags)
    seen = tangent.H @ gain
    shared = seen @ Q @ gain.conj().swapaxes(1, 2)  # the values' cross-spectrum with the state
    spectrum = shared @ tangent.H.T + R
    spectrum += 1e-13 * spectrum * np.eye(width)
    # Each parameter moves the spectrum by u v* + v u*.
    every = np.broadcast_to(np.eye(width), spectrum.shape)
    u, v = [seen, every], [seen @ Q / Q.diagonal() / 2, every @ R / R.diagonal() / 2]
    if with_lags:
        u.append((seen[..., None] * delays[:, None, None]).reshape(count, width, -1))
        v.append(shared.repeat(order, 2))
    inverse, information = np.linalg.inv(spectrum), np.zeros(())
    for left, right, weight in zip(
        np.concatenate(u, 2), np.concatenate(v, 2), inverse, strict=True
    ):
        across, within = right.conj().T @ weight @ left, left.conj().T @ weight @ left
        information = (
            information + (across * across.T + (right.conj().T @ weight @ right) * within.T).real
        )
    surprise = np.exp(-np.log(abs(inverse.diagonal(0, 1, 2))).mean(0))
    return information * tangent.steps / count, surprise


# Two runs of eight: a costly smoothing takes one, and each has mean zero.
DRAWS = 16


def drawn_uncertainty(
    model: Model, series: Series, path: Tensor, generator: torch.Generator
) -> Uncertainty:
    """Draw Q, R and any linear weights."""
    learned, like = model.dynamics.learns and model.dynamics.history != "own", model.Q
    if not learned and all(form.kind == "fixed" for form in model.forms):
        return CERTAIN
    tangent = _tangent(model, series, path)
    ridges, errors, moments = _regression_errors(model, series, path, generator)
    curvature = Curvature(tangent, model.forms, ridges if learned and tangent.direct else None)
    rng = host_generator(generator)
    factors, moves = curvature.draw(rng, 2, DRAWS // 2)
    moves = _within_noise(moves, moments, host(like.diagonal() + model.R.diagonal().max()))
    # Those moves suit the tangent. They would tear a nonlinear map from the paths that it fits.
    errors[:, :, : moves.shape[2]] += (1 - model.strength) * moves
    lags, drawn = host(model.transition.lags), Uncertainty().to(like)
    roots = torch.from_numpy(np.sqrt(factors)).to(like).split([len(like), len(model.R)], 1)
    drawn.Q, drawn.R = (
        matrix * root.unsqueeze(1) * root.unsqueeze(2)
        for matrix, root in zip((model.Q, model.R), roots, strict=True)
    )
    if learned:
        drawn.weights = torch.from_numpy(np.array([_kept_stable(lags, e) for e in errors])).to(like)
    many = np.quantile(curvature.draw(rng, 1, 2000)[0], np.arange(1, 200) / 200, axis=0)
    variances = torch.cat([model.Q.diagonal(), model.R.diagonal()])
    drawn.quantiles = torch.from_numpy(many).to(like) * variances
    return drawn


def uncertainty_by_column(model: Model, series: Series) -> Uncertainty:
    """Give intervals by each column's own spectrum. Its weights' error is in Q already."""
    lags, drawn = precise(model.transition.lags), Uncertainty().to(model.Q)
    variances = precise(torch.stack([model.Q.diagonal(), model.R.diagonal()]))
    response = torch.fft.fft(pad(-lags.flip(1), (1, 0), value=1.0), 2 * WHITTLE_FREQUENCIES) + 1e-9
    share = 1 / (1 + (variances[1] / variances[0]).unsqueeze(1) * response.abs().square())
    # The slopes of the log spectrum in Q, in R and in the newest lag, which can stand in for R.
    delay = torch.fft.fft(lags.new_tensor([0.0, 1.0]), 2 * WHITTLE_FREQUENCIES)
    slopes = torch.stack([share, 1 - share, 2 * share * (delay / response).real], 1)
    counts = precise(series.observed.sum(0))[:, None, None]
    information = counts / 2 * slopes @ slopes.mT / slopes.shape[2] + 1e-6 * eye(lags, 3)
    spreads = torch.linalg.inv(information).diagonal(0, 1, 2)[:, :2].T.sqrt() * variances
    spreads = spreads.minimum(variances.sum(0))
    if model.forms.R.kind == "fixed":
        spreads[1] = 0
    elif model.forms.R.held is not None:
        spreads[1] *= model.forms.R.held.isnan().to(spreads)
    normals = torch.special.ndtri(torch.arange(1, 200).to(lags) / 200)
    quantiles = (variances.flatten() + normals.outer(spreads.flatten())).clamp_min(0)
    drawn.Q, drawn.R, drawn.quantiles = (
        model.Q[None],
        model.R[None],
        quantiles.to(drawn.Q),
    )
    return drawn


# However much the networks differ, this much of Q is taken for true noise.
LEAST_Q_SHARE = 0.25


def share_beside_members(model: Model, head: Series, path: Tensor, usable: Tensor) -> Tensor:
    """Return the share (d,) of Q that is not the networks' own error.

    Q is the error of single networks on their left-out folds. Their mean does better, and the
    draws bring their differences in again, so those would otherwise count twice too often.
    """
    (alone, scales), (together, _) = (
        model.bind(head, 1, leave_out).along(path[None, : len(head)], head.starts)
        for leave_out in (True, False)
    )
    assert scales is not None
    misses = ((alone - together) / scales)[0, usable]
    count = PackedPerceptrons.size
    apart = misses.square().mean(0).nan_to_num(0.0) * (count / (count - 1)) ** 2
    return (1 - (2 - 1 / count) * apart / model.Q.diagonal()).clamp(LEAST_Q_SHARE, 1)


# Enough rows for the mean and the variance of m's slopes.
TANGENT_ROWS = 1000


def _tangent(model: Model, series: Series, path: Tensor) -> Linearised:
    space, seen = model.bind(series, 1), series.observed
    times = (~series.unpaired).nonzero()[:, 0]
    most = EXPENSIVE_SCORED_STEPS if space.expensive else TANGENT_ROWS // max(len(space.Q) // 4, 1)
    times = times[:: 1 + len(times) // most]
    rows = histories(path, space.order)[times]
    slopes = space.transition.slopes(rows, times)
    slopes, (_, scales) = slopes.nan_to_num(0.0, 0.0, 0.0), space.moments(rows.unsqueeze(1), times)
    # Where Q varies, the quiet steps say most about R.
    usual = torch.ones_like(path[0]) if scales is None else scales.log().mean((0, 1)).exp()
    H = space.sensor.slopes(path[times], series.H, 0.1)
    pairs = (seen[1:] & seen[:-1]).sum(0).maximum(seen.sum(0) // 4)
    return Linearised(
        host(slopes.mean(0)),
        host(slopes.var(0, correction=0)),
        host(space.Q * usual.outer(usual)),
        host(space.R),
        np.eye(len(space.R)) if H is None else host(H.mean(0)),
        H is None,
        max(float(pairs.float().mean()), 2.0),
    )


def _regression_errors(
    model: Model, series: Series, path: Tensor, generator: torch.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights' prior precisions (d, W), draws (K, d, W) of their errors, and the mean
    products (W, W) of their inputs."""
    variances, (gram, ridges, prior) = (
        host(model.Q.diagonal()),
        model.transition.regression(model, series, path),
    )
    errors = balanced_normal((DRAWS, *ridges.shape), generator)
    for column, variance in enumerate(variances):
        sizes, axes = np.linalg.eigh(gram + np.diag(ridges[column]))
        errors[:, column] = errors[:, column] * np.sqrt(variance / sizes.clip(1e-8)) @ axes.T
    return ridges / prior[:, None], errors, gram / max(int(series.observed.any(1).sum()), 1)


def _within_noise(moves: np.ndarray, moments: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """A trend leaves no trace in the spectrum, but rules out a move that misses by over `noise`."""
    own = moments[: moves.shape[2], : moves.shape[2]]
    misses = (moves @ own * moves).sum(2)
    return moves * np.sqrt(noise / np.maximum(misses, noise))[..., None]


def _kept_stable(lags: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Shrink a drawn error until the map explodes no faster than the fitted one."""
    limit = max(spectral_radius(lags), 1.0)
    for share in (1.0, 0.7, 0.4, 0.1):
        if spectral_radius(lags + share * error[:, : lags.shape[1]]) <= limit:
            return share * error
    return 0 * error
