"""The flow of a vector field, by torchdiffeq.

A Runge-Kutta method's steps are taken without its checks, or written out for the kernels.
"""

from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import torch
import torchdiffeq
from torch import Tensor
from torchdiffeq._impl.odeint import SOLVERS
from torchdiffeq._impl.solvers import FixedGridODESolver

from torchnpsem.dynamics.training import OptimizerOption
from torchnpsem.dynamics.written import MAP_RATE, Code, WrittenDynamics, rows_for
from torchnpsem.errors import InputError, check_choice, check_count, warn
from torchnpsem.kernels.program import NotCompilable, Op, Value, apply, reads
from torchnpsem.kernels.tracer import trace
from torchnpsem.modules import evaluating
from torchnpsem.runtime import check_size, has_float64
from torchnpsem.ssm.dynamics import checked_output

RUNGE_KUTTA_METHODS = ("euler", "midpoint", "heun2", "heun3", "rk4")
ADAPTIVE_METHODS = ("dopri8", "dopri5", "bosh3", "fehlberg2", "adaptive_heun")
USUAL_STEPS = 4


class ODEDynamics(WrittenDynamics):
    """The flow of a vector field over one step, integrated by torchdiffeq.

    Args:
        field: `field(t, x)`, `field(x)`, or with covariates `field(t, x, z)`. t is a scalar: the
            time that `times=` gives, and otherwise k dt at step k.
        dt: the time between two rows. With `times=`, the interval that Q and `steps` are for.
        method: a torchdiffeq solver. Adaptive ones read from the device at every step.
        steps: the steps that a fixed-grid solver takes over dt.
        optimizer: for a learnable field: an optimiser, or a function from parameters to one.
        learning_rate: of Adam, the default optimiser.
        learn: whether `fit` trains the field. None does, if it is a module with parameters.
    """

    role = "field"

    def __init__(
        self,
        field: Code,
        dt: float,
        method: str = "rk4",
        steps: int = USUAL_STEPS,
        optimizer: OptimizerOption | None = None,
        learning_rate: float = MAP_RATE,
        *,
        learn: bool | None = None,
    ) -> None:
        super().__init__(field, learn, optimizer, learning_rate)
        if not isinstance(dt, int | float) or not 0 < dt < torch.inf:
            raise InputError(f"dt must be a positive number, the time between rows, not {dt!r}.")
        check_choice("method", method, SOLVERS)
        self.dt, self.method, self.steps = float(dt), method, check_count("steps", steps)
        check_size("steps", steps, 1000)  # A kernel writes each of them out.
        self.learn, self.time_step = learn is not False, self.dt
        if not self.has_grid and steps != USUAL_STEPS:
            warn(f"{method} chooses its own steps. Leave out steps=, or use a fixed-grid method.")
        # Both are found at the first call with true times.
        self._reads_time: bool | None = None
        self._vectorises = True

    @property
    def has_grid(self) -> bool:
        return issubclass(SOLVERS[self.method], FixedGridODESolver)

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("dt", "method", "steps", "learning_rate")}

    def reads_time(self, states: Tensor, covariates: Tensor | None) -> bool:
        """Find out whether the field uses its t, by calling it without one.

        Args:
            states: rows (n, d).
            covariates: rows (n, c), if the field takes them.

        Returns:
            False if it made do.
        """
        if self._reads_time is None:
            try:
                with evaluating(self.code):
                    self._velocity(self.code, None, states, covariates)
                self._reads_time = False
            except Exception:  # Any real fault shows again at the next call.
                self._reads_time = True
        return self._reads_time

    def forward(self, states: Tensor, covariates: Tensor | None = None) -> Tensor:
        return self._odeint(
            lambda t, x: self._velocity(self.code, t, x, covariates), states, self.dt
        )

    def step(self, code: Code, cloud: Tensor, covariates: Tensor, spans: Tensor | None) -> Tensor:
        if cloud.ndim > 3:
            raise InputError("A vector field has no memory. With ODEDynamics, leave `order` at 1.")
        states, rows = cloud.flatten(0, 1), rows_for(cloud, covariates)
        if spans is None:
            flowed = self._flow(lambda t, x, **_: self._velocity(code, t, x, rows), states, self.dt)
            return flowed.view_as(cloud)
        begins, lengths = spans.to(cloud).unbind(1)
        forced, shape = self.reads_time(states, rows), cloud.shape[:2]
        rates = lengths.repeat_interleave(shape[1]).unsqueeze(1)

        # Each block has its own interval, so all are integrated over its share, from 0 to 1.
        def velocity(share: Tensor, x: Tensor, **_: object) -> Tensor:
            if not forced:
                return rates * self._velocity(code, share, x, rows)
            blocks = [part.unflatten(0, shape) for part in (x, rows) if part is not None]
            return rates * self._each_block(code, begins + share * lengths, *blocks).flatten(0, 1)

        return self._flow(velocity, states, 1.0).view_as(cloud)

    def _written_out(
        self, code: Code, states: Value, covariates: Value, span: Value | None
    ) -> Value:
        """Trace the field once, and repeat its instructions for each stage of each step."""
        self._check_inherits(ODEDynamics, "step")
        if self.method not in RUNGE_KUTTA_METHODS:
            raise NotCompilable(f"{self.method} is none of {', '.join(RUNGE_KUTTA_METHODS)}")
        writer, (shares, table) = states.writer, _butcher_tableau(self.method)
        size = writer.value(self.dt / self.steps) if span is None else span[1] / self.steps
        clock = apply(Op.COPY, writer.value(0.0) if span is None else span[0])
        state = apply(Op.COPY, states)
        factors = {weight: size * weight for weight in sorted(set(chain(*table)))}
        t, x = writer.reserve(()), writer.reserve(state.places.shape)
        with writer.set_aside() as field:
            slope = trace(
                lambda t, x, z: self._velocity(code, t, x, z if z.shape[1] else None),
                t.like(states.example.new_zeros(())),
                x.like(states.example),
                covariates,
            )
            if np.isin(slope.places, x.places).any():  # x is overwritten while the slope is read.
                slope = apply(Op.COPY, slope)
        timed = reads(field, t) or np.isin(slope.places, t.places).any()
        with writer.set_aside() as one_step:
            sums = [state] * len(table)
            apply(Op.COPY, state, into=x)
            for stage, share in enumerate(shares):
                if timed:
                    apply(Op.MULTIPLY_ADD, size, share, clock, into=t)
                writer.code += field
                # Row `stage` is now complete: the next stage's state, or the step's result.
                for later in reversed(range(stage, len(table))):
                    into = None if later > stage else x if stage < len(table) - 1 else state
                    if (weight := table[later][stage]) or into:
                        terms = slope, factors[weight], sums[later]
                        sums[later] = apply(Op.MULTIPLY_ADD, *terms, into=into)
            apply(Op.ADD, clock, size, into=clock)
        writer.code += one_step * self.steps
        return state

    def _each_block(self, code: Code, *given: Tensor) -> Tensor:
        """Call the field with one time for each block, which it sees as a scalar."""

        def one(t: Tensor, x: Tensor, z: Tensor | None = None) -> Tensor:
            return self._velocity(code, t, x, z)

        if self._vectorises:
            try:
                return torch.vmap(one, randomness="different")(*given)
            except RuntimeError:
                pass
        found = torch.stack([one(*block) for block in zip(*given, strict=True)])
        if self._vectorises:
            self._vectorises = False
            warn(
                "The field cannot be vectorised over t, so it is called for each time in turn, "
                "which is slow. Use torch.where for `if`, and torch.sin for math.sin."
            )
        return found

    def _flow(self, velocity: Code, states: Tensor, end: float) -> Tensor:
        if self.method not in RUNGE_KUTTA_METHODS:
            return self._odeint(velocity, states, end)
        # The same steps as `odeint` takes, without its checks, which wait for the device.
        solver = SOLVERS[self.method](func=velocity, y0=states, atol=0.0)
        grid, size = self._grid(states, end).unbind(), end / self.steps
        for step in range(self.steps):
            move = solver._step_func(velocity, grid[step], size, grid[step + 1], states)[0]
            states = states + move
        return states

    def _odeint(self, velocity: Code, states: Tensor, end: float) -> Tensor:
        grid = self._grid(states, end)
        if self.method not in ADAPTIVE_METHODS:
            return torchdiffeq.odeint(velocity, states, grid, method=self.method)[-1]
        # All rows share one step, so one that is not finite would stop the rest.
        lost = ~(states + velocity(grid[0], states)).isfinite().all(-1, keepdim=True)
        tolerance = max(1e-7, 100 * torch.finfo(states.dtype).eps)
        found = torchdiffeq.odeint(
            lambda t, x: velocity(t, x).masked_fill(lost, 0),
            states.masked_fill(lost, 0),
            grid,
            rtol=tolerance,
            atol=tolerance / 100,
            method=self.method,
            # It keeps time in float64 unless told otherwise.
            options=None if has_float64(states.device) else {"dtype": states.dtype},
        )
        return found[-1].masked_fill(lost, torch.nan)

    def _grid(self, like: Tensor, end: float) -> Tensor:
        points = 1 + (self.steps if self.has_grid else 1)
        return torch.linspace(0, end, points, dtype=like.dtype, device=like.device)

    def _velocity(self, code: Code, t: Tensor | None, x: Tensor, z: Tensor | None) -> Tensor:
        if not self.arguments & ({1, 2} if z is None else {3}):
            raise InputError(
                "The field does not take the right arguments. Write field(t, x) for a fit "
                "without covariates, and field(t, x, z) for one with them."
            )
        given = (t, x, z) if z is not None else (x,) if min(self.arguments) == 1 else (t, x)
        return checked_output(code(*given), x, "The field")


@cache
def _butcher_tableau(method: str) -> tuple[list[float], list[list[float]]]:
    """Read a method off torchdiffeq: each stage's time; the later stages' weights, and the end's.

    If stage k has the slope e_k, each state that the solver forms is its own row of the tableau.
    """
    basis, shares, rows = torch.eye(8, dtype=torch.float64), [], []

    def slope(t: Tensor, x: Tensor, **_: object) -> Tensor:
        shares.append(float(t))
        rows.append(x.tolist())
        return basis[len(rows) - 1]

    solver = SOLVERS[method](func=slope, y0=0 * basis[0], atol=0.0)
    move = solver._step_func(slope, 0.0, 1.0, 1.0, 0 * basis[0])[0]
    return shares, [*rows[1:], move.tolist()]
