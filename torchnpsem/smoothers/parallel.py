"""Linear recursions in log T rounds of batched operations instead of T steps.

Following Sarkka and Garcia-Fernandez (2021), a step is the distribution of its state given the
previous state and its observation, N(A x + b, C), together with what that observation says about
the previous state, in information form (eta, J). Two such steps compose into one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import torch
from torch import Tensor

from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.kernels import compiled
from torchnpsem.runtime import cholesky, precise
from torchnpsem.ssm.noise import Whitening, whiten, whitened_equation
from torchnpsem.ssm.transition import LinearModel

Parts = tuple[Tensor, ...]


def scan(
    steps: Parts,
    compose: Callable[[Parts, Parts], Parts],
    advance: Callable[[Parts, Parts], Parts],
    outputs: int,
) -> Parts:
    """Return the state after each step of a recursion whose first step ignores its input.

    `compose(earlier, later)` merges two steps into one and `advance(state, step)` applies one.
    The first `outputs` parts of a step are the state that it gives when it ignores its input.
    """
    count = len(steps[0])
    if count == 1:
        return steps[:outputs]
    pairs = compose(_each(steps, slice(0, count - 1, 2)), _each(steps, slice(1, None, 2)))
    odd = scan(pairs, compose, advance, outputs)
    even = advance(_each(odd, slice((count - 1) // 2)), _each(steps, slice(2, None, 2)))
    states = tuple(torch.empty_like(part) for part in steps[:outputs])
    for state, first, odd_part, even_part in zip(states, steps, odd, even, strict=False):
        state[0], state[1::2], state[2::2] = first[0], odd_part, even_part
    return states


def backward_affine(gains: Tensor, offsets: Tensor, spreads: Tensor | None = None) -> Parts:
    """Solve x_t = offset_t + G_t x_{t+1}, and P_t = spread_t + G_t P_{t+1} G_t', from the end."""

    def advance(state: Parts, step: Parts) -> Parts:
        gain = step[-1]
        mean = torch.baddbmm(step[0], gain, state[0])
        if spreads is None:
            return (mean,)
        return mean, torch.baddbmm(step[1], gain @ state[1], gain.mT)

    def compose(earlier: Parts, later: Parts) -> Parts:
        return *advance(earlier, later), later[-1] @ earlier[-1]

    steps = tuple(part.flip(0) for part in (offsets, spreads, gains) if part is not None)
    return tuple(part.flip(0) for part in scan(steps, compose, advance, len(steps) - 1))


def _each(parts: Parts, steps: slice) -> Parts:
    return tuple(part[steps] for part in parts)


@dataclass(frozen=True)
class LinearFiltered:
    means: Tensor  # (T, d, 1)
    covariances: Tensor  # (T, d, d)
    predicted_means: Tensor
    predicted_covariances: Tensor
    transitions: Tensor  # (T, d, d), zero where a sequence starts
    whitening: Whitening
    log_likelihood: Tensor


@dataclass(frozen=True)
class Smoothed:
    means: Tensor  # (T, d)
    covariances: Tensor  # (T, d, d)
    gains: Tensor  # (T, d, d): the regression of x_t on x_{t+1}
    filtered: LinearFiltered

    @property
    def lag_one_covariances(self) -> Tensor:
        """Return Cov(x_t, x_{t+1}), (T - 1, d, d)."""
        return self.gains[:-1] @ self.covariances[1:]

    def sample(self, noise: Tensor) -> Tensor:
        """Turn standard normal noise (T, d, S) into paths (S, T, d) of the smoothing law."""
        left = self.covariances - self.gains @ self.covariances.roll(-1, 0) @ self.gains.mT
        left.diagonal(0, -2, -1).add_(1e-12)
        root = cholesky(_symmetric(left)).nan_to_num(0.0)
        return self.means + backward_affine(self.gains, root @ noise)[0].permute(2, 0, 1)


