"""Moves of the Markov chain, and passes over a series, that fitting and smoothing share."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.runtime import torch_threads
from torchnpsem.smoothers.base import Smoother, Sweep, block_length_for
from torchnpsem.smoothers.filter_runs import in_windows
from torchnpsem.smoothers.gauss_newton import GaussNewton, better_routes
from torchnpsem.smoothers.gaussian_filter import GaussianFilter
from torchnpsem.smoothers.particle_filter import ParticleFilter
from torchnpsem.ssm.statespace import StateSpace

# Likelihoods that only steer or monitor a fit should cost about a sweep, so they take its head.
SCORED_STEPS, EXPENSIVE_SCORED_STEPS = 10_000, 250


# The steps in which a window forgets its start.
SCORING_WARM_UP = 8


def nonlinear_mode(
    space: StateSpace, series: Series, path: Tensor, generator: torch.Generator
) -> Sweep:
    """Sweep by Gauss-Newton from the linear part's `path`; or, if m is far from that, the filter's.

    A linear model may fill a hole on the wrong side of a fold in the map, and no descent leaves it.
    """
    if space.is_far_from_linear:
        other = in_windows(GaussianFilter(), space, series, path, 2 * SCORING_WARM_UP).mean
        path = better_routes(space, series, path, other.to(path))
    return GaussNewton(1).sweep(space, series, path, generator)


# Long blocks cost more, and one sweep in five is enough to change the route across a gap.
SPAN_GAPS_EVERY = 5


def spanning_gaps(space: StateSpace, longest_gap: int, sweep: int) -> StateSpace:
    """Ask every few sweeps for blocks that hold whole gaps, where the usual ones hardly do.

    Cuts inside a gap let the path move only a little at a time, never to another route across it.
    """
    too_short = block_length_for(space.memory) < 1.5 * longest_gap
    return replace(space, gap=longest_gap) if too_short and sweep % SPAN_GAPS_EVERY == 1 else space


def run_sweep(
    smoother: Smoother, space: StateSpace, series: Series, path: Tensor, generator: torch.Generator
) -> Sweep:
    """Inference mode makes each operation cheaper, but the user's own code may need autograd."""
    lent = torch_threads(1, lend=True) if space.expensive and not space.own_code else nullcontext()
    graph = space.own_code or space.is_slow or space.transition.dynamics.needs_autograd
    with lent, nullcontext() if graph else torch.inference_mode():
        return smoother.sweep(space, series, path, generator)


# A filter that must find a hidden component from a wrong start needs a large cloud, and time.
REFINING_PARTICLES, REFINING_WARM_UP = 128, 48


def refined(space: StateSpace, series: Series, path: Tensor, generator: torch.Generator) -> Tensor:
    """Let the dynamics recover the part of the state that the linear model cannot see."""
    runner = ParticleFilter(REFINING_PARTICLES, generator.initial_seed())
    warm_up = max(4 * space.memory, REFINING_WARM_UP)
    return in_windows(runner, space, series, path, warm_up).mean.to(path)


# With less of the path replaced by a sweep, the usual number of sweeps gives too narrow a band.
LEAST_REPLACED = 0.15


def mixing_doubts(replaced: float) -> Iterator[str]:
    if replaced < LEAST_REPLACED:
        yield (
            f"The sampler hardly mixes: a sweep replaces only {replaced:.0%} of the path, so the "
            "bands are too narrow. Raise CPFBS(particles=), or hold Q at a larger value."
        )
