"""m, bound to the covariates of one series."""

from dataclasses import dataclass

from torch import Tensor

from torchnpsem.core.runtime import placed
from torchnpsem.data.encoding import Encoder
from torchnpsem.data.observer import dtype_for
from torchnpsem.ssm.dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class Transition:
    """A smoother calls it. A kernel reads `dynamics.kernel_tensors()` and `covariates` instead."""

    dynamics: Dynamics
    covariates: Tensor  # (T, c), in the units that the dynamics work in
    encoder: Encoder
    leave_out: bool  # whether this is the series being fitted

    def __call__(self, cloud: Tensor, times: Tensor) -> Tensor:
        """Map a standardised cloud (B, N, d) to its means at the steps `times` (B,)."""
        dynamics, covariates = self.dynamics, self.covariates[times]
        left_out = times if self.leave_out else None
        if dynamics.standardized:
            return dynamics.predict(cloud, covariates, left_out)
        scale, device = self.encoder.states, cloud.device
        dtype = dtype_for(dynamics, self.encoder.user_dtype, device)
        states, covariates = (placed(x, device, dtype) for x in (scale.restore(cloud), covariates))
        means = scale.standardize(dynamics.predict(states, covariates, left_out))
        return placed(means, device, cloud.dtype)