def kalman_filter(model: LinearModel, series: Series) -> LinearFiltered:
    size = len(model.Q)
    identity = torch.eye(size, dtype=model.Q.dtype, device=model.Q.device)
    continues = precise(~series.starts)[:, None, None]
    transitions = model.coefficients[:, :size] * continues
    forcing = precise(series.covariates) @ model.coefficients[:, size:-1].T
    forcing = (forcing + model.coefficients[:, -1]).unsqueeze(-1) * continues
    noise = model.Q * continues + PRIOR_VARIANCE * identity * (1 - continues)
    whitening = whiten(series, model.R, model.diagonal_R)
    values, operator = whitened_equation(series, whitening)

    if kernel := _kernel_for(noise):
        predicted, spreads = forcing.contiguous(), noise.contiguous()
        means, covariances = torch.zeros_like(predicted), torch.zeros_like(spreads)
        given = (
            transitions,
            values[..., 0],
            operator,
            predicted[..., 0],
            spreads,
            means[..., 0],
            covariances,
        )
        total = kernel.forward(*(part.contiguous().numpy() for part in given))
        total = whitening.log_normalizer.sum() + total
        return LinearFiltered(means, covariances, predicted, spreads, transitions, whitening, total)

    weighted = _solve(_plus_identity(operator @ noise @ operator.mT), operator).mT  # H' S^-1
    information, evidence = weighted @ operator, weighted @ (values - operator @ forcing)
    kept = identity - noise @ information
    steps = (
        forcing + noise @ evidence,
        _symmetric(kept @ noise),
        kept @ transitions,
        transitions.mT @ evidence,
        transitions.mT @ information @ transitions,
    )
    means, covariances = scan(steps, _compose, _advance, outputs=2)
    covariances = _symmetric(covariances)

    predicted_means = transitions @ means.roll(1, 0) + forcing
    predicted_covariances = transitions @ covariances.roll(1, 0) @ transitions.mT + noise
    innovations = values - operator @ predicted_means
    root = cholesky(_plus_identity(operator @ predicted_covariances @ operator.mT))
    log_likelihood = (
        whitening.log_normalizer.sum()
        - root.diagonal(0, -2, -1).log().sum()
        - 0.5 * torch.linalg.solve_triangular(root, innovations, upper=False).square().sum()
    )
    return LinearFiltered(
        means,
        covariances,
        predicted_means,
        predicted_covariances,
        transitions,
        whitening,
        log_likelihood,
    )


def kalman_smoother(model: LinearModel, series: Series) -> Smoothed:
    filtered = kalman_filter(model, series)
    # Rolling brings step 0 to the end. It starts a sequence, so the last gain is duly zero.
    cross = filtered.transitions.roll(-1, 0) @ filtered.covariances
    gains = _solve(filtered.predicted_covariances.roll(-1, 0), cross).mT
    means = (filtered.means - gains @ filtered.predicted_means.roll(-1, 0)).contiguous()
    covariances = (filtered.covariances - gains @ cross).contiguous()
    if kernel := _kernel_for(covariances):
        kernel.backward(gains.contiguous().numpy(), means[..., 0].numpy(), covariances.numpy())
    else:
        means, covariances = backward_affine(gains, means, covariances)
    return Smoothed(means.squeeze(-1), _symmetric(covariances), gains, filtered)


# On larger matrices the library's products beat plain loops.
LARGEST_LOOPED_STATE = 24


def _kernel_for(matrices: Tensor) -> ModuleType | None:
    wanted = not matrices.requires_grad and matrices.shape[-1] <= LARGEST_LOOPED_STATE
    return compiled("step_kernel", matrices.device) if wanted else None


def _advance(state: Parts, step: Parts) -> Parts:
    return _pass_through(state, step, _coupling(state[1], step[4]))[:2]


def _compose(earlier: Parts, later: Parts) -> Parts:
    b, C, A, eta, J = earlier
    later_eta, later_J = later[3:]
    coupling = _coupling(C, later_J)
    mean, covariance, forward = _pass_through(earlier, later, coupling)
    backward = (coupling @ A).mT
    return (
        mean,
        covariance,
        forward @ A,
        torch.baddbmm(eta, backward, torch.baddbmm(later_eta, later_J, b, alpha=-1)),
        torch.baddbmm(J, backward @ later_J, A),
    )


def _pass_through(state: Parts, step: Parts, coupling: Tensor) -> Parts:
    mean, covariance = state[:2]
    b, C, A, eta, _ = step
    forward = torch.bmm(A, coupling)
    return (
        torch.baddbmm(b, forward, torch.baddbmm(mean, covariance, eta)),
        torch.baddbmm(C, torch.bmm(forward, covariance), A.mT),
        forward,
    )


def _coupling(covariance: Tensor, information: Tensor) -> Tensor:
    matrix = _plus_identity(torch.bmm(covariance, information))
    return matrix.reciprocal() if matrix.shape[-1] == 1 else torch.linalg.inv_ex(matrix).inverse


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    return right / matrix if matrix.shape[-1] == 1 else torch.linalg.solve_ex(matrix, right).result


def _plus_identity(product: Tensor) -> Tensor:
    product.diagonal(0, -2, -1).add_(1)
    return product


def _symmetric(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT) / 2
