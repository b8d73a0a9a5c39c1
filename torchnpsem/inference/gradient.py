"""The gradient of the log-likelihood, by Fisher's identity.

It is the mean gradient of the joint density over smoothed paths, so the paths need none themselves.
"""

from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchnpsem.data.series import Series
from torchnpsem.inference.smoothing import sweeps_on
from torchnpsem.model.model import Model
from torchnpsem.modules import training_pass
from torchnpsem.runtime import cholesky, precise
from torchnpsem.smoothers.base import Smoother

# Autograd keeps every step of m for all of these.
MOST_GRADIENT_VALUES = 500_000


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
    paths = torch.cat([sweep.paths for sweep, _ in chain])
    return paths[:: 1 + paths.numel() // MOST_GRADIENT_VALUES]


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


def training_density(model: Model, series: Series, paths: Tensor) -> Tensor:
    """Do as `joint_density`, with the user's modules in their own modes.

    Dropout then regularises them. It is no part of the model, so it must not count towards Q or R.
    """
    noise = {"Q": model.Q, "R": model.R, "known_R": series.known_R}
    live = {name: x for name, x in noise.items() if x is not None and x.requires_grad}

    def density(**held: Any) -> Tensor:
        parts = noise | held
        return joint_density(
            model.but(Q=parts["Q"], R=parts["R"]), replace(series, known_R=parts["known_R"]), paths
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
