"""Keeping a fit on disk as it goes, and continuing it exactly.

A checkpoint is refused if the data, the settings or the user's code are no longer the same.
"""

import copy
import json
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchnpsem.config import AUTO
from torchnpsem.data.clock import Clock, zone_of
from torchnpsem.data.encoding import Data
from torchnpsem.errors import CheckpointMismatch, check_count
from torchnpsem.fitting.iterations import Stage
from torchnpsem.fitting.loop import Feed
from torchnpsem.fitting.problem import Chain, History, Problem, Report, Stream
from torchnpsem.fitting.run import Ranks, Run
from torchnpsem.io.files import PathLike
from torchnpsem.model.model import Model
from torchnpsem.smoothers.linear import LONGEST_MIXING_TIME
from torchnpsem.storage.formats import (
    check_parameters,
    checksum,
    contents_checked,
    digest,
    read_file,
    write_file,
)
from torchnpsem.storage.journal import LearnsInPlace, packed, unpacked
from torchnpsem.storage.module import ParameterModule

# A kill should lose little work, but writing must not slow the fit noticeably.
SECONDS_BETWEEN_WRITES, LARGEST_SHARE_OF_TIME = 2.0, 0.04
PROBED_STEPS = 16


class Checkpoint:
    def __init__(
        self,
        model: ParameterModule,
        path: PathLike,
        configuration: dict[str, Any],
        settings: dict[str, Any],
        resume: bool,
        ranks: Ranks,
    ) -> None:
        """Open the file at `path`, if there is one. Only rank 0 touches it.

        The `configuration` rebuilds the model, and the plain `settings` tell one fit from another.
        """
        self.model, self.path, self.ranks, self.due = model, Path(path), ranks, 0.0
        self.configuration = configuration
        self.settings = json.loads(json.dumps(settings, default=repr))
        self.stored = ranks.from_first(
            lambda: read_file(path, "checkpoint") if resume and self.path.exists() else None
        )
        if self.stored is None and self.path.exists():  # A start may yet refuse its input.
            self.due = time.monotonic() + SECONDS_BETWEEN_WRITES
        self.first_rates: list[float] | None = None
        # Of the start: each trial as stored, and the user's modules before any was trained.
        self.journal: dict[int, dict[str, Any]] = {}
        self.untrained: list[dict[str, Tensor]] = []
        self.in_start = self.has_model = False

    @property
    def shuffled(self) -> bool:
        """Earlier releases took a loader in its own order, and their runs go on in that."""
        kept = self.stored and self.stored.get("kept", {}).get("batches")
        return not kept or kept.get("shuffled", False)

    def expect(self, data: Data, feed: Feed) -> None:
        """Check that the file belongs to this fit. Of a loader, `data` are the first batches."""
        parts = [part.values for part in (data.covariates, data.times) if part is not None]
        self.data = digest(data.y.values, data.starts, *parts) + feed.identity
        clock = Clock.of(data.y.indexes)
        origins = clock and [*map(clock.position, data.y.indexes)]
        # What else the fit depends on, by the words for it. Older files lack some.
        self.labels = {
            "times": json.dumps([clock, origins, clock and zone_of(data.y.indexes)]),
            "column names": json.dumps([data.y.names, data.covariates and data.covariates.names]),
            "detection limits": digest(data.y.beyond),
            "matrices for each step": digest(data.H, data.known_R),
        }
        if self.stored is None:
            return
        with contents_checked(self.path):
            stored, settings = self.stored["settings"], self.settings
            # Settings that a later release adds are absent from the file, and go unchecked.
            changed = _differences(stored, settings)
            if self.stored["data"] != self.data and not changed:
                raise self._mismatch("other data")
            asked = settings["order"] not in (1, AUTO) or settings["seasons"] not in ([], AUTO)
            if asked and "order" not in stored:
                changed.append("it had order 1 and no seasons")
            added = [name for name in ("rank", "decoder") if name in settings.keys() - stored]
            changed += [f"it had no {name}" for name in added]
            if changed:
                raise self._mismatch(f"other settings ({'; '.join(changed)})")
            self._check_labels(self.stored)

    def _check_labels(self, stored: dict[str, Any]) -> None:
        for name, label in self.labels.items():
            if stored.get("labels", {}).get(name, label) != label:
                raise self._mismatch(f"other {name}")

    def seed(self, asked: int | None) -> int | None:
        if self.stored is None:
            return asked
        with contents_checked(self.path):
            check_count("The checkpoint's seed", self.stored["seed"], 0)
        if asked not in (None, self.stored["seed"]) and not self.ranks.rank:
            raise self._mismatch(f"seed {self.stored['seed']}, not seed {asked}")
        return self.stored["seed"]

    def restore(self, problem: Problem, feed: Feed) -> Run | None:
        stored, self.stored, self.problem = self.stored, None, problem
        if problem.config.catalog == "truth":
            self.labels["true states"] = digest(problem.truth)
        modules = [
            x for x in (self.model.estimator.users_module, self.model.own_decoder) if x is not None
        ]
        if stored is not None and "journal" in stored:
            with contents_checked(self.path):
                self._check_labels(stored)
                self._restore_start(stored, modules)
        if stored is None or "journal" in stored:
            self.untrained = [copy.deepcopy(dict(module.state_dict())) for module in modules]
            return None
        with contents_checked(self.path):
            self._check_labels(stored)
            parameters, chain, history = self._restored(stored, problem)
            check_parameters(parameters)
            problem, kept = problem.laid_out(parameters), stored.get("kept", {})
            run = Run(self.model, problem, None, parameters, chain, history, kept=kept)
            feed.restore(run)
            steps = len(run.problem.series)
            if (
                chain.pool.shape[1:] != (steps, len(parameters.Q))
                or chain.iteration != len(history)
                or not 0 < chain.memory <= steps + LONGEST_MIXING_TIME
            ):
                raise ValueError("its paths do not suit its data")
            before, now = stored.get("probe"), self._probe(chain)
            if (
                before is not None
                and now is not None
                and not torch.allclose(before, now, atol=1e-3)
            ):
                raise self._mismatch("other settings (another function for m or H)")
        return run

    def _restore_start(self, stored: dict[str, Any], modules: list[nn.Module]) -> None:
        # Nothing in it would show that a function H has changed.
        self.journal, self.in_start = (
            {} if self.model.config.H_function else stored["journal"],
            True,
        )
        try:
            for module, state in zip(modules, stored["untrained"], strict=True):
                module.load_state_dict(state)
        except (RuntimeError, ValueError) as error:
            raise self._mismatch("other settings (another module or optimiser)") from error

    def recall(self, number: int, stage: Stage[Any]) -> None:
        """Move a trial on to where it stood, unless it now begins from another state."""
        with suppress(LearnsInPlace), contents_checked(self.path):
            entry = self.journal.pop(number, None)
            if entry and entry["first"] == checksum([stage.name, packed(stage.first)]):
                stage.state = unpacked(entry["state"], stage.first, self.model.device)
                stage.rows, self.journal[number] = json.loads(entry["rows"]), entry

    def write_start(self, stages: list[Stage[Any]], only_if_due: bool = False) -> None:
        if self.ranks.rank or (only_if_due and time.monotonic() < self.due):
            return
        for number, stage in enumerate(stages):
            rows = json.dumps(stage.rows)
            if stage.rows and self.journal.get(number, {}).get("rows") != rows:
                with suppress(LearnsInPlace):
                    first = checksum([stage.name, packed(stage.first)])
                    self.journal[number] = {
                        "first": first,
                        "state": packed(stage.state),
                        "rows": rows,
                    }
        self.in_start = True
        self._write(lambda: {"journal": self.journal, "untrained": self.untrained})

    def discard_start(self) -> None:
        if self.in_start and not self.ranks.rank:
            self.path.unlink(missing_ok=True)

    def _probe(self, chain: Chain) -> Tensor | None:
        """Code is not stored, but what it makes of a few states tells whether it has changed."""
        parameters = self.model.estimates(self.model.forms())
        if not parameters.dynamics.own_code and self.model.config.H_function is None:
            return None
        head = self.problem.laid_out(parameters).series.stretch(
            slice(min(parameters.order + PROBED_STEPS, chain.pool.shape[1]))
        )
        space, paths = parameters.bind(head, 1), chain.pool[-1:, : len(head)]
        if self.model.decoder is not None:
            return space.along(paths, head.starts)[0].cpu()
        return torch.cat(
            [space.along(paths, head.starts)[0], space.residuals(head, paths)], 2
        ).cpu()

    def _restored(self, stored: dict[str, Any], problem: Problem) -> tuple[Model, Chain, History]:
        model = self.model
        # Starting the dynamics builds the optimisers; loading then overwrites what it drew.
        state_dict = stored["model"]
        if "networks._extra_state" not in state_dict:
            linear = state_dict["linear_coefficients"]
            if "var._extra_state" in state_dict:
                linear = state_dict.get("dynamics.linear", linear)
            model.dynamics.reset(linear.to(problem.series.values), problem.generator(Stream.START))
        try:
            model.load_state_dict(state_dict)
            self.first_rates = rates = _rates(model)
            for optimizer, saved in zip(
                model.estimator.optimizers(), stored["optimizers"], strict=True
            ):
                optimizer.load_state_dict(saved)
        except (RuntimeError, ValueError) as error:
            raise self._mismatch("other settings (another module or optimiser)") from error
        # A scheduler may have moved the rate since. That holds, unless the user now asks another.
        if rates != stored.get("first_rates", _rates(model)):
            for optimizer in model.estimator.optimizers():
                for group, rate in zip(optimizer.param_groups, rates, strict=True):
                    group["lr"] = rate
        state: dict[str, Any] = {
            name: value.to(model.device) if isinstance(value, Tensor) else value
            for name, value in stored["state"].items()
        }
        rows = zip(stored["Q"], stored["R"], json.loads(stored["reports"]), strict=True)
        reports = [Report(Q=Q, R=R, **rest) for Q, R, rest in rows]
        forms = model.forms(problem.series.known_R)
        return model.estimates(forms), Chain(**state), History(reports, problem.seed)

    def write(self, run: Run, only_if_due: bool = False) -> None:
        """The first one that holds a model is always due."""
        if not (
            self.ranks.rank or (only_if_due and self.has_model and time.monotonic() < self.due)
        ):
            self.journal, self.in_start, self.has_model = {}, False, True
            self._write(partial(self._contents, run))

    def _write(self, contents: Callable[[], dict[str, Any]]) -> None:
        began, fit = (
            time.monotonic(),
            {"data": self.data, "labels": self.labels, "settings": self.settings},
        )
        fit |= {"configuration": self.configuration, "seed": self.problem.seed}
        write_file(self.path, "checkpoint", fit | contents())
        cost = time.monotonic() - began
        self.due = began + max(SECONDS_BETWEEN_WRITES, cost / LARGEST_SHARE_OF_TIME)

    def _contents(self, run: Run) -> dict[str, Any]:
        model, chain, history = self.model, run.state, run.history
        self.first_rates = self.first_rates or _rates(model)
        plain = [field.name for field in fields(Report) if field.name not in ("Q", "R", "writer")]
        return {
            "first_rates": self.first_rates,
            "kept": run.kept,
            "probe": self._probe(chain),
            "model": dict(model.state_dict()),
            "optimizers": [optimizer.state_dict() for optimizer in model.estimator.optimizers()],
            "state": vars(chain),
            "Q": history.Q,
            "R": history.R,
            "reports": json.dumps([{name: getattr(r, name) for name in plain} for r in history]),
        }

    def _mismatch(self, difference: str) -> CheckpointMismatch:
        return CheckpointMismatch(
            f"The checkpoint {self.path} was written by a fit with {difference}. Repeat that "
            "fit's data and options, or start afresh with resume=False (without --resume)."
        )


def _rates(model: ParameterModule) -> list[float]:
    """Return those of the last optimiser, which is the user's own."""
    optimizers = model.estimator.optimizers()[-1:]
    return [float(group["lr"]) for optimizer in optimizers for group in optimizer.param_groups]


def _differences(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    found = []
    for name, value in stored.items():
        # Seasons that are left to the data may be none.
        if name == "learning_rate" or (name, value, current.get(name)) == ("seasons", [], AUTO):
            continue
        if isinstance(value, dict) and isinstance(current.get(name), dict):
            found += _differences(value, current[name])
        elif value != current.get(name):
            found.append(f"{name} was {value!r} and is now {current.get(name)!r}")
    return found
