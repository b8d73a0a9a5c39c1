"""The start from a fitted model's parameters, on the same data or on new ones."""

from dataclasses import replace

from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.inference.chain import current_memory
from torchnpsem.inference.drifting import dressed
from torchnpsem.inference.phases import places_in_time
from torchnpsem.inference.smoothing import burnt_in
from torchnpsem.ssm.parameters import Parameters


def begin_warm(present: Parameters, problem: Problem) -> tuple[Parameters, Chain]:
    """The order, the seasons and the units stay as they are."""
    parameters, series = replace(present, uncertainty=None), problem.series
    if (layout := parameters.layout) is not None:
        origins, _ = places_in_time(parameters, series, list(problem.origins))
        end = origins[-1] + len(series) - int(series.starts.nonzero()[-1])
        parameters = replace(parameters, layout=layout.but(origins=origins, end=end))
    problem, generator = problem.laid_out(parameters.layout), problem.generator(Stream.START)
    shown = dressed(parameters, problem.series, generator, drawn=True)
    sweep, weights = burnt_in(parameters, problem.smoother, shown, generator)
    memory = parameters.order
    if layout is None and parameters.locality is None:
        memory = current_memory(parameters, series if parameters.decoder is None else shown)
    parameters.dynamics.go_on()
    if layout is None and parameters.can_be_weakened and parameters.strength < 1:
        # The last fit cut the correction back. These data may support more of it.
        whole = parameters.dynamics.weakened(1.0, parameters.linear.coefficients)
        catalog = problem.catalog(sweep.paths, generator, 0, memory)
        parameters = replace(parameters, dynamics=whole).refitted(catalog, series)
    return parameters, Chain(0, memory, sweep.paths[:1], weights, sweep.mode, shown.drift)
