"""`NPSEM.fit`: it checks the call, and hands the loop in `fitting/loop.py` its problem."""

import json
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch.utils.data import DataLoader

from torchnpsem.api.given import Known
from torchnpsem.api.intake import Intake, read_given
from torchnpsem.data.batches import Batch, BatchReader, blamed_on
from torchnpsem.data.encoding import Data, Encoder, centre_and_spread
from torchnpsem.dynamics.training import is_trainable
from torchnpsem.dynamics.written import WrittenDynamics
from torchnpsem.errors import InputError, optional_count, warn
from torchnpsem.fitting import loop
from torchnpsem.fitting.admission import (
    check_enough,
    check_noise_scales,
    check_width,
    field_of,
    notice_odd_columns,
)
from torchnpsem.fitting.batches import Batches
from torchnpsem.fitting.decoder_start import free_runs
from torchnpsem.fitting.loop import Feed
from torchnpsem.fitting.problem import History, Problem, Report
from torchnpsem.fitting.run import Callback, Ranks, joined_ranks
from torchnpsem.fitting.scoring import Validation, standard_truth
from torchnpsem.io.files import PathLike
from torchnpsem.io.options import NONE, frame_options
from torchnpsem.model.model import Model
from torchnpsem.monitoring.progress import assemble_callbacks
from torchnpsem.runtime import insulated, threads_for
from torchnpsem.sampling import resolve_seed
from torchnpsem.smoothers.chain import SCORED_STEPS
from torchnpsem.ssm.dynamics import as_estimator
from torchnpsem.ssm.noise import forms_for
from torchnpsem.storage.checkpoint import Checkpoint
from torchnpsem.storage.module import Source, as_json

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


KEYS = ("y", "covariates", "truth", "H", "R", "times")


