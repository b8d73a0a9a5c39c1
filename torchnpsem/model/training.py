"""Fitting a model: checking the call, and handing the loop its problem."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from torchnpsem.core.ambient import insulated
from torchnpsem.core.files import PathLike
from torchnpsem.core.runtime import resolve_seed, threads_for
from torchnpsem.data.encoding import Data, Encoder
from torchnpsem.errors import optional_count
from torchnpsem.fitting import loop
from torchnpsem.fitting.admission import (
    check_enough,
    check_even_spacing,
    check_noise_scales,
    field_of,
)
from torchnpsem.fitting.callbacks import Callback
from torchnpsem.fitting.problem import Problem
from torchnpsem.fitting.validation import Validation, read_truth
from torchnpsem.model.estimates import Estimates
from torchnpsem.monitoring.assembly import assemble_callbacks
from torchnpsem.results.history import History, Report
from torchnpsem.ssm.covariance import forms_for
from torchnpsem.storage.checkpoint import Checkpoint, digest
from torchnpsem.storage.settings import plain_settings


class Training(Estimates):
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
        monitors = assemble_callbacks(callbacks, log_dir, progress)
        data = self.encoder.read(y, covariates, config.H, config.R, fitted=False)
        locality = field_of(config, self.dynamics, self._smoother, data.y.width)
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

    def _open_checkpoint(self, path: PathLike, data: Data, resume: bool) -> Checkpoint:
        covariates = None if data.covariates is None else data.covariates.values
        asked = plain_settings(self._configuration()) | {"precision": str(self.standard_Q.dtype)}
        return Checkpoint(self, path, digest(data.y.values, data.starts, covariates), asked, resume)
