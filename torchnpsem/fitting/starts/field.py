"""The start for a field. Nothing here costs more than its sites.

There is no linear start, whose cost is the cube of the sites: the first path is an interpolation.
"""

from dataclasses import replace

import torch
from torch.nn.functional import pad

from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.starts.first_order import true_catalog
from torchnpsem.fitting.tuning import (
    FIRST_FIELD_Q,
)
from torchnpsem.inference.first_path import interpolated
from torchnpsem.ssm.linear import LinearModel
from torchnpsem.ssm.parameters import Parameters


def begin_field(blank: Parameters, problem: Problem) -> tuple[Parameters, Chain]:
    series, generator = problem.series, problem.generator(Stream.START)
    path, forms = interpolated(series), blank.forms
    sites, identity = path.shape[1], torch.eye(path.shape[1]).to(path)
    # An interpolation's bends hold all the noise, so this begins on the high side.
    bends = (path[1:-1] - (path[2:] + path[:-2]) / 2).square()[series.observed[1:-1]]
    level = bends.mean().nan_to_num(1.0).clamp(1e-6, 1)
    Q, R = forms.Q.estimate(FIRST_FIELD_Q * level * identity), forms.R.estimate(level * identity)
    persistence = pad(identity, (0, series.covariates.shape[1] + 1))
    parameters = replace(blank, Q=Q, R=R, linear=LinearModel(persistence, Q, R))
    parameters = parameters.restarted(persistence, generator)
    if parameters.dynamics.learns:
        catalog = true_catalog(problem, generator) or problem.catalog(path[None], generator, 0, 1)
        parameters = parameters.refitted(catalog, series)
    return parameters, Chain(0, 1, path.view(1, -1, sites), None)
