"""Dynamics that the user writes down, in the user's units, and the training of their parameters.

A map is here, and a vector field in `ode.py`.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchnpsem.dynamics.base import MOST_REFIT_ROWS
from torchnpsem.dynamics.ensembles import BATCH_ROWS, Copies, Folds, drawn
from torchnpsem.dynamics.training import (
    MOST_JUDGED_ROWS,
    Metrics,
    OptimizerOption,
    check_learning_rate,
    is_trainable,
    make_optimizer,
)
from torchnpsem.errors import InputError, warn
from torchnpsem.kernels.program import Value
from torchnpsem.kernels.tracer import trace
from torchnpsem.modules import Note, check_is_a_function, evaluating
from torchnpsem.runtime import repeats
from torchnpsem.sampling import borrowed_global_generator
from torchnpsem.ssm.dynamics import Catalog, Estimator, Pairs, checked_output

Code = Callable[..., Tensor]
# Its solver is costly, so it takes few steps, but for the first refit and the last.
MAP_RATE, MAP_STEPS, MAP_FIRST_AND_LAST_STEPS = 0.02, 8, 100
# Enough for a network on scaled inputs to copy a teacher.
DISTILLING_STEPS = 1000
# No one rate suits every large module. So its moves are cut after a refit that raised the left-out
# error by over this share, and lengthened otherwise. They begin short, since it begins well.
TOLERATED_RISE, REACH_CUT, REACH_GROWTH, FIRST_REACH = 0.01, 0.6, 1.2, 0.1
# Each fold costs a copy to train and to call.
MAP_FOLDS = 3
# A weight takes about one value's share off Q, so with this many values each it needs no folds.
VALUES_PER_WEIGHT = 50


class WrittenDynamics(Estimator):
    """A function or a module that is the whole of m. Subclasses say how it makes a step."""

    role: str  # the name of the argument, and of the attribute, that holds it
    trained = Note[Metrics | None]()
    reach = Note[float | None]()  # the share of the optimiser's moves that is taken
    span = Note[int]()  # the steps that the folds divide

    def __init__(
        self, code: Code, learn: bool | None, optimizer: OptimizerOption | None, rate: float
    ) -> None:
        super().__init__()
        self.arguments = _argument_counts(code, self.role)
        if learn and not is_trainable(code):
            raise InputError(
                f"There is nothing to train in {self.role}. Make it a torch.nn.Module with "
                "parameters that require a gradient, or leave out learn=."
            )
        if optimizer is not None and (learn is False or not is_trainable(code)):
            warn(f"The optimiser has no use while {self.role} is not trained. Leave it out.")
        setattr(self, self.role, code)
        self.learn = True if learn is None and optimizer is not None else learn
        self.optimizer = optimizer
        self.learning_rate = check_learning_rate(rate, MAP_RATE, optimizer)
        self.copies = Copies(code, MAP_FOLDS) if isinstance(code, nn.Module) else None
        self._checked = False

    @property
    def code(self) -> Code:
        return getattr(self, self.role)

    @property
    def users_module(self) -> nn.Module | None:
        return self.code if isinstance(self.code, nn.Module) else None

    @property
    def learns(self) -> bool:
        subclassed = type(self).refit is not WrittenDynamics.refit
        return subclassed or self._trains

    @property
    def _trains(self) -> bool:
        return bool(self.learn) and is_trainable(self.code)

    def is_large_for(self, values: int) -> bool:
        if self.users_module is None or not self._trains:
            return False
        parts = [part for part in self.users_module.parameters() if part.requires_grad]
        # A lazy layer has no size before its first call, and is part of a network.
        return (
            any(map(is_lazy, parts)) or VALUES_PER_WEIGHT * sum(map(Tensor.numel, parts)) > values
        )

    def diagnostics(self) -> Metrics:
        return self.trained or {} if self._trains else {}

    def optimizers(self) -> list[torch.optim.Optimizer]:
        return self.copies.optimizers() if self.copies is not None and self._trains else []

    def step(self, code: Code, cloud: Tensor, covariates: Tensor, spans: Tensor | None) -> Tensor:
        """Do as `predict_over`, with `code` or a copy of it."""
        raise NotImplementedError

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        return self.predict_over(cloud, covariates, times, None)

    def predict_over(
        self, cloud: Tensor, covariates: Tensor, times: Tensor | None, spans: Tensor | None
    ) -> Tensor:
        def of(code: Code, blocks: Tensor | slice, cloud: Tensor = cloud) -> Tensor:
            own_spans = None if spans is None else spans[blocks]
            return self.step(code, cloud[blocks], covariates[blocks], own_spans)

        if times is not None and self.copies is not None and self.copies.folds:
            return self.copies.serve(of, self._cut(times).of(times), len(cloud))
        with evaluating(self.code):
            if not (self._checked or cloud.is_meta):
                check_is_a_function(
                    lambda rows: of(self.code, slice(1), rows[None])[0], cloud[0, 0], self.role
                )
                self._checked = True
            return of(self.code, slice(None))

    def kernel_program(
        self, states: Value, covariates: Value, span: Value | None, fold: int | None
    ) -> Value:
        self._check_inherits(WrittenDynamics, "predict", "predict_over")
        code = self.code if fold is None or self.copies is None else self.copies.folds[fold]
        with evaluating(code):
            return self._written_out(code, states, covariates, span)

    def _written_out(
        self, code: Code, states: Value, covariates: Value, span: Value | None
    ) -> Value:
        return trace(lambda x, z: self.step(code, x[None], z, None)[0], states, covariates)

    def kernel_folds(self, times: Tensor) -> tuple[int, Tensor] | None:
        held = self.copies is not None and self.copies.folds
        return (MAP_FOLDS, self._cut(times).of(times)) if held else None

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        if self._trains:
            self.forget_notes()
        self.go_on()

    def go_on(self) -> None:
        if (module := self.users_module) is not None and self._trains:
            self.copies = Copies(module, MAP_FOLDS)
            self.copies.optimizer = make_optimizer(self.optimizer, module, self.learning_rate)

    def finish(self) -> None:
        if self.copies is not None and self._trains:
            self.copies.hold(False)

    def refit(self, catalog: Catalog) -> None:
        if self.copies is None or not self._trains:
            return
        pairs, copies = catalog.pairs(MOST_REFIT_ROWS), self.copies
        error = partial(self._error, pairs, catalog.spans, pairs.successors.std(0).clamp_min(1e-12))
        judged = torch.arange(len(pairs), device=pairs.times.device)
        judged = judged[:: 1 + len(pairs) // (2 * MOST_JUDGED_ROWS)]
        self._checked = False  # Zeros in a last layer can hide a fault until it has trained.
        error(judged[:1])
        large = self.is_large_for(pairs.successors.numel() // pairs.paths)
        copies.hold(large and not (catalog.unseen or catalog.exact))
        self.span = catalog.steps

        between = catalog.iteration and not catalog.final
        steps = MAP_STEPS if between else repeats(MAP_FIRST_AND_LAST_STEPS)
        reach = self.reach or (FIRST_REACH if large and catalog.iteration else 1.0)
        if catalog.exact:  # Each further round is twice as long.
            steps, reach = repeats(DISTILLING_STEPS) * 2**catalog.iteration, 1.0
        margin = min(catalog.memory, catalog.steps // (2 * MAP_FOLDS))
        near = self._cut(judged).near(pairs.times, copies.size, margin)
        batches = drawn(~near, catalog.generator, steps, BATCH_ROWS)
        adapts = (large or self.reach) and not catalog.exact
        before = error(judged, left_out=True) if adapts else None
        with borrowed_global_generator(catalog.generator):
            figures = copies.descend(lambda fold, step: error(batches[fold, step]), steps, reach)
        self.trained = figures | {"train/reach": reach}
        if before is not None:
            rose = error(judged, left_out=True) > (1 + TOLERATED_RISE) * before
            self.reach = min(reach * (REACH_CUT if rose else REACH_GROWTH), 1.0)

    def _error(
        self, pairs: Pairs, spans: Tensor | None, unit: Tensor, rows: Tensor, left_out: bool = False
    ) -> Tensor:
        """Return the mean squared error of some pairs, weighed by their noise."""
        times, clouds = pairs.times[rows], pairs.states[rows].unsqueeze(1)
        spans = None if spans is None else spans[times]
        means = self.predict_over(
            clouds, pairs.covariates[rows], times if left_out else None, spans
        )
        squares = ((means[:, 0] - pairs.successors[rows]) / unit).square()
        if spans is not None:
            squares = squares * (spans[:, 1].mean() / spans[:, 1:]).to(squares)
        return squares.mean()

    def _cut(self, like: Tensor) -> Folds:
        return Folds.even(MAP_FOLDS, self.span, like.device)


def rows_for(cloud: Tensor, covariates: Tensor) -> Tensor | None:
    """Return each particle's covariates, (B N, c), if there are any."""
    return covariates.repeat_interleave(cloud.shape[1], 0) if covariates.shape[1] else None


