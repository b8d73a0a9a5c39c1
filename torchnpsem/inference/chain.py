"""Moves of the Markov chain, and passes over a series, that fitting and smoothing share.

A chain needs a path to start on, and blocks as long as the state takes to forget its past.
"""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.dynamics.base import LinearDynamics
from torchnpsem.inference.filters import FactoredFilter, ParticleFilter
from torchnpsem.runtime import chunks, precise, repeats, torch_threads
from torchnpsem.sampling import make_generator, normal
from torchnpsem.smoothers.base import Smoother, Sweep, block_length_for
from torchnpsem.smoothers.conjugate import columns_mode
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.smoothers.enks import EnKS, Foreseen, run_ensemble
from torchnpsem.smoothers.filter_step import Filtered, in_windows
from torchnpsem.smoothers.gauss_newton import GaussNewton, better_routes, is_far_from_linear
from torchnpsem.smoothers.gaussian_filter import GaussianFilter
from torchnpsem.smoothers.linear import linearised, mixing_time_of, smooth_linearly
from torchnpsem.ssm.decoder import Emission, as_pseudo_observations, moved
from torchnpsem.ssm.dynamics import histories
from torchnpsem.ssm.noise import noise_variances
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import Locality, StateSpace
from torchnpsem.ssm.transition import LinearModel
from torchnpsem.ssm.var import VAR


def default_smoother(var: VAR | None, locality: Locality | None = None) -> Smoother:
    if locality is not None:
        return EnKS(locality.members, radius=locality.radius, periodic=locality.periodic)
    return CPFBS() if var is None or var.needs_particles else GaussNewton()


# Likelihoods that only steer or monitor a fit should cost about a sweep, so they take its head.
SCORED_STEPS, EXPENSIVE_SCORED_STEPS = 10_000, 250


def mixing_time(parameters: Parameters, series: Series) -> int:
    """Return the memory of the linear start's map under the current Q and R."""
    Q, R = precise(parameters.Q), precise(parameters.smoothed_R)
    head = linearised(series.head(SCORED_STEPS), parameters.standard_H(), len(Q))
    return mixing_time_of(replace(parameters.linear_start(), Q=Q, R=R), head)


def starting_path(parameters: Parameters, series: Series, generator: torch.Generator) -> Tensor:
    """Sample the linear start's smoother, but under the current R.

    The linear start may have R near zero. Its paths then sit on the observations, where they
    outweigh every bootstrap particle and are never replaced. With lags it is the linear mode.
    """
    if parameters.var is not None:
        return linear_mode(parameters, series, generator)
    linear = parameters.linear_start()
    shortfall = (precise(parameters.Q) - linear.Q).diagonal().clamp_min(0).diag()
    linear = replace(linear, Q=linear.Q + shortfall, R=precise(parameters.smoothed_R))
    return smooth_linearly(linear, series, 1, generator)[1][0]


def linear_part(parameters: Parameters) -> Parameters:
    """Return a model with lags without its correction."""
    assert parameters.var is not None
    var = parameters.var.but(strength=0.0, varies=False)
    return replace(parameters, dynamics=LinearDynamics(), var=var, Q=var.Q, local_noise=None)


def linear_mode(parameters: Parameters, series: Series, generator: torch.Generator) -> Tensor:
    """Smooth a series, whose H is linear, by the linear part of a model with lags."""
    space = replace(linear_part(parameters), H_function=None).bind(series, 1)
    zeros = series.values.new_zeros(len(series), len(space.Q))
    if space.shares:
        return columns_mode(space, series, zeros)[1]
    mode = GaussNewton(1).sweep(space, series, zeros, generator).mode
    assert mode is not None
    return mode


# The steps in which a window forgets its start.
SCORING_WARM_UP = 8


def nonlinear_mode(
    space: StateSpace, series: Series, path: Tensor, generator: torch.Generator
) -> Sweep:
    """Sweep by Gauss-Newton from the linear part's `path`; or, if m is far from that, the filter's.

    A linear model may fill a hole on the wrong side of a fold in the map, and no descent leaves it.
    """
    if is_far_from_linear(space):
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
    with lent, torch.inference_mode() if space.built_in else nullcontext():
        return smoother.sweep(space, series, path, generator)


