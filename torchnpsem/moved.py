"""Modules that have moved since a release still import under their released names."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "core.covariance": "ssm.covariance",
    "core.encoding": "data.encoding",
    "core.inputs": "data.inputs",
    "core.observation": "ssm.observation",
    "core.observer": "data.observer",
    "core.posterior": "results.posterior",
    "core.scaling": "data.scaling",
    "core.series": "data.series",
    "core.statespace": "ssm.statespace",
    "core.tails": "ssm.tails",
    "dynamics.catalog": "ssm.catalog",
    "fitting.field": "fitting.starts.field",
    "fitting.linear_start": "fitting.linear",
    "fitting.memory": "fitting.starts",
    "fitting.memory.evidence": "fitting.evidence",
    "fitting.memory.start": "fitting.starts.memory",
    "fitting.start": "fitting.starts.first_order",
    "inference.likelihood": "inference.filtering",
    "io.cells": "tables.cells",
    "io.clock": "tables.clock",
    "io.codes": "tables.codes",
    "io.covariates": "tables.covariates",
    "io.dates": "tables.dates",
    "io.numbers": "tables.numbers",
    "io.options": "tables.options",
    "io.parts": "tables.parts",
    "io.records": "tables.records",
    "io.repeats": "tables.repeats",
    "io.stations": "tables.stations",
    "io.steps": "tables.steps",
    "io.time_columns": "tables.time_columns",
    "io.time_grid": "tables.time_grid",
    "smoothers.cpfbs": "smoothers.particle.cpfbs",
    "smoothers.enks": "smoothers.ensemble.enks",
    "smoothers.particle_filter": "smoothers.particle.filter",
    "smoothers.proposals": "smoothers.particle.proposals",
    "smoothers.scan": "smoothers.kalman.scan",
    "storage.explaining": "model.explaining",
    "storage.stream": "model.stream",
    "training.checkpoint": "storage.checkpoint",
    "training.first_path": "inference.first_path",
    "training.interrupts": "fitting.interrupts",
    "training.linear_start": "fitting.linear",
    "training.smoothing": "inference.smoothing",
    "training.stopping": "fitting.stopping",
    "training.storage": "storage.formats",
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "torchnpsem" and rest in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        home = MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f"torchnpsem.{home}")
