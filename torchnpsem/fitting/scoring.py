"""One score for every choice between models: how well the filter predicts each next value."""

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.data.series import Series
from torchnpsem.filters.base import Outcome
from torchnpsem.fitting.problem import Problem, Stream
from torchnpsem.fitting.tuning import LARGEST_GAIN, MOST_SCORED_WORK
from torchnpsem.inference.chain import filtered
from torchnpsem.inference.dressing import Dressing
from torchnpsem.inference.tuning import SCORED_STEPS
from torchnpsem.smoothers.ensemble.localised import Foreseen
from torchnpsem.smoothers.kalman.parallel import Filtered
from torchnpsem.ssm.parameters import Parameters


def score(parameters: Parameters, problem: Problem, guess: Tensor, memory: int) -> Tensor:
    """Return log p(y_t | earlier y) at the first steps, each by the fold of m that left it out.

    `problem` is laid out for the model, and `guess` is a path on it. Unscored steps are NaN.
    """
    series, width = problem.series, parameters.order * len(parameters.Q)
    empty = int(series.observed.any(1).byte().argmax())
    steps = empty + min(SCORED_STEPS, MOST_SCORED_WORK // width**2)
    bare, credit = problem.bare or series, torch.zeros(steps)
    if parameters.dresses and bare.drift is None:
        head = bare.stretch(slice(steps))
        dressing = Dressing.of(parameters, head, guess[:steps], leave_out=True)
        series, credit = dressing.series, dressing.credit()
    space = parameters.bind(series, memory, leave_out=True)
    generator = problem.generator(Stream.SCORE)
    terms = filtered(space, series, guess, 0, generator, steps).log_likelihood
    terms = precise(terms) + credit[: len(terms)].to(precise(terms))
    return series.stretch(slice(len(terms))).without_lead_in(terms)


def gains(ours: Tensor, theirs: Tensor) -> Tensor:
    """Return one score less another, at the steps that both have."""
    count = min(len(ours), len(theirs))
    differences = ours[:count] - theirs[:count]
    return differences[~differences.isnan()].clamp(-LARGEST_GAIN, LARGEST_GAIN)


def beats(ours: Tensor, theirs: Tensor, allowance: float = 0.0) -> bool:
    """Whether the lead is above its standard error, after an `allowance` for each step."""
    lead = gains(ours, theirs) - allowance
    return bool(lead.sum() > (lead - lead.mean()).norm())


def lead_per_value(ours: Tensor, theirs: Tensor, series: Series) -> float:
    return float(gains(ours, theirs).mean()) * len(series) / max(int(series.observed.sum()), 1)


def lead_over_kalman(found: Outcome | Foreseen, linear: Filtered, series: Series) -> float:
    """Return a filter's lead over the linear start's, on the whole of a series."""
    terms, counts = precise(found.log_likelihood), precise(series.observed.sum(1))
    scored = (counts * ~terms.isnan()).sum()
    return float((terms.nansum() * counts.sum() / scored - linear.log_likelihood).nan_to_num(0.0))
