"""`NPSEM.fit`: it checks the call, and hands the loop in `fitting/loop.py` its problem."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch.utils.data import DataLoader

from torchnpsem.api.estimates import Estimates
from torchnpsem.data.batches import Batch, BatchReader, blamed_on
from torchnpsem.data.encoding import Data, Encoder, centre_and_spread
from torchnpsem.data.options import check_values
from torchnpsem.dynamics.training import is_trainable
from torchnpsem.dynamics.written import WrittenDynamics
from torchnpsem.errors import InputError, optional_count, warn
from torchnpsem.fitting import loop
from torchnpsem.fitting.admission import (
    check_enough,
    check_even_spacing,
    check_noise_scales,
    check_width,
    field_of,
    notice_codes,
    notice_copies,
    notice_odd_columns,
)
from torchnpsem.fitting.batches import Batches
from torchnpsem.fitting.decoder_start import free_runs
from torchnpsem.fitting.loop import Feed
from torchnpsem.fitting.problem import History, Problem, Report
from torchnpsem.fitting.run import Callback, Ranks, joined_ranks
from torchnpsem.fitting.scoring import Validation, read_truth
from torchnpsem.io.files import PathLike
from torchnpsem.monitoring.progress import assemble_callbacks, counted
from torchnpsem.runtime import insulated, threads_for
from torchnpsem.sampling import resolve_seed
from torchnpsem.ssm.dynamics import as_estimator
from torchnpsem.ssm.noise import forms_for
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.storage.checkpoint import Checkpoint
from torchnpsem.storage.module import as_json

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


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
        log_dir: "PathLike | SummaryWriter | None" = None,
        checkpoint: PathLike | None = None,
        callbacks: Iterable[Callback | Callable[[Report], Any]] = (),
        seed: int | None = None,
        progress: bool = True,
        resume: bool = True,
        times: Any = None,
        epochs: int | None = None,
        warm_start: bool = False,
        keep_best: bool = False,
        patience: int | None = None,
        pictures_every: int | None = None,
    ) -> History:
        """Estimate m, Q and R. If the fit fails, the model stays as it was.

        Args:
            y: (T,) or (T, p) with NaN where missing, a list of independent sequences, or a
                `DataLoader` of batches of them. Under torchrun, ranks with loaders fit one model.
            covariates: (T, c) without holes, or a list of them.
            iterations: a count, or None to stop once Q and R have settled. A batch takes one.
            truth: the true states, to score the fit against.
            validation: other observations to score, or a dict with y, covariates and truth.
            log_dir: where to write TensorBoard events, or a `SummaryWriter`, which stays open.
            checkpoint: a file that is written as the fit goes, and continued from if it exists.
            callbacks: `Callback`s, or functions of a `Report`. Returning True stops the fit.
            seed: makes the fit repeatable. None draws one, which the history keeps.
            progress: whether to show a bar on standard error.
            resume: False replaces an existing checkpoint instead of continuing from it.
            times: (T,), or one array for each sequence: uneven times, for `ODEDynamics`.
            epochs: the passes over a loader. None makes one, and more until Q and R have settled.
            warm_start: whether a fitted model goes on from its parameters, and not afresh.
            keep_best: whether to end with the iteration whose `validation` error is least.
            patience: stop after so many iterations without a lower `validation` error.
            pictures_every: the iterations between TensorBoard's pictures and histograms. 0 is
                none, and None ever more.

        Returns:
            The `History`: a `Report` for each iteration.
        """
        self._follow_given()
        warm, batched = bool(warm_start) and self.is_fitted, isinstance(y, DataLoader)
        iterations = optional_count("iterations", iterations, 0)
        epochs, patience = optional_count("epochs", epochs), optional_count("patience", patience)
        if (keep_best or patience) and validation is None:
            raise InputError("keep_best and patience judge by other data. Pass validation= too.")
        self._check_batching(batched, epochs, covariates=covariates, truth=truth, times=times)
        if not batched:
            self.config = replace(self.config, **self._paired_noise(y, warm))
        if iterations != 0:
            self._warn_of_untrained()
        with joined_ranks() if batched else nullcontext(Ranks()) as ranks:
            monitors = assemble_callbacks(callbacks, log_dir, progress, pictures_every, ranks.rank)
            keeper = self._open_checkpoint(checkpoint, resume, warm, ranks)
            seed = seed if keeper is None else keeper.seed(seed)
            seed, feed = ranks.from_first(lambda: resolve_seed(seed)), Feed()
            if batched:
                feed = Batches(BatchReader(y, seed, ranks.rank), self._read, epochs, ranks)
                y, covariates, times = feed.head
            with blamed_on("the loader's first batches") if batched else nullcontext():
                data = self._read(Batch(y, covariates, times), warm)
                first = self._first_parameters(data, warm)
            if keeper is not None:
                keeper.expect(data, feed)
            problem = self._problem(first, data, truth, seed)
            if progress and not ranks.rank:
                problem = replace(problem, counted=counted)
            if validation is not None:
                validation = Validation.read(validation, self.config, first)
            controls = loop.Controls(iterations, validation, bool(keep_best), patience, warm)
            costly = self.estimator.expensive or bool(first.locality)
            with self._replaced_unless_failed(warm), threads_for(len(problem.series), costly):
                return loop.fit(first, problem, feed, controls, self, keeper, monitors)

    def _read(self, given: Batch, fitted: bool = True) -> Data:
        data = self.encoder.read(given.y, given.covariates, self.config.H, self.config.R, fitted)
        self._check_values(data, fitted)
        return data.at(given.times, self.estimator.time_step)

    def _check_values(self, data: Data, fitted: bool = True) -> None:
        if self.config.has_columns:
            check_values(self.config, data.y)
        if fitted and data.y.beyond is not None and not self.estimates(self.forms()).conditions:
            raise InputError(
                "y has values that are marked as beyond a limit, but the model was fitted without "
                "any, and takes each as a point. Fit it on these data."
            )

    def _first_parameters(self, data: Data, warm: bool) -> Parameters:
        """Return the present ones; or blanks, with only what is settled before a fit."""
        config, dynamics = self.config, as_estimator(self.dynamics)
        locality = field_of(config, dynamics, self._smoother, data.y.width)
        many = check_width(data.y, config, dynamics, self._smoother, locality is not None)
        check_enough(data, config.covariate_lags, many)
        if many and locality is None:
            notice_odd_columns(data.y)
        copies = locality is None and notice_copies(data.y)
        notice_codes(data)
        check_even_spacing(data, self.encoder.clock if warm else None)
        if warm:
            return self.estimates(self.forms(self.encoder.standard_R(data, self.standard_Q)))
        encoder = Encoder.learned(data, config, self.device, locality is not None)
        if copies and config.direct:
            encoder.copies = True
        forms = forms_for(config, encoder, encoder.standard_R(data, self.standard_Q))
        blank = self.blank(forms, encoder, locality)
        if config.decoder is None:
            return blank
        if data.known_R is not None or not forms.R.diagonal:
            raise InputError(
                "Under a decoder each column has one variance. Give R as those, or not."
            )
        if not self.estimator.learns:
            encoder.states.set(*centre_and_spread(free_runs(blank, encoder.encode(data, blank.Q))))
        return replace(blank, forms=forms_for(config, encoder, None))

    def _problem(self, first: Parameters, data: Data, truth: Any, seed: int) -> Problem:
        config, encoder = self.config, first.encoder
        series = encoder.encode(data, first.Q)
        truth = read_truth(truth, data, series, config, encoder)
        check_noise_scales(series, first.forms)
        smoother = self._own_smoother(first.locality, first.var)
        return Problem(config, smoother, series, truth, seed, encoder.origins(data.y))

    def _check_batching(self, batched: bool, epochs: int | None, **beside: Any) -> None:
        if not batched and epochs is not None:
            raise InputError("epochs= counts passes over a DataLoader. Here use iterations=.")
        if batched and (given := [name for name, part in beside.items() if part is not None]):
            raise InputError(
                f"{given[0]}= cannot stand beside a loader. Let a batch be a dict with y, "
                "covariates and times; to score against a truth, put it in validation=."
            )
        if batched and self.config.catalog != "smoothed":
            raise InputError(f"catalog={self.config.catalog!r} needs all the data, not a loader.")

    def _warn_of_untrained(self) -> None:
        own = self.dynamics
        if (
            isinstance(own, WrittenDynamics)
            and own.learn is None
            and not own.learns
            and is_trainable(own.code)
        ):
            warn(
                "fn has parameters that require a gradient, but fit will not train them. Say "
                "FunctionDynamics(fn, learn=True), or learn=False to hold them."
            )
        held = [name for name, part in self._given().items() if part.requires_grad]
        if held := held + ["H"] * is_trainable(self.config.H):
            warn(
                f"fit holds {' and '.join(held)} fixed, although a gradient is required there. "
                "Train by a loop over log_prob, or detach what is known."
                + " To have fit learn H, pass it as decoder=."
                * ("H" in held)
            )

    def _open_checkpoint(
        self, path: PathLike | None, resume: bool, warm: bool, ranks: Ranks
    ) -> Checkpoint | None:
        if path is None:
            return None
        configured = self._configuration()
        beside = {"precision": str(self.standard_Q.dtype), "warm_start": warm, "ranks": ranks.size}
        return Checkpoint(self, path, configured, as_json(configured) | beside, resume, ranks)
