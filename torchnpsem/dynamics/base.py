"""What the built-in estimators share."""

from typing import Self

from torch import Tensor

from torchnpsem.ssm.dynamics import Dynamics


class CloudDynamics(Dynamics):
    """The built-in estimators: standardised, and defined by `predict`."""

    standardized = True

    @property
    def own_code(self) -> bool:
        return not type(self).__module__.startswith("torchnpsem.")

    def fork(self) -> Self:
        # A refit sets new buffers. Only weights under an optimiser move in place, as torch has it.
        return self.shallow_copy()

    def forward(self, states: Tensor, covariates: Tensor | None = None) -> Tensor:
        if covariates is None:
            return self.predict(states.unsqueeze(0), states.new_empty(1, 0), None).squeeze(0)
        return self.predict(states.unsqueeze(1), covariates, None).squeeze(1)
