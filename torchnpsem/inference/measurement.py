"""What a posterior of the state says about a new measurement."""

from dataclasses import replace

from scipy.special import ndtri, stdtrit
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.data.decoding import PathSummary
from torchnpsem.data.series import Series
from torchnpsem.ssm.parameters import Parameters


def with_measurements(summary: PathSummary, parameters: Parameters, series: Series) -> PathSummary:
    """Add the mean and the variance of H x + noise. `summary` covers the last steps of `series`."""
    steps, R = len(summary.mean), parameters.R

    def own(part: Tensor) -> Tensor:
        return series.without_lead_in(part)[-steps:]

    if parameters.uncertainty is not None:
        R = parameters.uncertainty.R.mean(0)
    noise = precise((R if series.known_R is None else own(series.known_R)).diagonal(0, -2, -1))
    if parameters.tails is not None:
        # So that the 95% band is that of the Student law, whose variance may not even exist.
        noise = noise * (stdtrit(parameters.tails.degrees_of_freedom, 0.975) / ndtri(0.975)) ** 2
    mean, variance, function = summary.mean, summary.variance, parameters.standard_H()
    if function is not None:
        fitted = precise(function(summary.samples))
        mean, variance = fitted.mean(0), fitted.var(0, correction=0)
    elif series.H is not None:
        H = own(series.H)
        mean = (precise(H) * mean.unsqueeze(1)).sum(2)
        variance = precise(H @ summary.samples.permute(1, 2, 0)).var(2, correction=0)
    return replace(summary, measurement=(mean, variance + noise))
