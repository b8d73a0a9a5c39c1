"""Drawing other parameters that the data allow, for bands that include the fit.

Linear weights come from their regression's posterior. Q and R come from the curvature of the
likelihood, cut off at zero, with the weights that go with each split of the noise. On a short
series the most likely R is often zero; the draws then reach as far as the data allow.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.core.runtime import host, precise
from torchnpsem.core.sampling import balanced_normal, host_generator
from torchnpsem.data.observer import jacobians
from torchnpsem.data.series import Series
from torchnpsem.dynamics.tuning import NETWORK_FOLDS
from torchnpsem.fitting.curvature import Curvature, Tangent
from torchnpsem.fitting.parts.lags import PathMoments
from torchnpsem.fitting.problem import Chain, Problem, Stream, trusted_steps
from torchnpsem.fitting.tuning import DRAWS, LEAST_Q_SHARE, TANGENT_ROWS, WHITTLE_FREQUENCIES
from torchnpsem.inference.tuning import EXPENSIVE_SCORED_STEPS, SCORED_STEPS
from torchnpsem.results.history import History
from torchnpsem.ssm.history import histories, spectral_radius
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.uncertainty import Uncertainty


def with_uncertainty(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    forms, dynamics, layout = parameters.forms, parameters.dynamics, parameters.layout
    learned = dynamics.learns and dynamics.history != "own"
    known = not learned and all(form.kind == "fixed" for form in forms)
    known = known or parameters.decoder is not None
    if known or parameters.locality is not None or not problem.config.fit_uncertainty:
        return parameters
    generator, like = problem.generator(Stream.FINISH, 2), parameters.Q
    series, path = replace(problem.series, weights=chain.weights), chain.reference_path
    if parameters.shares:
        return replace(parameters, uncertainty=_of_each_column(parameters, series))
    tangent = _tangent(parameters, series, path)
    ridges, errors, moments = _regression_errors(parameters, series, path, generator)
    coupled = learned and problem.config.H is None
    curvature = Curvature(tangent, forms, ridges if coupled else None, problem.config.H is None)
    rng, size = host_generator(generator), len(like)
    factors, moves = curvature.draw(rng, 2, DRAWS // 2)
    moves = _within_noise(moves, moments, host(like.diagonal() + parameters.R.diagonal().max()))
    # Those moves suit the tangent. They would tear a nonlinear map from the paths that it fits.
    errors[:, :, : moves.shape[2]] += (1 - parameters.strength) * moves
    lags = host(parameters.linear.coefficients[:, :size] if layout is None else layout.lags)
    drawn = Uncertainty().to(like)
    roots = torch.from_numpy(np.sqrt(factors)).to(like).split([size, len(parameters.R)], 1)
    drawn.Q, drawn.R = (
        matrix * root.unsqueeze(1) * root.unsqueeze(2)
        for matrix, root in zip((parameters.Q, parameters.R), roots, strict=True)
    )
    if (
        layout is not None
        and layout.own_network
        and forms.Q.kind != "fixed"
        and forms.Q.held is None
    ):
        kept = _share_beside_members(parameters, series, path).sqrt()
        drawn.Q = drawn.Q * kept.outer(kept)
    if learned:
        drawn.weights = torch.from_numpy(np.array([_kept_stable(lags, e) for e in errors])).to(like)
    if learned and layout is not None:
        # Those errors were drawn under the linear model's Q, which a correction may have cut.
        shrink = (like.diagonal() / layout.Q.diagonal()).clamp_max(1).sqrt()
        drawn.baseline = layout.baseline_errors * shrink
    many = np.quantile(curvature.draw(rng, 1, 2000)[0], np.arange(1, 200) / 200, axis=0)
    variances = torch.cat([parameters.Q.diagonal(), parameters.R.diagonal()])
    drawn.quantiles = torch.from_numpy(many).to(like) * variances
    return replace(parameters, uncertainty=drawn)


def _of_each_column(parameters: Parameters, series: Series) -> Uncertainty:
    """Give intervals by each column's own spectrum. Its weights' doubt is in Q already."""
    assert parameters.layout is not None
    lags, drawn = precise(parameters.layout.lags), Uncertainty().to(parameters.Q)
    variances = precise(torch.stack([parameters.Q.diagonal(), parameters.R.diagonal()]))
    response = torch.fft.fft(pad(-lags.flip(1), (1, 0), value=1.0), 2 * WHITTLE_FREQUENCIES) + 1e-9
    share = 1 / (1 + (variances[1] / variances[0]).unsqueeze(1) * response.abs().square())
    # The slopes of the log spectrum in Q, in R and in the newest lag, which can stand in for R.
    delay = torch.fft.fft(lags.new_tensor([0.0, 1.0]), 2 * WHITTLE_FREQUENCIES)
    slopes = torch.stack([share, 1 - share, 2 * share * (delay / response).real], 1)
    counts = precise(series.observed.sum(0))[:, None, None]
    information = counts / 2 * slopes @ slopes.mT / slopes.shape[2] + 1e-6 * torch.eye(3).to(lags)
    spreads = torch.linalg.inv(information).diagonal(0, 1, 2)[:, :2].T.sqrt() * variances
    spreads = spreads.minimum(variances.sum(0))
    if parameters.forms.R.kind == "fixed":
        spreads[1] = 0
    elif parameters.forms.R.held is not None:
        spreads[1] *= parameters.forms.R.held.isnan().to(spreads)
    normals = torch.special.ndtri(torch.arange(1, 200).to(lags) / 200)
    quantiles = (variances.flatten() + normals.outer(spreads.flatten())).clamp_min(0)
    drawn.Q, drawn.R, drawn.quantiles = (
        parameters.Q[None],
        parameters.R[None],
        quantiles.to(drawn.Q),
    )
    return drawn


def _share_beside_members(parameters: Parameters, series: Series, path: Tensor) -> Tensor:
    """Return the share (d,) of Q that is not the networks' own error.

    Q is the error of single networks on their left-out folds. Their mean does better, and the
    draws bring their differences in again, so those would otherwise count twice too often.
    """
    head = series.stretch(slice(SCORED_STEPS))
    (alone, scales), (together, _) = (
        parameters.bind(head, 1, leave_out).along(path[None, : len(head)], head.starts)
        for leave_out in (True, False)
    )
    assert scales is not None
    misses = ((alone - together) / scales)[0, trusted_steps(head, parameters.order)]
    apart = misses.square().mean(0).nan_to_num(0.0) * (NETWORK_FOLDS / (NETWORK_FOLDS - 1)) ** 2
    return (1 - (2 - 1 / NETWORK_FOLDS) * apart / parameters.Q.diagonal()).clamp(LEAST_Q_SHARE, 1)


def _tangent(parameters: Parameters, series: Series, path: Tensor) -> Tangent:
    space, seen = parameters.bind(series, 1), series.observed
    times = (~series.unpaired).nonzero()[:, 0]
    most = EXPENSIVE_SCORED_STEPS if space.expensive else TANGENT_ROWS // max(len(space.Q) // 4, 1)
    times = times[:: 1 + len(times) // most]
    rows = histories(path, space.order)[times]
    slopes = space.slopes(rows, times)
    slopes, (_, scales) = slopes.nan_to_num(0.0, 0.0, 0.0), space.moments(rows.unsqueeze(1), times)
    # Where Q varies, the quiet steps say most about R.
    usual = torch.ones_like(path[0]) if scales is None else scales.log().mean((0, 1)).exp()
    H = series.H if space.H_function is None else jacobians(space.H_function, path[times], 0.1)
    pairs = (seen[1:] & seen[:-1]).sum(0).maximum(seen.sum(0) // 4)
    return Tangent(
        host(slopes.mean(0)),
        host(slopes.var(0, correction=0)),
        host(space.Q * usual.outer(usual)),
        host(space.R),
        np.eye(len(space.R)) if H is None else host(H.mean(0)),
        max(float(pairs.float().mean()), 2.0),
    )


def _regression_errors(
    parameters: Parameters, series: Series, path: Tensor, generator: torch.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights' prior precisions (d, W), draws (K, d, W) of their errors, and the mean
    products (W, W) of their inputs."""
    layout, variances = parameters.layout, host(parameters.Q.diagonal())
    if layout is None:
        inputs = pad(torch.cat([path.roll(1, 0), series.covariates], 1), (0, 1), value=1.0)
        inputs = precise(inputs[~series.starts & series.observed.any(1)])
        gram = host(inputs.T @ inputs)
        ridges = np.ones((len(variances), len(gram))) * variances[:, None]
    else:
        gram, ridges = PathMoments.of(layout, series, path[None]).gram, host(layout.ridges)
    errors = balanced_normal((DRAWS, *ridges.shape), generator)
    for column, variance in enumerate(variances):
        sizes, axes = np.linalg.eigh(gram + np.diag(ridges[column]))
        errors[:, column] = errors[:, column] * np.sqrt(variance / sizes.clip(1e-8)) @ axes.T
    prior = variances if layout is None else host(layout.Q.diagonal())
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