def squared_residuals(space: StateSpace, series: Series, path: Tensor) -> Tensor:
    """Return (y - H x)^2 in units of the noise variance, before any latent weight, (T, p)."""
    residuals = space.residuals(series, path.unsqueeze(0))[0]
    return residuals.square() / noise_variances(replace(series, weights=None), space.R)


def draw_weights(
    space: StateSpace, series: Series, path: Tensor, generator: torch.Generator
) -> tuple[Tensor | None, Tensor | None]:
    """Under Student tails, draw the latent weights, and give each value's outlier probability."""
    if space.tails is None:
        return None, None
    return space.tails.sample_weights(squared_residuals(space, series, path), generator)


def one_step_errors(space: StateSpace, path: Tensor, first: int = 0) -> Tensor:
    """Return x_t - m(x_{t-1}) from step `first` on. Rows without a predecessor mean nothing."""
    times = torch.arange(first, first + len(path), device=path.device)
    previous = path.roll(1, 0) if space.order == 1 else histories(path, space.order)
    previous, runs = previous.unsqueeze(1), chunks(len(path), 4096, path.device)
    return path - torch.cat([space.transition(previous[run], times[run]) for run in runs])[:, 0]


def filtered(
    space: StateSpace,
    series: Series,
    guess: Tensor,
    particles: int,
    generator: torch.Generator,
    steps: int = SCORED_STEPS,
    warm_up: int | None = None,
) -> Filtered | Foreseen:
    """Filter the first steps of the series, enough to score a model. No particles is a Gaussian."""
    head = series.stretch(slice(min(EXPENSIVE_SCORED_STEPS, steps) if space.expensive else steps))
    if space.locality is not None:
        return run_ensemble(space, head, guess[: len(head)], space.locality, 0, generator)[1]
    gaussian = FactoredFilter(space.order) if space.shares else GaussianFilter()
    runner = ParticleFilter(particles, generator.initial_seed()) if particles else gaussian
    warm_up = warm_up or (
        max(2 * space.memory, SCORING_WARM_UP) if space.lagged is None else 2 * SCORING_WARM_UP
    )
    return in_windows(runner, space, replace(head, weights=None), guess, 1 + repeats(warm_up - 1))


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


def as_smoothed(parameters: Parameters, series: Series) -> Series:
    """Return the series as a smoother takes it: under a decoder, as pseudo-observations."""
    if parameters.decoder is None or series.pivots is not None:
        return series
    return about_the_mode(parameters.emission, parameters.linear_start(), series)


# Pseudo-observations are taken anew until no state moves more than this, in standard deviations.
LAPLACE_ROUNDS, SETTLED_PIVOTS = 15, 0.1


def about_the_mode(emission: Emission, linear: LinearModel, series: Series) -> Series:
    """Take pseudo-observations and smooth them in turn, which is Laplace's approximation."""
    path = series.values.new_zeros(len(series), len(linear.Q))
    exact = emission.is_gaussian(series.beyond)
    generator = make_generator(path.device, 0)
    path = path if exact else _best_guesses(emission, series, path.shape[1], generator)
    for _ in range(0 if exact else repeats(LAPLACE_ROUNDS)):
        pseudos = as_pseudo_observations(emission, series, path)
        mean = smooth_linearly(linear, pseudos, 1, generator)[0]
        left, path = (mean - path).abs().max(), moved(emission, pseudos, mean)
        if left < SETTLED_PIVOTS:
            break
    return as_pseudo_observations(emission, series, path)


# The states that are weighed for each step, before any is smoothed.
FIRST_GUESSES = 32


def _best_guesses(
    emission: Emission, series: Series, size: int, generator: torch.Generator
) -> Tensor:
    """Weigh a few states by each step's values alone. A bent decoder can have several modes."""
    assert series.measured is not None
    guesses = normal((FIRST_GUESSES, size), series.values, generator)
    beyond = series.beyond
    found = []
    for run in chunks(len(series), 4 * FIRST_GUESSES * len(emission.R), guesses.device):
        cloud = PRIOR_VARIANCE**0.5 * guesses.expand(run.stop - run.start, -1, -1)
        logs = emission.log_probs(
            cloud, series.measured[run], beyond if beyond is None else beyond[run]
        )
        found.append(logs.nan_to_num(-1e30).softmax(1).to(cloud) @ cloud[0])
    return torch.cat(found)
