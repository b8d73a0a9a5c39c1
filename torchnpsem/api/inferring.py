"""Applying a model to data: `smooth`, `filter`, `residuals` and `stream`.

Each call checks its arguments, converts units, and leaves the rest to `inference/`.
"""

from typing import Any, Self

from torchnpsem.api.given import Given
from torchnpsem.api.opening import Call
from torchnpsem.api.posterior import posteriors
from torchnpsem.api.scoring import Scoring
from torchnpsem.api.stream import FilterStream, OpeningStream
from torchnpsem.data.encoding import Data
from torchnpsem.errors import optional_count
from torchnpsem.fitting.problem import Stream
from torchnpsem.inference import filtering, smoothing
from torchnpsem.inference.passes import pooled
from torchnpsem.io.files import PathLike
from torchnpsem.runtime import WORKING_COPIES, check_size, insulated
from torchnpsem.sampling import make_generator, resolve_seed
from torchnpsem.ssm.law import PathSummary
from torchnpsem.ssm.rows import Filtered


class Inferring(Scoring):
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
        times: Any = None,
        **reading: Any,
    ) -> Any:
        """Reconstruct the hidden state from all the observations.

        Args:
            y: (T,) or (T, p) with NaN where missing, or a list of sequences.
            covariates: (T, c), or a list of them, if the fit had any.
            seed: makes the result repeatable.
            sweeps: how many to keep, or to match in particles and paths where whole passes run.
                None stops once the mean is steady.
            H: this data's own matrices (T, p, d), where H is per step.
            R: this data's own variances (T, p) or matrices (T, p, p).
            times: (T,), or one array for each sequence: uneven times, for `ODEDynamics`.
            reading: how to read a frame, as for `impute`, where that differs from the fit.

        Returns:
            A `Posterior` with the rows of y; for a list of sequences, a list of them.
        """
        sweeps = optional_count("sweeps", sweeps)
        call = Call(y, covariates, H, R, times, resolve_seed(seed), reading)
        check_size("sweeps", sweeps or 0, WORKING_COPIES**2)
        model, given, data, generator = self._open(call)
        data, parameters, series, run_ups = model._from_earlier(data)
        if found := model._passes(parameters, series, sweeps, generator):
            summary = smoothing.summarised(
                pooled(found, series), parameters.condition(series), generator
            )
        else:
            if not model.linear_Q.numel():
                model, given, data, generator = self._open(call._replace(y=given), started=True)
                parameters, series = model._on(data)
            summary = smoothing.smooth(parameters, model.smoother, series, sweeps, generator)
        return given.posteriors(posteriors(self.config, model.encoder, summary, data.y, run_ups))

    @insulated
    def filter(
        self,
        y: Any,
        covariates: Any = None,
        *,
        seed: int | None = None,
        H: Any = None,
        R: Any = None,
        times: Any = None,
        particles: int | None = None,
        **reading: Any,
    ) -> Any:
        """Estimate each step's state from the observations up to it, and from no later ones.

        Args:
            y: as for `smooth`.
            covariates: as for `smooth`.
            seed: makes the result repeatable.
            H: as for `smooth`.
            R: as for `smooth`.
            times: as for `smooth`.
            particles: filter by a cloud of this size, and keep it. None keeps no cloud, and uses
                particles only where a Gaussian would be poor.
            reading: as for `smooth`.

        Returns:
            A `Posterior` without samples; for a list of sequences, a list of them. With
            `particles` it has `particles`, `log_weights` and `ess` too.
        """
        particles = optional_count("particles", particles, 2)
        model, given, data, steps = self._filtered(
            Call(y, covariates, H, R, times, seed, reading), particles
        )
        no_paths = model.standard_Q.new_zeros(0, *steps.mean.shape)
        series = model.encoder.encode(data, model.standard_Q)
        parameters = model.estimates(model.forms(series.known_R))
        observation = parameters.observation
        summary = PathSummary(
            steps.mean,
            steps.variance,
            no_paths,
            law=observation.filtered_law(parameters, steps, series),
            cloud=None if particles is None else (steps.particles, steps.log_weights),
        )
        return given.posteriors(posteriors(self.config, model.encoder, summary, data.y))

    @insulated
    def residuals(
        self,
        y: Any,
        covariates: Any = None,
        *,
        seed: int | None = 0,
        H: Any = None,
        R: Any = None,
        times: Any = None,
        **reading: Any,
    ) -> Any:
        """Predict each value from the earlier ones. A right model leaves standard white noise.

        Args:
            y: as for `smooth`.
            covariates: as for `smooth`.
            seed: for a filter that has particles.
            H: as for `smooth`.
            R: as for `smooth`.
            times: as for `smooth`.
            reading: as for `smooth`.

        Returns:
            Errors (T, p) in standard deviations, NaN where missing; for a list, a list of them.
        """
        model, given, data, steps = self._filtered(
            Call(y, covariates, H, R, times, seed, reading), None
        )
        errors = given.units.with_copies(model._for_user(steps.surprise), data.y.names, 0)
        return given.on_rows(errors.split(data.y.lengths))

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
            start: the time of its first step, or with `resume` of its next. Without it or a `time`
                in the first update, the seasons' phase is estimated.
            level: of its bands.
            seed: makes it repeatable.
            resume: a file that a stream of this model saved, to go on from.

        Returns:
            A stream, with `update(y_t, z_t, time=, R=)`, `forecast(steps)` and `save(path)`.
        """
        if unfitted := self._serves_unfitted():
            self._follow_given()
        else:
            self._check_fitted()
        given = (
            start,
            level,
            make_generator(self.device, resolve_seed(seed), Stream.INFERENCE).initial_seed(),
        )
        stream = (
            OpeningStream(self._about_values, *given) if unfitted else FilterStream(self, *given)
        )
        if resume is not None:
            stream.restore(resume)
            if start is not None:
                stream.skip_to(start)
        return stream

    def _filtered(self, call: Call, particles: int | None) -> tuple[Self, Given, Data, Filtered]:
        model, given, data, generator = self._open(call, causal=True)
        check_size(
            "particles",
            particles or 0,
            len(model.standard_Q) * (len(data.y.values) + WORKING_COPIES),
            self.device,
        )
        series = model.encoder.encode(data, model.standard_Q)
        origins = model.encoder.origins(data.y)
        parameters, seed = model.estimates(model.forms(series.known_R)), generator.initial_seed()
        return (
            model,
            given,
            data,
            filtering.filter_sequences(parameters, series, origins, particles, seed),
        )