def _argument_counts(function: Any, name: str) -> set[int]:
    """Return the numbers of positional arguments, up to three, that `function` accepts."""
    if not callable(function):
        raise InputError(f"{name} must be a function or a module, not {function!r}.")
    try:
        signature = inspect.signature(
            function.forward if isinstance(function, nn.Module) else function
        )
    except ValueError:  # torch's built-in functions have none
        return {1}
    counts = set()
    for count in (1, 2, 3):
        try:
            signature.bind(*[None] * count)
        except TypeError:
            continue
        counts.add(count)
    return counts


class FunctionDynamics(WrittenDynamics):
    """A map that you write, in your own units.

    Args:
        fn: `fn(states)`, or `fn(states, covariates)`, from rows (n, d) and (n, c) to (n, d).
            With an `order` above 1 the states are (n, order, d), oldest first.
        learn: whether `fit` trains `fn`, a module. None does not, but warns if it could.
        optimizer: an optimiser of `fn`, or a function from parameters to one. It implies `learn`.
        learning_rate: of Adam, the default optimiser.
    """

    role = "fn"

    def __init__(
        self,
        fn: Code,
        *,
        learn: bool | None = None,
        optimizer: OptimizerOption | None = None,
        learning_rate: float = MAP_RATE,
    ) -> None:
        super().__init__(fn, learn, optimizer, learning_rate)

    def settings(self) -> dict[str, Any]:
        return {"learn": True, "learning_rate": self.learning_rate} if self.learn else {}

    def forward(self, states: Tensor, covariates: Tensor | None = None) -> Tensor:
        return self._called(self.code, states, covariates)

    def step(self, code: Code, cloud: Tensor, covariates: Tensor, spans: Tensor | None) -> Tensor:
        # Through `forward` where that is possible, since a subclass may have its own.
        states, rows = cloud.flatten(0, 1), rows_for(cloud, covariates)
        given = [states] if rows is None else [states, rows]
        means = self(*given) if code is self.code else self._called(code, states, rows)
        newest = states if states.ndim == 2 else states[:, -1]
        return checked_output(means, newest, "The dynamics").reshape(*cloud.shape[:2], -1)

    def _called(self, code: Code, states: Tensor, covariates: Tensor | None) -> Tensor:
        given = [states] if covariates is None else [states, covariates]
        if len(given) not in self.arguments:
            raise InputError(
                f"fn cannot be called with {len(given)} argument(s). Write fn(states) for a fit "
                "without covariates, and fn(states, covariates) for one with them."
            )
        return code(*given)
