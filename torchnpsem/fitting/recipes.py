"""The ways to fit. Each is a value: its parts in the order of their updates, a stop, a finish."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchnpsem.config import Config
from torchnpsem.fitting.finish import (
    as_far_as_supported,
    averaged_noise,
    linear_start_anew,
    pooled_decoder,
    pooled_map,
)
from torchnpsem.fitting.long_runs import trained_on_long_runs
from torchnpsem.fitting.parts.base import Part
from torchnpsem.fitting.parts.decoder import Decoding
from torchnpsem.fitting.parts.dynamics import Map
from torchnpsem.fitting.parts.flow import FlowTrial
from torchnpsem.fitting.parts.lags import Lags
from torchnpsem.fitting.parts.noise import PredictiveNoise, ProcessNoise
from torchnpsem.fitting.parts.observation import ObservationNoise
from torchnpsem.fitting.parts.shared import SharedBaseline, SharedLags
from torchnpsem.fitting.problem import Chain, Problem
from torchnpsem.fitting.tuning import NOISE_INERTIA, SHARED_ITERATIONS
from torchnpsem.results.history import History
from torchnpsem.ssm.parameters import Parameters

Finish = Callable[[Parameters, Chain, Problem, History], Parameters]
LAST_STEPS = (pooled_map, as_far_as_supported, trained_on_long_runs)


@dataclass(frozen=True)
class Recipe:
    parts: tuple[Part[Any], ...]
    iterations: int | None = None  # None goes on until Q and R have settled
    finish: tuple[Finish, ...] = ()
    memory_updates: tuple[int, ...] = ()  # the iterations at which the blocks are sized anew


def recipe_for(parameters: Parameters, config: Config) -> Recipe:
    """The start has chosen the kind of model, and the parameters show which it is."""
    if parameters.locality is not None:
        return field()
    if parameters.shares:
        return shared(parameters)
    if parameters.decoder is not None:
        return decoded(config)
    return first_order(parameters, config) if parameters.layout is None else memory(parameters)


def first_order(parameters: Parameters, config: Config) -> Recipe:
    """The paper's order: Q and R under the m that drew the paths, then m.

    With `start_iterations` it is plain EM, as printed. Otherwise EM is accelerated.
    """
    accelerated = config.start_iterations is None
    learned = parameters.dynamics.learns and config.direct and config.catalog == "smoothed"
    parts: tuple[Part[Any], ...] = (
        ObservationNoise(accelerated, tails_every=5),
        ProcessNoise(
            before_map=True, accelerated=accelerated, pulls_together=accelerated and learned
        ),
        Map(thins_out=True),
    )
    if (
        accelerated
        and learned
        and parameters.dynamics.takes_flows
        and not parameters.dynamics.own_code
    ):
        parts += (FlowTrial(),)
    # The memory follows Q and R, which move less and less.
    return Recipe(parts, None, (averaged_noise, *LAST_STEPS), memory_updates=(10, 30, 90))


def decoded(config: Config) -> Recipe:
    """As at first order, with the decoder in the place of R."""
    noise = ProcessNoise(before_map=True, accelerated=config.start_iterations is None)
    finish = averaged_noise, pooled_decoder, pooled_map, linear_start_anew, *LAST_STEPS[1:]
    return Recipe((Decoding(), noise, Map(thins_out=True)), None, finish, (10, 30, 90))


def memory(parameters: Parameters) -> Recipe:
    """m comes first: one refit can cut its error a hundredfold, and Q must follow at once.

    The start has done the slow part, and further iterations only let R drift towards zero.
    """
    dynamics = parameters.dynamics
    parts = Map() if parameters.strength else Lags(), ProcessNoise(), ObservationNoise()
    return Recipe(parts, dynamics.iterations_with_memory, LAST_STEPS)


def growth_of_shared() -> Recipe:
    return Recipe((ObservationNoise(accelerated=True), SharedBaseline(), SharedLags()))


def shared(parameters: Parameters) -> Recipe:
    """The start has grown the factors. These iterations draw the drift anew, and teach m."""
    if not parameters.strength:
        return Recipe(growth_of_shared().parts, SHARED_ITERATIONS)
    return Recipe((*growth_of_shared().parts, Map()), parameters.dynamics.iterations_with_memory)


def field() -> Recipe:
    """After sixteen iterations m is as good as the paths allow, and Q has come down."""
    return Recipe((ObservationNoise(), Map(on_mean=True), PredictiveNoise()), 16)


def for_batches(parameters: Parameters, config: Config) -> tuple[Recipe, list[Part[Any]]]:
    """Return the updates that see the batch, and the parts that then learn from the reservoir.

    The noise comes first, while the batch is still new to m.
    """
    accelerated = config.start_iterations is None and parameters.layout is None
    if parameters.locality is not None:
        return Recipe((ObservationNoise(inertia=NOISE_INERTIA), PredictiveNoise())), [Map()]
    if parameters.shares:
        learners: list[Part[Any]] = [SharedLags(), Map()] if parameters.strength else [SharedLags()]
        return Recipe((ObservationNoise(inertia=NOISE_INERTIA),)), learners
    noise = (
        ObservationNoise(accelerated, inertia=NOISE_INERTIA),
        ProcessNoise(before_map=True, accelerated=accelerated, inertia=NOISE_INERTIA),
    )
    if parameters.decoder is not None:
        return Recipe(noise[1:]), [Decoding(), Map()]
    return Recipe(noise), [Map() if parameters.layout is None or parameters.strength else Lags()]
