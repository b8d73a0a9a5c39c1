"""Dynamics that the user writes down, in the user's units, and the training of their parameters."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchnpsem.core.modes import check_is_a_function, evaluating
from torchnpsem.core.runtime import borrowed_global_generator
from torchnpsem.core.sampling import categorical, uniform
from torchnpsem.core.stored import Note
from torchnpsem.dynamics.copies import FoldCopies
from torchnpsem.dynamics.optimizing import (
    Figures,
    OptimizerOption,
    check_learning_rate,
    is_trainable,
    make_optimizer,
)
from torchnpsem.dynamics.tuning import (
    MAP_BATCH_ROWS,
    MAP_FIRST_STEPS,
    MAP_FOLDS,
    MAP_LAST_STEPS,
    MAP_RATE,
    MAP_STEPS,
    MOST_REFIT_ROWS,
    VALUES_PER_WEIGHT,
)
from torchnpsem.errors import InputError, warn
from torchnpsem.ssm.catalog import Catalog
from torchnpsem.ssm.dynamics import Dynamics

Code = Callable[..., Tensor]


class WrittenDynamics(Dynamics):
    """A function or a module that is the whole of m. Subclasses say how it makes a step."""

    role: str  # the name of the argument, and of the attribute, that holds it
    trained = Note[Figures | None]()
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
        self.optimizer, self.learning_rate = (
            optimizer,
            check_learning_rate(rate, MAP_RATE, optimizer),
        )
        self.copies = FoldCopies(code, MAP_FOLDS) if isinstance(code, nn.Module) else None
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

    @property
    def left_untrained(self) -> bool:
        return self.learn is None and not self.learns and is_trainable(self.code)

    def diagnostics(self) -> Figures:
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
            return self.copies.by_fold(of, self._fold_of(times))
        with evaluating(self.code):
            if not (self._checked or cloud.is_meta):
                check_is_a_function(
                    lambda rows: of(self.code, slice(1), rows[None])[0], cloud[0, 0], self.role
                )
                self._checked = True
            return of(self.code, slice(None))

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        self.go_on()

    def go_on(self) -> None:
        if self.copies is not None and self._trains:
            self.copies.hold(False)
            self.copies.optimizer = make_optimizer(
                self.optimizer, self.copies.own, self.learning_rate
            )

    def finish(self) -> None:
        if self.copies is not None and self._trains:
            self.copies.hold(False)

    def refit(self, catalog: Catalog) -> None:
        if self.copies is None or not self._trains:
            return
        pairs, copies = catalog.pairs(MOST_REFIT_ROWS), self.copies
        clouds, spans = pairs.states.unsqueeze(1), catalog.spans
        spans = None if spans is None else spans[pairs.times]
        self._checked = False  # Zeros in a last layer can hide a fault until it has trained.
        self.predict_over(clouds[:1], pairs.covariates[:1], None, spans)

        values = pairs.successors.numel() // pairs.paths
        weights = sum(part.numel() for part in copies.own.parameters() if part.requires_grad)
        copies.hold(not catalog.unseen and VALUES_PER_WEIGHT * weights > values)
        self.span = catalog.steps
        steps = MAP_LAST_STEPS if catalog.final else MAP_STEPS
        steps = steps if catalog.iteration else MAP_FIRST_STEPS
        batches = self._draw_rows(pairs.times, steps, catalog)
        spread = pairs.successors.std(0).clamp_min(1e-12)
        if spans is not None:
            spread = spread * (spans[:, 1:] / spans[:, 1].mean()).sqrt().to(spread)
        spread = spread.expand_as(pairs.successors)

        def loss(member: int, step: int) -> Tensor:
            rows = batches[member, step]
            own_spans = None if spans is None else spans[rows]
            means = self.step(self.code, clouds[rows], pairs.covariates[rows], own_spans)
            return ((means[:, 0] - pairs.successors[rows]) / spread[rows]).square().mean()

        with borrowed_global_generator(catalog.generator):
            self.trained = copies.descend(loss, steps)

    def _fold_of(self, times: Tensor) -> Tensor:
        return (times * MAP_FOLDS // self.span).clamp(0, MAP_FOLDS - 1)

    def _draw_rows(self, times: Tensor, steps: int, catalog: Catalog) -> Tensor:
        """Return rows (members, steps, batch) that skip each member's fold and its margin."""
        members = torch.arange(MAP_FOLDS + 1, device=times.device).unsqueeze(1)
        margin = min(catalog.memory, catalog.steps // (2 * MAP_FOLDS))
        near = [self._fold_of(times + shift) == members for shift in (-margin, margin)]
        log_weights = -30.0 * (near[0] | near[1])
        draws = uniform((len(members), steps * MAP_BATCH_ROWS), log_weights, catalog.generator)
        return categorical(log_weights, draws).view(len(members), steps, -1)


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
