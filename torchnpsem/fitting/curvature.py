"""How well the data tell Q from R: Fisher's information, by Whittle's spectral approximation."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from torchnpsem.fitting.tuning import WHITTLE_FREQUENCIES, WIDEST_HIDDEN_DOUBT
from torchnpsem.ssm.covariance import CovarianceForm, Forms


@dataclass(frozen=True)
class Tangent:
    """A fitted model, made linear along a path."""

    lags: np.ndarray  # (d, order d): the mean slopes of m
    bends: np.ndarray  # their variances
    Q: np.ndarray
    R: np.ndarray
    H: np.ndarray  # (p, d)
    steps: float  # that are observed


class Curvature:
    """The Gaussian law of the free variances, with each column's own lags summed out.

    `ridges` (d, W) are the prior precisions of the lags, or None to hold those fixed. `direct` says
    that H is the identity, so that each Q has an R to trade with.
    """

    def __init__(
        self, tangent: Tangent, forms: Forms, ridges: np.ndarray | None, direct: bool
    ) -> None:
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
        widest = WIDEST_HIDDEN_DOUBT * self.variances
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
        shares, spreads = (
            shares.reshape(runs * each, free),
            np.sqrt(abs(self.covariance.diagonal())),
        )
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


def _information(tangent: Tangent, with_lags: bool) -> tuple[np.ndarray, np.ndarray]:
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
