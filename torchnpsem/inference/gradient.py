"""The gradient of the log-likelihood, in one backward pass over all steps at once.

Where a Gaussian filter is as good as any, its backward recursion says what each step's belief is
worth to the later values. Otherwise it is the mean gradient of the joint density over smoothed
paths (Fisher's identity). Either way the loop over time needs no autograd.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchnpsem.data.series import Series
from torchnpsem.inference.smoothing import sweeps_on
from torchnpsem.kernels import guarded
from torchnpsem.kernels.program import NotCompilable
from torchnpsem.kernels.space import Outcomes
from torchnpsem.model.model import Model
from torchnpsem.modules import training_pass
from torchnpsem.runtime import cholesky, precise
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.compiled_filter import CompiledFilter
from torchnpsem.smoothers.filter_step import rows_of
from torchnpsem.smoothers.gaussian_filter import GaussianFilter
from torchnpsem.ssm.law import MOST_KEPT_VALUES
from torchnpsem.ssm.rows import Belief

# Autograd keeps every step of m for all of these.
MOST_GRADIENT_VALUES = 200_000


def smoothed_paths(
    model: Model,
    smoother: Smoother,
    series: Series,
    sweeps: int,
    generator: torch.Generator,
) -> Tensor:
    """Return paths (S, T, d) under the estimates themselves, lead-ins included."""
    burn_in = min(smoother.burn_in, sweeps)
    chain = islice(sweeps_on(model, smoother, series, generator), burn_in, burn_in + sweeps)
    return torch.cat([sweep.paths for sweep, _ in chain])


# What has the log-likelihood's gradient, under a model on a series.
Density = Callable[[Model, Series], Tensor]


def by_paths(paths: Tensor) -> Density:
    return partial(joint_density, paths=paths[:: 1 + paths.numel() // MOST_GRADIENT_VALUES])


# For each step: a Gaussian whose log-likelihood is no further below the particles' is as good.
GAUSSIAN_SHORTFALL = 0.005


def by_filter(model: Model, series: Series, rival: float) -> Density | None:
    """Return None unless a kernel runs the Gaussian filter, and it matches the `rival`."""
    space, runner, width = model.bind(series, 1), GaussianFilter(), model.order * len(model.Q)
    small = len(series) * width**2 <= MOST_KEPT_VALUES and space.tails.is_gaussian
    if not (kernel := small and CompiledFilter.of(runner, space, series, 1)):
        return None
    out, first = (
        Outcomes.room(len(series), kernel.sizes, traced=True),
        (np.zeros((1, width)), np.eye(width)),
    )
    try:
        kernel.run()(first, np.arange(len(series)), 0, out)
        cumulants = guarded(kernel.name, kernel.backend.cumulants)(out)
    except NotCompilable:
        return None
    parts = *cumulants, np.roll(out.histories[:, None], 1, 0), np.roll(out.covariances, 1, 0)
    r, N, means, covariances = (torch.from_numpy(x).to(precise(model.Q)) for x in parts)
    if not (
        out.table[:, 0].sum() > rival - GAUSSIAN_SHORTFALL * len(series) and N.isfinite().all()
    ):
        return None
    slopes = (r.unsqueeze(2) * r.unsqueeze(1) - N) / 2

    def density(model: Model, series: Series) -> Tensor:
        space = model.bind(series, 1)
        (row,) = rows_of(space, series, torch.arange(len(series), device=model.Q.device)[None])
        (mean, covariance), outcome = runner.step(Belief(means, covariances), space, row)
        assert covariance is not None
        return outcome.log_likelihood.sum() + (r * mean[:, 0]).sum() + (slopes * covariance).sum()

    return density


def joint_density(model: Model, series: Series, paths: Tensor) -> Tensor:
    """Return the mean of log p(x, y) over the paths, but for what depends on no parameter."""
    space = model.bind(series, 1)
    means, scales = space.along(paths, series.starts)
    scales = torch.ones_like(means) if scales is None else scales
    law = MultivariateNormal(0 * space.Q[0], scale_tril=cholesky(space.Q), validate_args=False)
    terms = law.log_prob((paths - means) / scales) - scales.log().sum(2)
    return precise(terms.mean(0) * ~series.unpaired).sum() + model.observation.log_prob(
        space, series, paths
    )


def has_a_gradient(model: Model, series: Series) -> bool:
    """A function may hold tensors that no module lists, so only a trial can tell."""
    head = series.stretch(slice(model.order + 2), model.order)
    zeros = head.values.new_zeros(1, len(head), len(model.Q))
    return joint_density(model, head, zeros).requires_grad


def training_density(model: Model, series: Series, whole: Density) -> Tensor:
    """Evaluate a density with the user's modules in their own modes.

    Dropout then regularises them. It is no part of the model, so it must not count towards Q or R.
    """
    noise = {"Q": model.Q, "R": model.R, "known_R": series.known_R}
    live = {name: x for name, x in noise.items() if x is not None and x.requires_grad}

    def density(**held: Any) -> Tensor:
        parts = noise | held
        return whole(
            model.but(Q=parts["Q"], R=parts["R"]), replace(series, known_R=parts["known_R"])
        )

    with training_pass():
        total = density(**{name: x.detach() for name, x in live.items()})
    if not live:
        return total
    leaves = {name: x.detach().requires_grad_() for name, x in live.items()}
    slopes = torch.autograd.grad(density(**leaves), [*leaves.values()], materialize_grads=True)
    return total + sum(
        precise(slope * x).sum() for slope, x in zip(slopes, live.values(), strict=True)
    )
