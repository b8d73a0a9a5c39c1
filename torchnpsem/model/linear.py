"""The linear Gaussian model of highest likelihood, which every fit starts from.

A few EM steps get near it. EM then crawls, so L-BFGS takes over, with the exact gradient that the
smoother gives for free (Fisher's identity).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.dynamics.evidence import Regression, least_squares
from torchnpsem.runtime import eye, precise, repeats
from torchnpsem.smoothers.banded import GaussianPath
from torchnpsem.smoothers.linear import linear_posterior
from torchnpsem.ssm.noise import CovarianceForm, Forms, noise_score, whiten
from torchnpsem.ssm.transition import LinearModel


@dataclass(frozen=True)
class Expectations:
    """The E-step: moments of the regressors u = (x_{t-1}, z_t, 1) and of x_t, summed over pairs."""

    law: GaussianPath
    sums: Regression  # of x on u
    outer: Tensor  # E x x'
    R_score: Tensor  # twice the gradient of the log-likelihood in R


# EM gains most in its first steps, and leaves L-BFGS well-scaled coordinates.
EM_STEPS = 3


def spread_stretches(observed: np.ndarray, most: int, count: int) -> list[slice]:
    """Cut about `most` steps in `count` stretches, spread over those that are observed (T, p)."""
    steps, length = len(observed), most // count
    if steps <= most:
        return [slice(0, steps)]
    seen = np.flatnonzero(observed.any(1))
    # Uneven spacing, so that no cycle is always met at the same phase.
    places = (np.arange(count) + 0.7 * (np.arange(count) ** 2 * 0.618 % 1)) / count
    # A column that is seldom observed must not be lost.
    chosen = [*seen[(places * len(seen)).astype(int)], *observed.argmax(0)]
    spans: list[slice] = []
    for first in sorted(map(int, chosen)):
        start = spans.pop().start if spans and first <= spans[-1].stop else first
        spans.append(slice(start, min(first + length, steps)))
    return spans


# So few parameters need no more steps x d. They come in stretches, to sample the whole series.
MOST_VALUES, STRETCHES = 60_000, 10


def shortened(series: Series, size: int, order: int = 1) -> Series:
    most = max(MOST_VALUES // max(size, 3), 200 * STRETCHES)
    return series.stretches(spread_stretches(series.observed.cpu().numpy(), most, STRETCHES), order)


def fit_linear(series: Series, forms: Forms, size: int, em_steps: int | None = None) -> LinearModel:
    """Maximise the likelihood, or with `em_steps` take just that many plain EM steps."""
    # On so few steps a GPU would spend its time on launches: hundreds for each evaluation.
    like, series = precise(series.values[:0]), shortened(series, size).map(Tensor.cpu).in_float64()
    model = _first_guess(series, forms, size)
    model = improved(model, series, forms, EM_STEPS if em_steps is None else em_steps)
    return (_polish(model, series, forms) if em_steps is None else model).to(like)


def improved(
    model: LinearModel, series: Series, forms: Forms, steps: int = EM_STEPS
) -> LinearModel:
    for _ in range(steps):
        model = _maximise(model, expectations(model, series), series, forms)
    return model


def expectations(model: LinearModel, series: Series) -> Expectations:
    smoothed, size = linear_posterior(model, series), len(model.Q)
    means, (covariances, lagged) = smoothed.mean, smoothed.covariances
    paired = precise(~series.starts[1:]).unsqueeze(1)
    regressors = torch.cat([means[:-1], series.covariates[1:], paired], 1) * paired

    def total(matrices: Tensor) -> Tensor:
        return (paired.T @ matrices.flatten(1)).view(size, size)

    gram, cross = regressors.T @ regressors, means[1:].T @ regressors
    gram[:size, :size] += total(covariances[:-1])
    cross[:, :size] += total(lagged)
    outer = means[1:].T @ (means[1:] * paired) + total(covariances[1:])
    seen = smoothed.equations[-1]
    residuals = seen.misses(means).unsqueeze(2)
    scatter = residuals * residuals.mT + seen.rows @ covariances @ seen.rows.mT
    R_score = noise_score(whiten(series, model.R, model.diagonal_R).matrix, scatter)
    return Expectations(smoothed, Regression(gram, cross, count=paired.sum()), outer, R_score)


def _first_guess(series: Series, forms: Forms, size: int) -> LinearModel:
    """Regress on a lightly smoothed series, and split what is left between Q and R."""
    identity = torch.eye(size, dtype=torch.float64)
    coefficients = torch.nn.functional.pad(0.9 * identity, (0, series.covariates.shape[1] + 1))
    R = 0.02 * eye(identity, series.values.shape[1])
    path = linear_posterior(
        LinearModel(coefficients, 0.2 * identity, R, forms.R.diagonal), series
    ).mean
    if series.H is not None:
        # Directions that H never sees start as delayed copies of what it does see.
        strengths, directions = torch.linalg.eigh((series.H.mT @ series.H).mean(0))
        hidden = int((strengths < 1e-9 * strengths[-1]).sum())
        seen = path @ directions[:, hidden:]
        for position in range(hidden):
            delay, column = divmod(position, seen.shape[1])
            path = path + seen[:, column].roll(delay + 1).outer(directions[:, position])
    paired = ~series.starts[1:]
    inputs, successors = torch.cat([path[:-1], series.covariates[1:]], 1)[paired], path[1:][paired]
    coefficients = least_squares(inputs, successors)
    residuals = successors - inputs @ coefficients[:, :-1].T - coefficients[:, -1]
    variances = residuals.square().mean(0).clamp_min(1e-6)
    if series.H is None:
        observed_variances = variances
    else:
        variances = variances.clamp_min(0.1 * variances.max())
        observed_variances = (series.H.square() @ variances).mean(0)
    Q, R = forms.Q.estimate(variances.diag() / 2), forms.R.estimate(observed_variances.diag() / 2)
    return LinearModel(coefficients, Q, R, forms.R.diagonal)


def _maximise(model: LinearModel, found: Expectations, series: Series, forms: Forms) -> LinearModel:
    coefficients = found.sums.weights(1e-9 * found.sums.count)
    Q = forms.Q.estimate(found.sums.scatter(coefficients, found.outer) / found.sums.count)
    counts = precise(series.observed.sum(0)).clamp_min(1)
    rows = counts if forms.R.diagonal else series.observed.any(1).sum()
    R = forms.R.estimate(model.R + model.R @ found.R_score @ model.R / rows, counts)
    return replace(model, coefficients=coefficients, Q=Q, R=R)


# The share of its starting value that a variance keeps, so that the scores stay accurate.
KEPT_SHARE = 1e-6


class _Coordinates:
    """Coordinates around a model in which the complete-data information is about the identity."""

    def __init__(self, model: LinearModel, found: Expectations, forms: Forms, rows: float) -> None:
        self.model, self.forms = model, forms
        self.roots = [torch.linalg.cholesky(matrix) for matrix in (model.Q, model.R)]
        self.whitener = found.sums.root(1e-9 * found.sums.count).inverse()
        self.units = [(2 * count) ** -0.5 for count in (float(found.sums.count), rows)]
        self.sizes = [model.coefficients.numel()] + [
            {"fixed": 0, "isotropic": 1, "diagonal": len(root), "full": root.numel()}[form.kind]
            for form, root in zip(forms, self.roots, strict=True)
        ]

    def model_at(self, point: Tensor) -> LinearModel:
        change, *noises = point.split(self.sizes)
        change = self.roots[0] @ change.view_as(self.model.coefficients) @ self.whitener
        Q, R = map(self._covariance, noises, self.roots, self.units, self.forms)
        return replace(self.model, coefficients=self.model.coefficients + change, Q=Q, R=R)

    @staticmethod
    def _covariance(values: Tensor, root: Tensor, unit: float, form: CovarianceForm) -> Tensor:
        # Square roots rather than logarithms: a variance of zero is then an ordinary point.
        identity = eye(root)
        if form.kind == "fixed":
            return root @ root.T
        values = values if form.held is None else values * form.held.isnan().to(values.device)
        change = values.view_as(root).tril() if form.kind == "full" else values * identity
        factor = identity + unit * change
        return root @ (factor @ factor.T + KEPT_SHARE * identity) @ root.T


# A bound for flat likelihoods; ordinary fits stop far sooner.
MOST_EVALUATIONS = 150
# A gain per value this small sums to a hundredth of a unit over the most values that are fitted.
LIKELIHOOD_TOLERANCE = 2e-7


def _polish(model: LinearModel, series: Series, forms: Forms) -> LinearModel:
    found = expectations(model, series)
    values = int(series.observed.sum())
    coordinates = _Coordinates(model, found, forms, values / len(model.R))
    # The optimiser's test is relative, so the objective is shifted to start at the count of values.
    offset = float(found.law.log_likelihood()) + values

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            point = torch.tensor(flat, requires_grad=True)
            moved = coordinates.model_at(point)
        parts = (moved.coefficients, moved.Q, moved.R)
        coefficients, Q, R = (part.detach() for part in parts)
        found = expectations(LinearModel(coefficients, Q, R, model.diagonal_R), series)
        precision, sums = torch.linalg.inv_ex(Q).inverse, found.sums
        scores = (
            precision @ (sums.cross - coefficients @ sums.gram),
            precision @ (sums.scatter(coefficients, found.outer) - sums.count * Q) @ precision / 2,
            found.R_score / 2,
        )
        with torch.enable_grad():
            tangent = torch.stack([(a * b).sum() for a, b in zip(parts, scores, strict=True)]).sum()
        gradient = torch.autograd.grad(tangent, point)[0].numpy()
        loss = offset - float(found.law.log_likelihood())
        if not (math.isfinite(loss) and np.isfinite(gradient).all()):
            return 1e3 * values, np.zeros_like(flat)
        return loss, -gradient

    most = repeats(MOST_EVALUATIONS)
    options = {"maxfun": most, "ftol": LIKELIHOOD_TOLERANCE, "gtol": 1e-3, "maxcor": 30}
    start = np.zeros(sum(coordinates.sizes))
    best = minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x
    model = coordinates.model_at(torch.tensor(best))
    return replace(model, Q=forms.Q.estimate(model.Q), R=forms.R.estimate(model.R))
