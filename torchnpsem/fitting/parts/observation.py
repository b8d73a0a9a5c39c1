"""The update of the observation noise: R, and the shape of its tails."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.fitting.parts.base import Part, Sampled, Scalars
from torchnpsem.fitting.parts.noise import stretched
from torchnpsem.ssm.observation import R_from, noise_variances, residual_scatter
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.tails import StudentTails


class Residuals(NamedTuple):
    """Of y - H x."""

    scatter: Tensor  # (p, p), summed over the steps
    counts: Tensor  # (p,)
    # Where the tails are due: one path's squares (T, p), and the steps at which they count.
    squares: Tensor | None
    observed: Tensor


@dataclass(frozen=True)
class ObservationNoise(Part[Residuals | None]):
    phase = "noise"

    accelerated: bool = False
    # The tails move slowly, and estimating them reads from the device.
    tails_every: int = 1
    inertia: int = 0  # as for `ProcessNoise`

    def statistics(self, parameters: Parameters, sampled: Sampled) -> Residuals | None:
        series, form = sampled.series, parameters.forms.R
        due = parameters.tails is not None and sampled.iteration % self.tails_every == 0
        if form.kind == "fixed" and not due:
            return None
        residuals = sampled.space.residuals(series, sampled.sweep.paths)
        squares = None
        if due:
            variances = noise_variances(replace(series, weights=None), parameters.R)
            squares = residuals[0].square() / variances
        scatter, counts = residual_scatter(series, residuals, parameters.R, form.diagonal)
        return Residuals(scatter, counts, squares, series.observed)

    def updated(self, parameters: Parameters, statistics: Residuals | None) -> Parameters:
        if statistics is None:
            return parameters
        old, form, tails = parameters.R, parameters.forms.R, parameters.tails
        scatter, counts = statistics.scatter, statistics.counts
        if self.inertia:
            scatter, counts = scatter + self.inertia * precise(old), counts + self.inertia
        R = R_from(scatter, counts, old, form)
        R = stretched(old, R, form) if self.accelerated else R
        if statistics.squares is not None:
            squares = statistics.squares * old.diagonal() / R.diagonal()
            tails = StudentTails.estimate(squares[statistics.observed])
        return replace(parameters, R=R, tails=tails)

    def scalars(self, parameters: Parameters, statistics: Residuals | None) -> Scalars:
        tails = {} if parameters.tails is None else vars(parameters.tails)
        return {f"tails/{name}": value for name, value in tails.items()}
