"""Dynamics that the user writes down, in the user's units: a map, or a vector field."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import torchdiffeq
from torch import Tensor, nn
from torchdiffeq._impl.odeint import SOLVERS

from torchnpsem.core.runtime import borrowed_global_generator, has_float64
from torchnpsem.dynamics.optimizing import (
    OptimizerOption,
    check_learning_rate,
    descend,
    make_optimizer,
)
from torchnpsem.dynamics.tuning import (
    FIELD_BATCH_ROWS,
    FIELD_FIRST_AND_LAST_STEPS,
    FIELD_STEPS,
    MOST_REFIT_ROWS,
)
from torchnpsem.errors import InputError, check_choice, check_count
from torchnpsem.ssm.catalog import Catalog
from torchnpsem.ssm.dynamics import Dynamics, checked_output

FIXED_STEP_METHODS = ("euler", "midpoint", "heun3", "rk4")
ADAPTIVE_METHODS = ("dopri8", "dopri5", "bosh3", "fehlberg2", "adaptive_heun")


class FunctionDynamics(Dynamics):
    """A known map, in the user's units.

    Args:
        fn: `fn(states)`, or `fn(states, covariates)`, from rows (n, d) and (n, c) to (n, d).
            With an `order` above 1 the states are (n, order, d), oldest first.
    """

    def __init__(self, fn: Callable[..., Tensor]) -> None:
        super().__init__()
        self.arguments = _argument_counts(fn, "fn")
        self.fn = fn

    def forward(self, states: Tensor, covariates: Tensor | None = None) -> Tensor:
        given = [states] if covariates is None else [states, covariates]
        if len(given) not in self.arguments:
            raise InputError(
                f"fn cannot be called with {len(given)} argument(s). Write fn(states) for a fit "
                "without covariates, and fn(states, covariates) for one with them."
            )
        return self.fn(*given)


class ODEDynamics(Dynamics):
    """The flow of a vector field over one step, integrated by torchdiffeq.

    Args:
        field: `field(t, x)`, `field(x)`, or with covariates `field(t, x, z)`; t runs from 0 to
            dt in every step. A module with trainable parameters is trained on the catalog.
        dt: the time between two rows.
        method: a torchdiffeq solver. Adaptive ones read from the device at every step.
        steps: the steps that a fixed-step solver takes over dt.
        optimizer: for a learnable field: an optimiser, or a function from parameters to one.
        learning_rate: of Adam, the default optimiser.
    """

    def __init__(
        self,
        field: Callable[..., Tensor],
        dt: float,
        method: str = "rk4",
        steps: int = 4,
        optimizer: OptimizerOption | None = None,
        learning_rate: float = 0.02,
    ) -> None:
        super().__init__()
        if not isinstance(dt, int | float) or not 0 < dt < torch.inf:
            raise InputError(f"dt must be a positive number, the time between rows, not {dt!r}.")
        check_choice("method", method, SOLVERS)
        self.arguments = _argument_counts(field, "field")
        self.field, self.dt, self.method = field, float(dt), method
        self.steps = check_count("steps", steps)
        self.optimizer, self.learning_rate = optimizer, check_learning_rate(learning_rate)
        self._optimizers: list[torch.optim.Optimizer] = []

    @property
    def learns(self) -> bool:
        return any(parameter.requires_grad for parameter in self.parameters())

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("dt", "method", "steps", "learning_rate")}

    def optimizers(self) -> list[torch.optim.Optimizer]:
        return self._optimizers

    def forward(self, states: Tensor, covariates: Tensor | None = None) -> Tensor:
        fixed = self.method in FIXED_STEP_METHODS
        grid = self._grid(states, self.steps if fixed else 1)
        # An adaptive solver keeps time in float64 unless told otherwise.
        narrow = self.method in ADAPTIVE_METHODS and not has_float64(states.device)
        options = {"dtype": states.dtype} if narrow else None
        field = self._velocity(covariates)
        return torchdiffeq.odeint(field, states, grid, method=self.method, options=options)[-1]

    def predict(self, cloud: Tensor, covariates: Tensor, times: Tensor | None) -> Tensor:
        if cloud.ndim > 3:
            raise InputError("A vector field has no memory. With ODEDynamics, leave `order` at 1.")
        if self.method not in FIXED_STEP_METHODS:
            return super().predict(cloud, covariates, times)
        # The same steps as `odeint` takes, without its checks, which wait for the device.
        states = cloud.flatten(0, 1)
        rows = covariates.repeat_interleave(cloud.shape[1], 0) if covariates.shape[1] else None
        velocity = self._velocity(rows)
        solver = SOLVERS[self.method](func=velocity, y0=states, atol=0.0)
        grid, size = self._grid(states, self.steps).unbind(), self.dt / self.steps
        for step in range(self.steps):
            states = (
                states + solver._step_func(velocity, grid[step], size, grid[step + 1], states)[0]
            )
        return states.view_as(cloud)

    def reset(self, linear: Tensor, generator: torch.Generator) -> None:
        if self.learns:
            self._optimizers = [make_optimizer(self.optimizer, self, self.learning_rate)]

    def refit(self, catalog: Catalog) -> None:
        if not self.learns:
            return
        pairs = catalog.pairs(MOST_REFIT_ROWS)
        spread = pairs.successors.std(0).clamp_min(1e-12)

        def loss() -> Tensor:
            rows = torch.randint(
                len(pairs), (FIELD_BATCH_ROWS,), generator=catalog.generator, device=spread.device
            )
            covariates = pairs.covariates[rows] if pairs.covariates.shape[1] else None
            errors = self(pairs.states[rows], covariates) - pairs.successors[rows]
            return (errors / spread).square().mean()

        steps = (
            FIELD_FIRST_AND_LAST_STEPS if catalog.final or not catalog.iteration else FIELD_STEPS
        )
        with borrowed_global_generator(catalog.generator):
            descend(loss, self._optimizers, steps, anneal=catalog.final)

    def _grid(self, like: Tensor, steps: int) -> Tensor:
        return torch.linspace(0, self.dt, steps + 1, dtype=like.dtype, device=like.device)

    def _velocity(self, covariates: Tensor | None) -> Callable[..., Tensor]:
        if not self.arguments & ({1, 2} if covariates is None else {3}):
            raise InputError(
                "The field does not take the right arguments. Write field(t, x) for a fit "
                "without covariates, and field(t, x, z) for one with them."
            )

        def velocity(t: Tensor, x: Tensor, **_: object) -> Tensor:
            if covariates is not None:
                return checked_output(self.field(t, x, covariates), x, "The field")
            given = (x,) if min(self.arguments) == 1 else (t, x)
            return checked_output(self.field(*given), x, "The field")

        return velocity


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
