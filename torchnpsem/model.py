"""NPSEM, the module that users hold."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor

from torchnpsem import persistence
from torchnpsem.core.covariance import ESTIMATED, read_noise_option
from torchnpsem.core.encoding import Data, Encoder
from torchnpsem.core.errors import InputError, check_choice, check_count, optional_count
from torchnpsem.core.files import PathLike
from torchnpsem.core.observer import read_H
from torchnpsem.core.runtime import resolve_seed, threads_for
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.base import Dynamics
from torchnpsem.dynamics.llr import LLR
from torchnpsem.dynamics.local_noise import LocalNoise
from torchnpsem.inference import FittedModel
from torchnpsem.monitoring.assembly import assemble_callbacks
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.training.admission import check_enough, check_even_spacing, check_noise_scales
from torchnpsem.training.checkpoint import Checkpoint, digest
from torchnpsem.training.problem import Problem
from torchnpsem.training.reports import Callback, History, Report
from torchnpsem.training.run import Run
from torchnpsem.training.storage import read_file, write_file
from torchnpsem.training.validation import Validation, read_truth


class NPSEM(FittedModel):
    """The model x_t = m(x_{t-1}, z_t) + N(0, Q), y_t = H x_t + N(0, R), with m learned from y.

    Args:
        dynamics: the estimator of m, or a known m. None is `AnchoredLLR()`.
        smoother: None is `CPFBS()`.
        Q: "isotropic", "diagonal", "full" or "local" to estimate it; a number or matrix to fix it.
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
    """

    def __init__(
        self,
        dynamics: Dynamics | None = None,
        smoother: Smoother | None = None,
        Q: Any = "diagonal",
        R: Any = "diagonal",
        H: Any = None,
        covariate_lags: int = 1,
        observation_tails: str = "gaussian",
        *,
        state_dim: int | None = None,
        catalog: str = "smoothed",
        start_iterations: int | None = None,
        rebalance: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(dynamics, Dynamics | None):
            raise InputError(
                f"dynamics must be a Dynamics object, such as AnchoredLLR(), not {dynamics!r}. "
                "Wrap a known map in FunctionDynamics, and a network in NeuralDynamics."
            )
        if not isinstance(smoother, Smoother | None):
            raise InputError(f"smoother must be CPFBS() or EnKS(), not {smoother!r}.")
        check_choice("observation_tails", observation_tails, ("gaussian", "student"))
        check_choice("catalog", catalog, ("smoothed", "observations", "truth"))
        self.dynamics = AnchoredLLR() if dynamics is None else dynamics
        self.smoother = CPFBS() if smoother is None else smoother
        self.Q_option = read_noise_option("Q", Q, (*ESTIMATED, "local"))
        self.R_option = read_noise_option("R", R, ESTIMATED)
        self.H = read_H(H)
        self.encoder = Encoder(check_count("covariate_lags", covariate_lags, 0))
        self.local_noise = LocalNoise() if isinstance(Q, str) and Q == "local" else None
        self.observation_tails, self.catalog = observation_tails, catalog
        self.state_dim = optional_count("state_dim", state_dim)
        self.start_iterations = optional_count("start_iterations", start_iterations, 0)
        self.rebalance = bool(rebalance)

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """Return the configuration of Chau, Ailliot and Monbet, with any arguments changed."""
        arguments: dict[str, Any] = {
            "dynamics": LLR(lag=5, kernel="box", paths=2, regress_on_covariates=False),
            "smoother": CPFBS(particles=10, trajectories=5, proposal="bootstrap"),
            "Q": "isotropic",
            "R": "isotropic",
            "covariate_lags": 0,
            "start_iterations": 100,
        }
        return cls(**(arguments | changes))

    @property
    def settings(self) -> dict[str, Any]:
        """The configuration, as values that JSON can hold."""
        return persistence.plain_settings(self)

    @torch.no_grad()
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
            resume: False replaces an existing checkpoint instead of continuing from it.
        """
        iterations = optional_count("iterations", iterations, 0)
        monitors = assemble_callbacks(callbacks, log_dir, progress, self.settings)
        data = self.encoder.read(y, covariates, self.H, self.R_option, fitted=False)
        check_enough(data, self.encoder.lags)
        check_even_spacing(data)
        saver = None if checkpoint is None else self._open_checkpoint(checkpoint, data, resume)
        seed = resolve_seed(seed if saver is None else saver.seed(seed))
        with self._restored_on_failure(), threads_for(len(data.y.values), self.dynamics.expensive):
            self.notes = {"fitted": True}
            self.learn_scales(data)
            series = self.encoder.encode(data, self.standard_Q)
            problem = Problem(series, self.forms(series), read_truth(self, truth, data), seed)
            check_noise_scales(problem)
            held_out = None if validation is None else Validation.read(self, validation)
            return Run(self, problem, iterations, held_out, saver).execute(monitors)

    def save(self, path: PathLike) -> None:
        """Write the fitted model. The file holds numbers and names, never code."""
        self._check_fitted()
        state = {name: value.cpu() for name, value in self.state_dict().items()}
        write_file(path, "model", {"settings": persistence.configuration(self), "state": state})

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        dynamics: Dynamics | None = None,
        smoother: Smoother | None = None,
        H: Any = None,
    ) -> Self:
        """Read a model onto the CPU. Any `dynamics` or `H` of your own must be passed again."""
        stored = read_file(path, "model")
        supplied = {"dynamics": dynamics, "smoother": smoother, "H": H}
        model = cls(**persistence.arguments(stored["settings"], supplied))
        if stored["state"]["standard_Q"].dtype == torch.float64:
            model.double()
        try:
            model.load_state_dict(stored["state"])
        except RuntimeError as error:
            raise InputError(
                f"{path} does not match the dynamics given: it was fitted with "
                f"{stored['settings']['dynamics']['kind']}. Build them as for the fit. {error}"
            ) from error
        return model

    def extra_repr(self) -> str:
        shown = {name: value for name, value in self.settings.items() if value is not None}
        del shown["dynamics"], shown["smoother"]
        listed = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        status = "not fitted"
        if self.is_fitted and self.standard_Q.numel() and self.device.type != "meta":
            Q, R = (float(matrix.diagonal().mean()) for matrix in (self.Q, self.R))
            status = f"fitted: d={len(self.Q)}, p={len(self.R)}, mean Q={Q:.4g}, mean R={R:.4g}"
        return f"{status}\n{listed}\nsmoother={self.smoother!r}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # An explicit cast, as by .double(), also sets the float type that results are given in.
        casts = {fn(torch.empty(0, dtype=kind)).dtype for kind in (torch.float16, torch.float32)}
        if len(casts) == 1:
            if casts - {torch.float32, torch.float64}:
                raise InputError("Half precision cannot hold these sums. Use float32 or float64.")
            if self.is_fitted:
                self.encoder.notes["dtype"] = str(casts.pop()).removeprefix("torch.")
        return super()._apply(fn, recurse)

    def _calibrate(self, y: Any, covariates: Any, seed: int) -> None:
        self.fit(y, covariates, iterations=0, seed=seed, progress=False)

    def _open_checkpoint(self, path: PathLike, data: Data, resume: bool) -> Checkpoint:
        covariates = None if data.covariates is None else data.covariates.values
        settings = self.settings | {"precision": str(self.standard_Q.dtype)}
        return Checkpoint(path, digest(data.y.values, data.starts, covariates), settings, resume)

    @contextmanager
    def _restored_on_failure(self) -> Iterator[None]:
        before = copy.deepcopy(self.state_dict()) if self.is_fitted else None
        try:
            yield
        except BaseException:
            self.notes = {}
            if before is not None:
                self.load_state_dict(before)
            raise
