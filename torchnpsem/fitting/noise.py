"""The M-step for the noise: Q, R, and the shapes that they may have."""

from dataclasses import replace

from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.core.runtime import precise
from torchnpsem.data.series import Series
from torchnpsem.fitting.tuning import OVER_RELAXATION, PULL, PULL_RANGE, TAILS_EVERY
from torchnpsem.inference.chain import squared_residuals
from torchnpsem.smoothers.base import Sweep
from torchnpsem.ssm.covariance import CovarianceForm, Forms
from torchnpsem.ssm.observation import estimate_R
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.tails import StudentTails


def updated_noise(
    parameters: Parameters,
    space: StateSpace,
    series: Series,
    sweep: Sweep,
    config: Config,
    iteration: int,
) -> Parameters:
    forms, (errors, pairs) = parameters.forms, transition_errors(series, sweep)
    parameters = _updated_Q(parameters, series, sweep, errors, pairs)
    Q, R = parameters.Q, estimate_R(series, space.residuals(series, sweep.paths), space.R, forms.R)
    if config.start_iterations is None:
        Q, R = _stretch(space.Q, Q, forms.Q), _stretch(space.R, R, forms.R)
        if parameters.dynamics.learns and config.H is None and config.catalog == "smoothed":
            Q = _pull_together(Q, R, pairs / len(errors), forms)
    tails = parameters.tails
    if tails is not None and iteration % TAILS_EVERY == 0:
        tails = estimated_tails(replace(space, R=R), series, sweep.paths[0])
    return replace(parameters, Q=Q, R=R, tails=tails)


def estimated_tails(space: StateSpace, series: Series, path: Tensor) -> StudentTails:
    return StudentTails.estimate(squared_residuals(space, series, path)[series.observed])


def transition_errors(series: Series, sweep: Sweep) -> tuple[Tensor, Tensor]:
    """Return x_t - m(x_{t-1}) on the sampled paths, (S, T, d), and how many of them count."""
    errors = (sweep.paths[: len(sweep.means)] - sweep.means) * ~series.unpaired.unsqueeze(1)
    return errors, len(errors) * (~series.unpaired).sum()


def _updated_Q(
    parameters: Parameters, series: Series, sweep: Sweep, errors: Tensor, pairs: Tensor
) -> Parameters:
    form = parameters.forms.Q
    if parameters.local_noise is None:
        rows = precise(errors).flatten(0, 1)
        return replace(parameters, Q=form.estimate(rows.T @ rows / precise(pairs)).to(errors))
    times = (~series.starts).nonzero().squeeze(1)
    states, covariates = sweep.paths.transpose(0, 1)[times - 1], series.covariates[times]
    squares, local_noise = (
        errors.transpose(0, 1)[times].square(),
        parameters.local_noise.shallow_copy(),
    )
    local_noise.refit(states, covariates, squares / parameters.Q.diagonal())
    variances = (squares / local_noise(states, covariates).square()).mean((0, 1))
    return replace(parameters, Q=form.estimate(variances.diag()), local_noise=local_noise)


def _stretch(old: Tensor, new: Tensor, form: CovarianceForm) -> Tensor:
    """Carry the variances further the way EM moved them; correlations stay as EM left them."""
    if form.kind == "fixed":
        return new
    factors = (new.diagonal() / old.diagonal()).clamp(0.7, 1.4) ** ((OVER_RELAXATION - 1) / 2)
    stretched = new * factors.outer(factors)
    return form.estimate(stretched) if form.diagonal else stretched


def _pull_together(Q: Tensor, R: Tensor, steps: Tensor, forms: Forms) -> Tensor:
    """Apply a weak prior that the components split their noise alike between Q and R.

    An error in m passes for process noise in whichever component the data say least about. The
    prior is heavy-tailed, so it lets go of a component that really differs.
    """
    if any(form.kind != "diagonal" or form.held is not None for form in forms):
        return Q
    ratios = (Q.diagonal() / R.diagonal()).log()
    offsets = ratios - ratios.mean()
    pull = (PULL / steps).clamp_max(0.1) * offsets / (1 + (offsets / PULL_RANGE).square())
    return Q * (-pull).exp()
