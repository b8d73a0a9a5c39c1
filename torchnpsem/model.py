"""NPSEM, the module that users hold. It checks arguments, converts units and delegates."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from torchnpsem.config import AUTO, ESTIMATED, Config, LeftOut, is_fixed
from torchnpsem.core.ambient import insulated, plain_settings
from torchnpsem.core.files import PathLike
from torchnpsem.core.runtime import make_generator, placed, precise, resolve_seed, threads_for
from torchnpsem.data import decoding
from torchnpsem.data.decoding import PathSummary
from torchnpsem.data.encoding import Data, Encoder, is_per_step
from torchnpsem.data.inputs import Sequences, as_array, by_name
from torchnpsem.data.memory_options import read_order, read_seasons
from torchnpsem.data.noise_options import read_noise_option
from torchnpsem.data.observer import dtype_for, read_H, read_per_step
from torchnpsem.data.rows import (
    read_histories,
    read_rows,
    split_off_future,
    standardize_rows,
    with_futures,
)
from torchnpsem.data.series import Series
from torchnpsem.data.units import check_not_raw
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.llr import LLR
from torchnpsem.dynamics.optimizing import frozen
from torchnpsem.errors import InputError, NotFittedError, check_choice, check_count, optional_count
from torchnpsem.fitting import loop
from torchnpsem.fitting.admission import (
    check_enough,
    check_even_spacing,
    check_memory_is_possible,
    check_noise_scales,
    field_of,
)
from torchnpsem.fitting.callbacks import Callback
from torchnpsem.fitting.problem import Problem, Stream
from torchnpsem.fitting.validation import Validation, read_truth
from torchnpsem.inference import likelihood, prediction, smoothing
from torchnpsem.inference.gradient import smoothed_paths, transition_density
from torchnpsem.inference.live import filter_sequences, host
from torchnpsem.inference.measurement import with_measurements
from torchnpsem.inference.one_step import one_step
from torchnpsem.inference.phases import placed_in_time
from torchnpsem.inference.tuning import (
    GRADIENT_PARTICLES,
    GRADIENT_SWEEPS,
    LONGEST_FORECAST,
    NEWTON_PATHS,
)
from torchnpsem.monitoring.assembly import assemble_callbacks
from torchnpsem.results.diagnostics import Diagnostics
from torchnpsem.results.history import History, Report
from torchnpsem.results.posterior import Posterior, Simulation
from torchnpsem.results.summary import Summary
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.ensemble.enks import EnKS
from torchnpsem.smoothers.newton.smoother import Newton
from torchnpsem.smoothers.particle.cpfbs import CPFBS
from torchnpsem.smoothers.tuning import FIELD_MEMBERS, FIELD_RADIUS
from torchnpsem.ssm.covariance import forms_for
from torchnpsem.ssm.dynamics import Dynamics
from torchnpsem.ssm.locality import Locality
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.words import structure_in_words
from torchnpsem.storage import settings
from torchnpsem.storage.checkpoint import Checkpoint, digest
from torchnpsem.storage.checks import check_parameters, contents_doubted
from torchnpsem.storage.explaining import dynamics_picture, summary_of
from torchnpsem.storage.formats import read_file, write_file
from torchnpsem.storage.module import ParameterModule
from torchnpsem.storage.stream import FilterStream

if TYPE_CHECKING:
    from matplotlib.figure import Figure

USUAL_Q = LeftOut("diagonal")


def _option(name: str) -> property:
    """A field of the `Config`, as the attribute that was released."""

    def change(model: "NPSEM", value: Any) -> None:
        model.config = replace(model.config, **{name: value})

    return property(lambda model: getattr(model.config, name), change)


class NPSEM(ParameterModule):
    """The model x_t = m(x_{t-1}, ..., x_{t-order}, z_t, t) + N(0, Q), y_t = H x_t + N(0, R).

    Args:
        dynamics: the estimator of m, or a known m. None is `AnchoredLLR()`, or with memory small
            networks.
        smoother: None is `CPFBS()`, or with memory Gauss-Newton.
        Q: "isotropic", "diagonal", "full" or "local" to estimate it; a number or matrix to fix it.
            Among variances, one for each column, those that are None or NaN are estimated.
            Left out, it is diagonal; with memory it is full, and varies with the state.
        R: as Q, without "local". It may also be known per step, as (T, p) or (T, p, p).
        H: None for the identity, a matrix (p, d), matrices (T, p, d) or a function of states.
        covariate_lags: how many differences z_t - z_{t-l} the dynamics see beside z_t.
        observation_tails: "gaussian", or "student" for data with spikes.
        state_dim: d, where H is a function and d differs from p.
        catalog: what m learns from: the "smoothed" paths of each iteration, or once and for all
            the "observations" or the "truth".
        start_iterations: None starts from the most likely linear model, and accelerates EM. A
            count starts from that many Kalman EM iterations, and runs plain EM, as the paper does.
        rebalance: whether to start from an even split of the noise between Q and R, where that
            is clearly more likely than the linear start, or the columns are seen only in turn.
        order: the steps that m looks back, or "auto". None is "auto" for the default dynamics,
            `AnchoredLLR` and `NeuralDynamics()` with a free Q and no H, and otherwise 1.
        seasons: periods, in steps or as durations such as "7D"; or "auto". Either brings a trend
            if the data have one. None is "auto" where `order` would be, and otherwise [].
        fit_uncertainty: whether bands include the uncertainty of m, Q and R.
    """

    Q_option, R_option, H, catalog = map(_option, ("Q", "R", "H", "catalog"))
    observation_tails, state_dim = map(_option, ("observation_tails", "state_dim"))
    start_iterations, rebalance = map(_option, ("start_iterations", "rebalance"))

    @insulated
    def __init__(
        self,
        dynamics: Dynamics | None = None,
        smoother: Smoother | None = None,
        Q: Any = USUAL_Q,
        R: Any = "diagonal",
        H: Any = None,
        covariate_lags: int = 1,
        observation_tails: str = "gaussian",
        *,
        state_dim: int | None = None,
        catalog: str = "smoothed",
        start_iterations: int | None = None,
        rebalance: bool = True,
        order: int | str | None = None,
        seasons: Any = None,
        fit_uncertainty: bool = True,
    ) -> None:
        if not isinstance(dynamics, Dynamics | None):
            raise InputError(
                f"dynamics must be a Dynamics object, such as AnchoredLLR(), not {dynamics!r}. "
                "Wrap a known map in FunctionDynamics, and a network in NeuralDynamics."
            )
        if not isinstance(smoother, Smoother | None):
            raise InputError(f"smoother must be CPFBS() or EnKS(), not {smoother!r}.")
        check_choice("observation_tails", observation_tails, ("gaussian", "student"))
        check_choice("catalog", catalog, ("smoothed", "observations", "truth"))
        unset = {"dynamics": dynamics is None, "smoother": smoother is None, "Q": Q is USUAL_Q}
        dynamics = AnchoredLLR() if dynamics is None else dynamics
        smoother = CPFBS() if smoother is None else smoother
        Q = read_noise_option("Q", "diagonal" if unset["Q"] else Q, (*ESTIMATED, "local"))
        paper_like = catalog != "smoothed" or start_iterations is not None or smoother.own_code
        free = dynamics.finds_memory and H is None and not is_fixed(Q) and not paper_like
        config = Config(
            Q=Q,
            R=read_noise_option("R", R, ESTIMATED),
            H=read_H(H),
            covariate_lags=check_count("covariate_lags", covariate_lags, 0),
            observation_tails=observation_tails,
            state_dim=optional_count("state_dim", state_dim),
            catalog=catalog,
            start_iterations=optional_count("start_iterations", start_iterations, 0),
            rebalance=bool(rebalance),
            order=read_order((AUTO if free else 1) if order is None else order),
            seasons=read_seasons((AUTO if free else ()) if seasons is None else seasons),
            fit_uncertainty=bool(fit_uncertainty),
            left_out=tuple(name for name, left in unset.items() if left),
        )
        check_memory_is_possible(config, dynamics, smoother)
        super().__init__(config, dynamics)
        self._smoother = smoother

    @property
    def smoother(self) -> Smoother:
        ring = self.dynamics.ends_meet
        usual = None if ring is None else Locality(FIELD_RADIUS, ring, FIELD_MEMBERS)
        return self._own_smoother(self.locality or usual)

    @smoother.setter
    def smoother(self, smoother: Smoother) -> None:
        left_out = tuple(name for name in self.config.left_out if name != "smoother")
        self._smoother, self.config = smoother, replace(self.config, left_out=left_out)

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """Return the configuration of Chau, Ailliot and Monbet, with any arguments changed.

        Args:
            changes: any arguments of `NPSEM`.

        Returns:
            A model that is not fitted yet.
        """
        arguments: dict[str, Any] = {
            "dynamics": LLR(lag=5, kernel="box", paths=2, regress_on_covariates=False),
            "smoother": CPFBS(particles=10, trajectories=5, proposal="bootstrap"),
            "Q": "isotropic",
            "R": "isotropic",
            "covariate_lags": 0,
            "start_iterations": 100,
            "fit_uncertainty": False,
        }
        return cls(**(arguments | changes))

    @property
    def settings(self) -> dict[str, Any]:
        """The configuration, as values that JSON can hold."""
        return settings.plain_settings(self._configuration())

    @property
    def order(self) -> Any:
        """The steps that m looks back; before a fit, what was asked for."""
        if not self.is_fitted:
            return self.config.order
        return 1 if self.layout is None else self.layout.order

    @property
    def seasons(self) -> Any:
        """The periods in steps, strongest first; before a fit, what was asked for."""
        asked = self.config.seasons
        if not self.is_fitted:
            return asked if isinstance(asked, str) else list(asked)
        return [] if self.layout is None else list(self.layout.seasons)

    @property
    def is_linear(self) -> bool:
        """Whether m is linear: as asked, or because left-out data supported nothing more."""
        self._check_fitted()
        return self.estimates(self.forms()).strength == 0

    @property
    def Q(self) -> Tensor:
        """The covariance of the process noise, (d, d). Where it is local, its average."""
        self._check_fitted()
        return self._for_user(self.encoder.states.restore_covariance(self.standard_Q))

    @property
    def R(self) -> Tensor:
        """The covariance of the observation noise, (p, p). Where it is per step, its average."""
        self._check_fitted()
        return self._for_user(self.encoder.observations.restore_covariance(self.standard_R))

    @insulated
    def noise_intervals(self, level: float = 0.95) -> dict[str, tuple[Tensor, Tensor]]:
        """Say how well the data fix the noise levels.

        Args:
            level: the probability that an interval holds the true variance, up to 0.99.

        Returns:
            For "Q" and for "R", the lower and the upper bounds of the diagonal.
        """
        self._check_fitted()
        if not 0 < level <= 0.99:
            raise InputError(f"level must lie between 0 and 0.99, such as 0.95, not {level!r}.")
        if self.uncertainty is None and not self.config.fixed_noise:
            raise InputError(
                "This fit kept no uncertainty. That needs fit_uncertainty=True, and no field."
            )
        variances = torch.cat([self.standard_Q.diagonal(), self.standard_R.diagonal()])
        bounds = (
            variances.expand(2, -1) if self.uncertainty is None else self.uncertainty.bounds(level)
        )
        # The estimate may lie at the very edge, as where R is zero.
        bounds = torch.stack([bounds[0].minimum(variances), bounds[1].maximum(variances)])
        spreads = torch.cat([self.encoder.states.spread, self.encoder.observations.spread])
        lower, upper = self._for_user(precise(bounds) * spreads.square())
        size = len(self.standard_Q)
        return {"Q": (lower[:size], upper[:size]), "R": (lower[size:], upper[size:])}

    @insulated
    def fit(
        self,
        y: Any,
        covariates: Any = None,
        *,
        iterations: int | None = None,
        truth: Any = None,
        validation: Any = None,
        log_dir: PathLike | None = None,
        checkpoint: PathLike | None = None,
        callbacks: Iterable[Callback | Callable[[Report], Any]] = (),
        seed: int | None = None,
        progress: bool = True,
        resume: bool = True,
    ) -> History:
        """Estimate m, Q and R afresh. If the fit fails, the model stays as it was.

        Args:
            y: (T,) or (T, p) with NaN where missing, or a list of independent sequences.
            covariates: (T, c) without holes, or a list of them.
            iterations: a count, or None to stop once Q and R have settled.
            truth: the true states, to score the fit against.
            validation: other observations to score, or a dict with y, covariates and truth.
            log_dir: where to write TensorBoard events.
            checkpoint: a file that is written as the fit goes, and continued from if it exists.
            callbacks: `Callback`s, or functions of a `Report`. Returning True stops the fit.
            seed: makes the fit repeatable. None draws one, which the history keeps.
            progress: whether to show a bar on standard error.
            resume: False replaces an existing checkpoint instead of continuing from it.

        Returns:
            The `History`: a `Report` for each iteration.
        """
        config, like = self.config, self.standard_Q
        iterations = optional_count("iterations", iterations, 0)
        monitors = assemble_callbacks(callbacks, log_dir, progress, self.settings)
        data = self.encoder.read(y, covariates, config.H, config.R, fitted=False)
        locality = field_of(config, self.dynamics, self._own_smoother(), data.y.width)
        check_enough(data, config.covariate_lags, locality is not None)
        check_even_spacing(data)
        keeper = None if checkpoint is None else self._open_checkpoint(checkpoint, data, resume)
        seed = resolve_seed(seed if keeper is None else keeper.seed(seed))
        steps = len(data.y.values)
        with (
            self._replaced_unless_failed(),
            threads_for(steps, self.dynamics.expensive or bool(locality)),
        ):
            encoder = Encoder.learned(data, config, self.device, locality is not None)
            series = encoder.encode(data, like)
            forms = forms_for(config, encoder, series.known_R)
            truth = read_truth(truth, data, config, encoder, like)
            check_noise_scales(series, forms)
            if validation is not None:
                validation = Validation.read(validation, config, encoder, like)
            blank = replace(self.estimates(forms), encoder=encoder, locality=locality)
            problem = Problem(
                config, self._own_smoother(locality), series, truth, seed, encoder.origins(data.y)
            )
            return loop.fit(blank, problem, iterations, validation, self, keeper, monitors)

    @plain_settings()
    def forward(self, x: Any, covariates: Any = None) -> Tensor:
        """Apply the one-step map m, differentiably.

        Args:
            x: histories (n, order, d), oldest first, or states (n, d), taken as steady.
            covariates: (n, c), taken as steady, or (n, 1 + covariate_lags, c), oldest first. With
                memory their history may have any length.

        Returns:
            The means (n, d) of the next states, with seasons and trend at their mean.
        """
        self._check_fitted()
        x, covariates = (
            by_name(x, self.encoder.names),
            by_name(covariates, self.encoder.covariate_names),
        )
        given = x if isinstance(x, Tensor) else torch.tensor(as_array(x, "x"))
        dtype = given.dtype if given.is_floating_point() else torch.float64
        if self.layout is not None:
            rows, history, shape = read_histories(self.encoder, self.order, given, covariates)
            means = self.encoder.states.restore(
                one_step(self.estimates(self.forms()), rows, history)[0]
            )
            return placed(means, self.device, dtype).reshape(shape)
        states, history = read_rows(self.encoder, given, covariates)
        if self.dynamics.standardized:
            means = self.dynamics(*standardize_rows(self.encoder, states, history, self.standard_Q))
            means = self.encoder.states.restore(means)
        else:
            wanted = dtype_for(self.dynamics, self.encoder.user_dtype, self.device)
            inputs = [states, history[:, -1]] if history.shape[-1] else [states]
            means = self.dynamics(*(placed(part, self.device, wanted) for part in inputs))
        return placed(means, self.device, dtype).reshape(given.shape)

    @insulated
    def Q_at(self, x: Any, covariates: Any = None) -> Tensor:
        """Return the process noise of the step from each state: Q, unless it is local.

        Args:
            x: as for `model(x)`.
            covariates: as for `model(x, covariates)`.

        Returns:
            Covariances (n, d, d).
        """
        x, covariates = (
            by_name(x, self.encoder.names),
            by_name(covariates, self.encoder.covariate_names),
        )
        Q, given = self.Q, torch.tensor(as_array(x, "x"))
        if self.layout is not None:
            rows, history, _ = read_histories(self.encoder, self.order, given, covariates)
            scales = one_step(self.estimates(self.forms()), rows, history)[1].unsqueeze(1).to(Q)
            return Q * scales * scales.mT
        states, history = read_rows(self.encoder, given, covariates)
        if self.local_noise is None:
            return Q.expand(len(states), -1, -1)
        cloud, features = standardize_rows(self.encoder, states, history, self.standard_Q)
        scales = self.local_noise(cloud.unsqueeze(1), features).to(Q)
        return Q * scales * scales.mT

    @insulated
    def smooth(
        self,
        y: Any,
        covariates: Any = None,
        *,
        seed: int | None = None,
        sweeps: int | None = None,
        H: Any = None,
        R: Any = None,
    ) -> Any:
        """Reconstruct the hidden state from all the observations.

        Args:
            y: (T,) or (T, p) with NaN where missing, or a list of sequences.
            covariates: (T, c), or a list of them, if the fit had any.
            seed: makes the result repeatable.
            sweeps: how many to keep. None stops once the mean is steady.
            H: this data's own matrices (T, p, d), where H is per step.
            R: this data's own variances (T, p) or matrices (T, p, p).

        Returns:
            A `Posterior` of T steps; for a list of sequences, a list of them.
        """
        sweeps = optional_count("sweeps", sweeps)
        model, data, generator = self._open(y, covariates, H, R, seed)
        parameters, series = model._on(data)
        newton = model.layout is not None and "smoother" in self.config.left_out
        smoother = None if newton else self._own_smoother(parameters.locality)
        summary = smoothing.smooth(parameters, smoother, series, sweeps, generator)
        found = model._posteriors(summary, (parameters, series), data.y, data.H)
        return found if data.y.listed else found[0]

    @insulated
    def filter(
        self,
        y: Any,
        covariates: Any = None,
        *,
        seed: int | None = None,
        H: Any = None,
        R: Any = None,
    ) -> Any:
        """Estimate each step's state from the observations up to it, and from no later ones.

        Args:
            y: as for `smooth`.
            covariates: as for `smooth`.
            seed: makes the result repeatable.
            H: as for `smooth`.
            R: as for `smooth`.

        Returns:
            A `Posterior` without samples; for a list of sequences, a list of them.
        """
        model, data, summary, _ = self._filtered(y, covariates, H, R, seed)
        found = decoding.posteriors(self.config, model.encoder, summary, data.y, data.H)
        return found if data.y.listed else found[0]

    @insulated
    def residuals(
        self, y: Any, covariates: Any = None, *, seed: int | None = 0, H: Any = None, R: Any = None
    ) -> Any:
        """Predict each value from the earlier ones. A right model leaves standard white noise.

        Args:
            y: as for `smooth`.
            covariates: as for `smooth`.
            seed: for a filter that has particles.
            H: as for `smooth`.
            R: as for `smooth`.

        Returns:
            Errors (T, p) in standard deviations, NaN where missing; for a list, a list of them.
        """
        model, data, _, errors = self._filtered(y, covariates, H, R, seed)
        parts = model._for_user(errors).split(data.y.lengths)
        return list(parts) if data.y.listed else parts[0]

    def diagnose(self, y: Any, covariates: Any = None, **options: Any) -> Diagnostics:
        """Check the `residuals` for correlation, size, bias and spikes.

        Args:
            y: as for `smooth`.
            covariates: as for `smooth`.
            options: those of `residuals`.

        Returns:
            `Diagnostics`, with `passed`, `doubts` and `plot()`.
        """
        self._check_fitted()
        found = self.residuals(y, covariates, **options)
        errors = torch.cat(found) if isinstance(found, list) else found
        return Diagnostics(host(errors), decoding.column_names(self.config, self.encoder)[1])

    def plot_diagnostics(self, y: Any, covariates: Any = None, **options: Any) -> "Figure":
        """Draw the residuals, their correlation and their quantiles.

        Args:
            y: as for `smooth`.
            covariates: as for `smooth`.
            options: those of `residuals`.

        Returns:
            A figure, which shows in a notebook, or has `savefig`.
        """
        return self.diagnose(y, covariates, **options).plot()

    @insulated
    def plot_dynamics(self) -> "Figure":
        """Return a figure of the learned map over the catalog, for the first three columns."""
        self._check_fitted()
        return dynamics_picture(self)

    @insulated
    def summary(self) -> Summary:
        """Return what the fit found, and what speaks against trusting it."""
        self._check_fitted()
        return summary_of(self, None if self.uncertainty is None else self.noise_intervals())

    @insulated
    def stream(
        self,
        *,
        start: Any = None,
        level: float = 0.95,
        seed: int | None = None,
        resume: PathLike | None = None,
    ) -> FilterStream:
        """Begin a filter that is fed one step at a time.

        Args:
            start: the time of its first step. Without it, the seasons' phase is estimated.
            level: of its bands.
            seed: makes it repeatable.
            resume: a file that a stream of this model saved, to go on from.

        Returns:
            A stream, with `update(y_t, z_t)` and `save(path)`.
        """
        self._check_fitted()
        stream = FilterStream(self, start, level, resolve_seed(seed))
        if resume is not None:
            stream.restore(resume)
        return stream

    @insulated
    def forecast(
        self,
        y: Any,
        steps: int = 1,
        covariates: Any = None,
        *,
        future_covariates: Any = None,
        seed: int | None = None,
        H: Any = None,
        R: Any = None,
    ) -> Any:
        """Predict the state over the steps that follow y.

        Args:
            y: the past, as for `smooth`.
            steps: how far to look ahead.
            covariates: (T, c), or (T + steps, c) with their future.
            future_covariates: (steps, c), where `covariates` end with y.
            seed: makes the result repeatable.
            H: as for `smooth`.
            R: as for `smooth`.

        Returns:
            A `Posterior` of `steps` steps; for a list of sequences, a list of them.
        """
        if check_count("steps", steps) > LONGEST_FORECAST:
            raise InputError(f"steps={steps} is above the limit of {LONGEST_FORECAST}. Use fewer.")
        if future_covariates is None and covariates is not None:
            covariates, future_covariates = split_off_future(y, covariates, steps)
        model, data, generator = self._open(y, covariates, H, R, seed)
        found = []
        for past, ahead in with_futures(model.encoder, data, steps, future_covariates):
            bound = model._on(past.extended(steps, ahead), model.encoder.origins(past.y))
            summary = prediction.forecast(*bound, steps, generator)
            unobserved = decoding.following_steps(past.y, steps)
            H_ahead = None if past.H is None else past.H[-1:].expand(steps, -1, -1)
            (posterior,) = model._posteriors(summary, bound, unobserved, H_ahead)
            found.append(replace(posterior, past=decoding.recent_past(past.y, steps)))
        return found if data.y.listed else found[0]

    @insulated
    def simulate(
        self,
        steps: int,
        covariates: Any = None,
        *,
        seed: int | None = None,
        initial_state: Any = None,
        H: Any = None,
        R: Any = None,
    ) -> Simulation:
        """Draw a new series from the model.

        Args:
            steps: its length.
            covariates: (steps, c), if the fit had any.
            seed: makes the result repeatable.
            initial_state: (d,) or (order, d), what precedes the first step. None is where the
                fitted data end.
            H: as for `smooth`.
            R: as for `smooth`.

        Returns:
            The states (steps, d) and their observations (steps, p).
        """
        self._check_fitted()
        encoder, option = self.encoder, self.config.R
        shape = (check_count("steps", steps), len(encoder.observations))
        if R is None and is_per_step(option, shape[1]) and len(option) != steps:
            R = self.R.expand(steps, -1, -1)
        _, data, generator = self._open(np.zeros(shape), covariates, H, R, seed)
        state = self.last_state
        if initial_state is not None:
            given = torch.tensor(as_array(initial_state, "initial_state")).flatten()
            size = len(encoder.states)
            if len(given) not in (size, len(state)) or not given.isfinite().all():
                raise InputError(f"initial_state must be {size} finite number(s).")
            rows = encoder.states.standardize(given.view(-1, size))
            state = rows.expand(self.order, -1).flatten().to(state)
        origin = encoder.origins(data.covariates or data.y)[0]
        if origin is None and self.layout is not None:
            origin = self.layout.end
        path, values = prediction.simulate(*self._on(data, [origin]), state, generator)
        return Simulation(
            self._for_user(encoder.states.restore(path)),
            self._for_user(encoder.decode_values(values, data.H)),
        )

    @insulated
    def log_likelihood(
        self,
        y: Any,
        covariates: Any = None,
        *,
        seed: int | None = None,
        particles: int | None = None,
        H: Any = None,
        R: Any = None,
    ) -> float:
        """Score data under the model.

        Args:
            y: as for `smooth`.
            covariates: as for `smooth`.
            seed: makes the result repeatable.
            particles: the size of the filter's cloud.
            H: as for `smooth`.
            R: as for `smooth`.

        Returns:
            log p(y): exact for a linear model; else a particle filter's estimate, or with memory
            Laplace's unless `particles` is given.
        """
        particles = optional_count("particles", particles, 2)
        model, data, generator = self._open(y, covariates, H, R, seed)
        return likelihood.log_likelihood(*model._on(data), particles, generator)

    def log_prob(
        self,
        y: Any,
        covariates: Any = None,
        *,
        seed: int | None = None,
        sweeps: int | None = None,
        H: Any = None,
        R: Any = None,
    ) -> Tensor:
        """Score data, with a gradient for the parameters of the dynamics' module.

        Args:
            y: as for `smooth`.
            covariates: as for `smooth`.
            seed: makes the result repeatable.
            sweeps: of the smoother. More give a less noisy gradient.
            H: as for `smooth`.
            R: as for `smooth`.

        Returns:
            log p(y), a scalar. With known dynamics and fixed Q and R it needs no `fit`.
        """
        wanted = torch.is_grad_enabled() and any(p.requires_grad for p in self.parameters())
        with plain_settings(), torch.no_grad():
            model, data, generator = self._open(y, covariates, H, R, seed)
            bound = parameters, series = model._on(data)
            smoother = model._own_smoother(parameters.locality)
            if parameters.layout is not None and "smoother" in self.config.left_out:
                smoother = Newton(NEWTON_PATHS)
            sweeps = optional_count("sweeps", sweeps) or (
                GRADIENT_SWEEPS if smoother.burn_in > 1 else 4
            )
            particles = GRADIENT_PARTICLES if parameters.layout is None else None
            value = likelihood.log_likelihood(*bound, particles, generator)
            if not wanted:
                return model._for_user(torch.tensor(value, dtype=torch.float64))
            with threads_for(len(series), parameters.dynamics.expensive):
                paths = smoothed_paths(parameters, smoother, series, sweeps, generator)
            with torch.enable_grad():
                density = transition_density(*bound, paths)
                return model._for_user(density - density.detach() + value)

    @insulated
    def save(self, path: PathLike) -> None:
        """Write the fitted model. The file holds numbers and names, never code.

        Args:
            path: the file, which is replaced whole or not at all.
        """
        self._check_fitted()
        state = {name: value.cpu() for name, value in self.state_dict().items()}
        write_file(path, "model", {"settings": self._configuration(), "state": state})

    @classmethod
    @insulated
    def load(
        cls,
        path: PathLike,
        *,
        dynamics: Dynamics | None = None,
        smoother: Smoother | None = None,
        H: Any = None,
    ) -> Self:
        """Read a model onto the CPU. Your own code is never stored, and must be passed again.

        Args:
            path: a file that `save` wrote, in this release or an earlier one.
            dynamics: your own dynamics, built as for the fit. Their weights are restored.
            smoother: your own smoother, or another to use instead of the stored one.
            H: the function H, if it was one.

        Returns:
            The fitted model.
        """
        stored = read_file(path, "model")
        with contents_doubted(path):
            return cls._rebuilt(path, stored, {"dynamics": dynamics, "smoother": smoother, "H": H})

    @classmethod
    def _rebuilt(cls, path: PathLike, stored: dict[str, Any], supplied: dict[str, Any]) -> Self:
        model = cls(**settings.arguments(stored["settings"], supplied))
        left_out = [name for name in stored["settings"]["left_out"] if supplied.get(name) is None]
        model.config = replace(model.config, left_out=tuple(left_out))
        if stored["state"]["standard_Q"].dtype == torch.float64:
            model.double()
        try:
            model.load_state_dict(stored["state"])
        except RuntimeError as error:
            raise InputError(
                f"{path} does not match the dynamics given: it was fitted with "
                f"{stored['settings']['dynamics']['kind']}. Build them as for the fit. {error}"
            ) from error
        check_parameters(model.estimates(model.forms()))
        return model

    def extra_repr(self) -> str:
        shown = {name: value for name, value in self.settings.items() if value is not None}
        del shown["dynamics"], shown["smoother"], shown["left_out"]
        listed = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        status = "not fitted"
        if self.is_fitted and self.standard_Q.numel() and self.device.type != "meta":
            Q, R = (float(matrix.diagonal().mean()) for matrix in (self.Q, self.R))
            status = f"fitted: d={len(self.Q)}, p={len(self.R)}, mean Q={Q:.4g}, mean R={R:.4g}"
            status += f"\n{structure_in_words(self.estimates(self.forms()))}"
        return f"{status}\n{listed}\nsmoother={self.smoother!r}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # An explicit cast, as by .double(), also sets the float type that results are given in.
        casts = {fn(torch.empty(0, dtype=kind)).dtype for kind in (torch.float16, torch.float32)}
        if len(casts) == 1:
            if casts - {torch.float32, torch.float64}:
                raise InputError("Half precision cannot hold these sums. Use float32 or float64.")
            if self.is_fitted:
                self.encoder.dtype_name = str(casts.pop()).removeprefix("torch.")
        return super()._apply(fn, recurse)

    def _own_smoother(self, locality: Locality | None = None) -> Smoother:
        """A field picks its own, unless the user has."""
        if locality is None or "smoother" not in self.config.left_out:
            return self._smoother
        return EnKS(locality.members, radius=locality.radius, periodic=locality.periodic)

    def _configuration(self) -> dict[str, Any]:
        return settings.configuration(self.config, self.dynamics, self._smoother)

    def _open_checkpoint(self, path: PathLike, data: Data, resume: bool) -> Checkpoint:
        covariates = None if data.covariates is None else data.covariates.values
        asked = self.settings | {"precision": str(self.standard_Q.dtype)}
        return Checkpoint(self, path, digest(data.y.values, data.starts, covariates), asked, resume)

    def _open(
        self, y: Any, covariates: Any, H: Any, R: Any, seed: int | None
    ) -> tuple["NPSEM", Data, torch.Generator]:
        """Check a call's data. A model with nothing to estimate serves without a fit."""
        model, config, seed = self, self.config, resolve_seed(seed)
        if not self.is_fitted and config.fixed_noise:
            with frozen(self.dynamics):
                if not self.dynamics.learns:
                    model = copy.deepcopy(self, {id(self.dynamics): self.dynamics})
                    model.fit(y, covariates, iterations=0, seed=seed, progress=False)
        model._check_fitted()
        if H is not None and not (isinstance(config.H, Tensor) and not callable(H)):
            raise InputError("H= can only replace matrices by matrices. Set H in NPSEM(H=...).")
        R = config.R if R is None else read_per_step(R, "R")
        if R is not config.R and not is_per_step(R, len(model.encoder.observations)):
            raise InputError("R= in a call takes one value per step. Fix R with NPSEM(R=...).")
        H = config.H if H is None else read_H(H)
        data = model.encoder.read(y, covariates, H, R, fitted=True)
        check_even_spacing(data, model.encoder.clock)
        check_not_raw(
            model.units, data.y, model.encoder.observations.shift, model.encoder.observations.spread
        )
        return model, data, make_generator(self.device, seed, Stream.INFERENCE)

    def _on(
        self, data: Data, origins: list[float | None] | None = None
    ) -> tuple[Parameters, Series]:
        series = self.encoder.encode(data, self.standard_Q)
        series = placed_in_time(self.layout, series, origins or self.encoder.origins(data.y))
        return self.estimates(self.forms(series.known_R)), series

    def _filtered(
        self, y: Any, covariates: Any, H: Any, R: Any, seed: int | None
    ) -> tuple["NPSEM", Data, PathSummary, Tensor]:
        seed = resolve_seed(seed)
        model, data, _ = self._open(y, covariates, H, R, seed)
        series, origins = (
            model.encoder.encode(data, model.standard_Q),
            model.encoder.origins(data.y),
        )
        with threads_for(0):
            parameters = model.estimates(model.forms(series.known_R))
            return model, data, *filter_sequences(parameters, series, origins, seed)

    def _posteriors(
        self, summary: PathSummary, bound: tuple[Parameters, Series], y: Sequences, H: Tensor | None
    ) -> list[Posterior]:
        summary = with_measurements(summary, *bound)
        return decoding.posteriors(self.config, self.encoder, summary, y, H)

    def _for_user(self, values: Tensor) -> Tensor:
        return placed(values, self.device, self.encoder.user_dtype)

    def _check_fitted(self) -> None:
        if not self.is_fitted:
            raise NotFittedError("The model is not fitted yet. Call fit(y), or use NPSEM.load.")
