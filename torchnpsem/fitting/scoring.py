"""One score for every choice between models: how well the filter predicts each next value."""

from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.fitting.problem import Problem, Stream
from torchnpsem.inference.chain import filtered
from torchnpsem.ssm.parameters import Parameters


def score(
    parameters: Parameters, problem: Problem, guess: Tensor, memory: int, particles: int, steps: int
) -> Tensor:
    """Return log p(y_t | earlier y) at the first steps, each by the fold of m that left it out.

    `problem` is laid out for the model, and `guess` is a path on it. Unscored steps are NaN.
    """
    series = problem.series
    space = parameters.bind(series, memory, leave_out=True)
    # All candidates get the same random numbers.
    generator = problem.generator(Stream.SCORE)
    terms = filtered(space, series, guess, particles, generator, steps).log_likelihood
    return series.stretch(slice(len(terms))).without_lead_in(precise(terms))


def lead(ours: Tensor, theirs: Tensor) -> tuple[float, float]:
    """Return by how much one score beats another on the steps that both have, and its error."""
    count = min(len(ours), len(theirs))
    gains = ours[:count] - theirs[:count]
    gains = gains[~gains.isnan()]
    return float(gains.sum()), float((gains - gains.mean()).norm())
