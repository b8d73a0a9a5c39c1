"""The catalog update: m is learned anew from the sampled paths."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torchnpsem.data.series import Series
from torchnpsem.fitting.parts.base import Part, Sampled, Scalars
from torchnpsem.ssm.catalog import Catalog
from torchnpsem.ssm.parameters import Parameters


class Lesson(NamedTuple):
    catalog: Catalog
    series: Series


@dataclass(frozen=True)
class Map(Part[Lesson | None]):
    phase = "refit"

    # Whether m may skip iterations once it moves slowly.
    thins_out: bool = False
    # Whether to learn from the ensemble's mean. In a field the members' errors would only blur m.
    on_mean: bool = False

    def statistics(self, parameters: Parameters, sampled: Sampled) -> Lesson | None:
        dynamics, problem = parameters.dynamics, sampled.problem
        due = not self.thins_out or dynamics.refit_is_due(sampled.iteration)
        if not (due and dynamics.learns and problem.config.catalog == "smoothed"):
            return None
        paths = sampled.sweep.paths.mean(0, keepdim=True) if self.on_mean else sampled.sweep.paths
        catalog = problem.catalog(paths, sampled.generator, sampled.iteration, sampled.memory)
        return Lesson(replace(catalog, usable=problem.trusted(parameters)), problem.series)

    def updated(self, parameters: Parameters, statistics: Lesson | None) -> Parameters:
        return parameters if statistics is None else parameters.refitted(*statistics)

    def scalars(self, parameters: Parameters, statistics: Lesson | None) -> Scalars:
        return {**parameters.dynamics.diagnostics()}
