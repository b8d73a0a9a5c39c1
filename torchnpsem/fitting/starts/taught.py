"""The start of a large module that is the whole of m: it first copies the default estimator.

From random weights it would begin far worse than a linear model. The paths then bend to suit it,
and EM settles on a distorted state with too small a Q. A teacher's answers have no noise and no
end, so copying them cannot overfit either.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.sampling import normal
from torchnpsem.data.series import Series
from torchnpsem.data.times import ROUNDING
from torchnpsem.fitting.parts.noise import Shocks
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.scoring import beats, score
from torchnpsem.fitting.starts.first_order import fit_linear_start
from torchnpsem.fitting.tuning import LESSON_ERROR, LESSON_ROWS, MOST_LESSONS
from torchnpsem.inference.tuning import SCORED_STEPS
from torchnpsem.ssm.parameters import Parameters


def needs_a_teacher(blank: Parameters, problem: Problem) -> bool:
    config = problem.config
    plain = config.first_order and config.catalog == "smoothed" and config.start_iterations is None
    values = int(problem.series.observed.sum())
    return plain and config.H is None and blank.dynamics.is_large_for(values)


def with_intervals(series: Series) -> Series:
    """The teacher knows only whole steps, so uneven ones become a covariate."""
    if series.pace is None or series.pace.std() < ROUNDING / 2:
        return series
    lengths = series.pace.square()
    lengths = (lengths - lengths.mean()) / lengths.std()
    return replace(series, covariates=torch.cat([series.covariates, lengths], 1))


def taught(
    blank: Parameters, problem: Problem, teacher: Parameters, chain: Chain, trial: Problem
) -> Parameters:
    """Put the blank's dynamics in the place of a teacher, which was fitted on `trial`."""
    generator, series, linear = problem.generator(Stream.START, 5), problem.series, teacher.linear
    uneven, reach = trial.series is not series, teacher.R.diag().sqrt() / 2
    if teacher.decoder is not None:
        problem, trial = (part.dressed(teacher, chain) for part in (problem, trial))
        blank, reach = replace(blank, forms=blank.smoothed_forms), chain.pool.var(0).mean(0).sqrt()
    if uneven:
        linear = fit_linear_start(blank, problem, None)[0].to(series.values)
    parameters = replace(teacher, dynamics=blank.dynamics, linear=linear)
    parameters = parameters.restarted(linear.coefficients, generator)
    # A module that has been trained before may already know as much.
    ours = score(parameters, problem, chain.following, chain.memory)
    theirs = score(teacher, trial, chain.following, chain.memory)
    if not beats(theirs, ours):
        return parameters
    times = (~series.unpaired).nonzero()[:, 0]
    draws = torch.randint(2**30, (2, LESSON_ROWS), generator=generator, device=times.device)
    times = times[draws[0] % len(times)]
    states: Tensor = chain.pool[draws[1] % len(chain.pool), times - 1]
    # A little off the paths too, where particles stray.
    states = states + normal(tuple(states.shape), states, generator) * reach
    answers = teacher.bind(trial.series, 1).transition(states.unsqueeze(1), times)[:, 0]

    # Each question and its answer is a sequence of two steps.
    lessons = series.map(lambda part: part[times.repeat_interleave(2)])
    lessons = replace(lessons, starts=torch.arange(len(lessons), device=times.device) % 2 == 0)
    paths = torch.stack([states, answers], 1).flatten(0, 1).unsqueeze(0)
    questions = lessons.stretch(slice(SCORED_STEPS))
    for lesson in range(MOST_LESSONS):
        catalog = replace(problem, series=lessons).catalog(paths, generator, lesson, 1)
        parameters = parameters.refitted(replace(catalog, exact=True), lessons)
        shocks = Shocks.under(parameters, questions, paths[:, :SCORED_STEPS], ~questions.starts)
        misses = shocks.scaled[0, ~questions.starts].square().mean(0)
        if (misses / teacher.Q.diag()).mean() < LESSON_ERROR:
            break
    return parameters
