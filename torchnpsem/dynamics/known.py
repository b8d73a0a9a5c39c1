"""A map that the user writes down. A vector field is in `ode.py`."""

from typing import Any

from torch import Tensor

from torchnpsem.dynamics.optimizing import OptimizerOption
from torchnpsem.dynamics.tuning import MAP_RATE
from torchnpsem.dynamics.written import Code, WrittenDynamics, rows_for
from torchnpsem.errors import InputError
from torchnpsem.ssm.dynamics import checked_output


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