class Training(Intake):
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
        H: Any = None,
        R: Any = None,
        **reading: Any,
    ) -> History:
        """Estimate m, Q and R. If the fit fails, the model stays as it was.

        Args:
            y: (T,) or (T, p) with NaN where missing, a list of independent sequences, or a
                `DataLoader` of batches of them. Under torchrun, ranks with loaders fit one model.
            covariates: (T, c) without holes, or a list of them.
            iterations: a count, or None to stop once Q and R have settled. A batch takes one.
            truth: the true states, to score the fit against.
            validation: other observations to score, a loader of them, or a dict with y,
                covariates and truth.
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
                none, and None one every ten seconds.
            H: these data's own matrices (T, p, d), in the place of the model's.
            R: their own variances (T, p) or matrices (T, p, p), likewise.
            reading: how to read a frame, as for `impute`: `time`, `by`, `every`, `missing`,
                `angles`, `how`, `timezone`, `day_first` and so on. The model remembers them.

        Returns:
            The `History`: a `Report` for each iteration.
        """
        self._follow_given()
        warm, batched = bool(warm_start) and self.is_fitted, isinstance(y, DataLoader)
        iterations = optional_count("iterations", iterations, 0)
        epochs, patience = optional_count("epochs", epochs), optional_count("patience", patience)
        if (keep_best or patience) and validation is None:
            raise InputError("keep_best and patience judge by other data. Pass validation= too.")
        self._check_batching(
            batched, epochs, covariates=covariates, truth=truth, times=times, H=H, R=R
        )
        if not batched:  # A checkpoint is told the Q, R and H that go with these data.
            given = self._read(y, covariates, times, reading, warm)
            self.config = replace(self.config, **self._paired_noise(given))
            H, R = self._own_matrices(given, H, R)
            self.config = replace(self.config, H=H, R=R)
        if iterations != 0:
            self._warn_of_untrained()
        with joined_ranks() if batched else nullcontext(Ranks()) as ranks:
            monitors = assemble_callbacks(callbacks, log_dir, progress, pictures_every, ranks.rank)
            keeper = self._open_checkpoint(checkpoint, resume, warm, ranks)
            seed = seed if keeper is None else keeper.seed(seed)
            seed, feed = ranks.from_first(lambda: resolve_seed(seed)), Feed()
            if batched:
                reader = BatchReader(y, seed, ranks.rank, keeper is None or keeper.shuffled)
                feed = Batches(reader, self._batch_data, epochs, ranks)
                y, covariates, times = feed.head
            with blamed_on("the loader's first batches") if batched else nullcontext():
                given = self._read(y, covariates, times, reading, warm) if batched else given
                given, encoder = (given, self.encoder) if warm else (self._with_units(given), None)
                data = self._data(given, encoder, self.config.H, self.config.R, times)
                first = self._first_parameters(data, warm)
            if keeper is not None:
                keeper.expect(data, feed)
            truth = given.truth(truth, self.config.direct, len(first.encoder.states))
            problem = self._problem(first, data, truth, seed)
            source = self.source if warm else given.source
            if validation is not None:
                validation = self._validation(validation, first, source, seed)
            controls = loop.Controls(iterations, validation, bool(keep_best), patience, warm)
            costly = first.transition.is_costly
            with self._replaced_unless_failed(warm), threads_for(len(problem.series), costly):
                self._remember(source)
                history = loop.fit(first, problem, feed, controls, self, keeper, monitors)
                self._remember(source)  # A checkpoint may have brought its own.
                return history

    def _remember(self, source: Source | None) -> None:
        if source is not None:
            self.source = json.loads(json.dumps(source, default=str))

    def _batch_data(self, batch: Batch) -> Data:
        given = self._read(*batch, {}, True)
        return self._data(given, self.encoder, self.config.H, self.config.R, batch.times)

    def _validation(self, given: Any, first: Model, source: Source | None, seed: int) -> Validation:
        """Read y, a tuple (y, covariates if the fit has any, truth), a dict or a loader."""
        config, encoder = self.config, first.encoder
        if isinstance(given, DataLoader):
            batches = BatchReader(given, seed, 0).peek(SCORED_STEPS)
            if not batches:
                raise InputError("The loader for validation= is empty. Check its dataset.")
            given = Batch.join(batches)._asdict()
        elif isinstance(given, tuple):
            keys = ["y", "covariates", "truth"]
            if not encoder.covariate_count and len(given) < 3:
                keys.remove("covariates")
            given = dict(zip([*keys, "further items"], given, strict=False))
        elif not isinstance(given, dict):
            given = {"y": given}
        if "y" not in given or set(given) - set(KEYS):
            raise InputError(f"validation holds {list(given)}. Give y, or a dict of {KEYS}.")
        try:
            options = frame_options(time=None if given.get("times") is None else NONE)
            read = read_given(
                given["y"], given.get("covariates"), options, Known.of(encoder, source)
            )
            H, R = (given.get(name) for name in "HR")
            data = self._data(read, encoder, *self._own_matrices(read, H, R), given.get("times"))
            truth = read.truth(given.get("truth"), config.direct, len(encoder.states))
        except InputError as error:
            raise InputError(
                f"In validation: {error} (It may be a dict with the keys {KEYS}.)"
            ) from error
        series = encoder.encode(data, first.Q)
        R_form = forms_for(config, encoder, series.known_R).R
        return Validation(
            series, standard_truth(truth, series, encoder), R_form, encoder.origins(data.y)
        )

    def _first_parameters(self, data: Data, warm: bool) -> Model:
        """Return the present ones; or blanks, with only what is settled before a fit."""
        config, dynamics = self.config, as_estimator(self.dynamics)
        locality = field_of(config, dynamics, self._smoother, data.y.width)
        many = check_width(data.y, config, dynamics, self._smoother, bool(locality))
        check_enough(data, config.covariate_lags, many)
        if many and not locality:
            notice_odd_columns(data.y)
        if warm:
            return self.estimates(self.forms(self.encoder.standard_R(data, self.standard_Q)))
        encoder = Encoder.learned(data, config, self.device, bool(locality))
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
        return blank.but(Q_form=forms_for(config, encoder, None).Q)

    def _problem(self, first: Model, data: Data, truth: Any, seed: int) -> Problem:
        config, encoder = self.config, first.encoder
        series = encoder.encode(data, first.Q)
        truth = standard_truth(truth, series, encoder)
        check_noise_scales(series, first.forms)
        smoother = self._own_smoother(first.transition)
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
