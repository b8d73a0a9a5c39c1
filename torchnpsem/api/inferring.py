"""Applying a model to data: `smooth`, `filter`, `stream`, `forecast` and `simulate`.

Each call checks its arguments, converts units, and leaves the rest to `inference/`.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchnpsem.api.given import Given
from torchnpsem.api.intake import split_off_future
from torchnpsem.api.opening import Call
from torchnpsem.api.posterior import Simulation, posteriors
from torchnpsem.api.scoring import Scoring
from torchnpsem.api.stream import LONGEST_FORECAST, FilterStream
from torchnpsem.data.clock import following_steps, recent_past
from torchnpsem.data.encoding import Data, is_per_step
from torchnpsem.errors import InputError, check_count, optional_count
from torchnpsem.fitting.problem import Stream
from torchnpsem.inference import filtering, prediction, smoothing
from torchnpsem.inference.passes import smooth_by_passes
from torchnpsem.io.containers import as_array, as_pandas, has_labels
from torchnpsem.io.files import PathLike
from torchnpsem.io.frames import UNTIMED
from torchnpsem.io.options import as_names
from torchnpsem.runtime import WORKING_COPIES, check_size, insulated, threads_for
from torchnpsem.sampling import make_generator, resolve_seed
from torchnpsem.smoothers.cpfbs import CPFBS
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
        call, summary = Call(y, covariates, H, R, times, resolve_seed(seed), reading), None
        check_size("sweeps", sweeps or 0, WORKING_COPIES**2)
        model, given, data, generator = self._open(call, started=False)
        data, parameters, series, run_ups = model._from_earlier(data)
        if "smoother" in self.config.left_out and isinstance(model.smoother, CPFBS):
            with threads_for(len(series)):
                summary = smooth_by_passes(parameters, series, sweeps, generator)
        if summary is None:
            if not model.linear_Q.numel():
                model, given, data, generator = self._open(call._replace(y=given))
                parameters, series = model._on(data)
            summary = smoothing.smooth(parameters, model.smoother, series, sweeps, generator)
        else:
            summary = smoothing.summarised(summary, parameters.condition(series), generator)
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
            A stream, with `update(y_t, z_t, time=, R=)` and `save(path)`.
        """
        self._check_fitted()
        generator = make_generator(self.device, resolve_seed(seed), Stream.INFERENCE)
        stream = FilterStream(self, start, level, generator.initial_seed())
        if resume is not None:
            stream.restore(resume)
            if start is not None:
                stream.skip_to(start)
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
        times: Any = None,
        **reading: Any,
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
            times: (T + steps,), or one array for each sequence: those of y, then the future's.
            reading: as for `smooth`.

        Returns:
            A `Posterior` of `steps` steps, under `by` for each site in turn; for a list of
            sequences, a list of them.
        """
        if check_count("steps", steps) > LONGEST_FORECAST:
            raise InputError(f"steps={steps} is above the limit of {LONGEST_FORECAST}. Use fewer.")
        check_size("steps", steps, WORKING_COPIES**2 * len(self.standard_Q), self.device)
        if future_covariates is None and covariates is not None:
            timed = times is None and as_names(reading.get("time")) != UNTIMED
            covariates, future_covariates = split_off_future(y, covariates, steps, timed)
        model, given, data, generator = self._open(
            Call(y, covariates, H, R, times, seed, reading), ahead=steps
        )
        found = []
        for position, length, index, ahead in given.origins(steps, future_covariates):
            if ahead is not None:
                model.encoder.check_range(ahead)
            past = data.sequence(position, length)
            whole = replace(past.extended(steps, ahead), times=past.times)
            bound = model._on(whole, model.encoder.origins(past.y))
            summary = prediction.forecast(*bound, steps, generator)
            (posterior,) = posteriors(
                self.config, model.encoder, summary, following_steps(past.y, index)
            )
            found.append(replace(posterior, past=recent_past(past.y, steps)))
        return given.forecasts(found)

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
        times: Any = None,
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
            times: as for `smooth`.

        Returns:
            The states (steps, d) and their observations (steps, p).
        """
        self._check_fitted()
        encoder, option, units = self.encoder, self.config.R, self.units
        names, width = units.file_names(encoder.names), len(encoder.observations)
        check_size("steps", check_count("steps", steps), WORKING_COPIES * width)
        if R is None and is_per_step(option, width) and len(option) != steps:
            R = self.R.expand(steps, -1, -1)
        y, covariates = np.full((steps, len(names or ()) or width), np.nan), as_pandas(covariates)
        if has_labels(covariates) and len(covariates) == steps:
            y = pd.DataFrame(y, covariates.index, names)
        if (
            times is None
            and encoder.end is not None
            and initial_state is None
            and not has_labels(y)
        ):
            times = encoder.end + (self.estimator.time_step or 0) * np.arange(1, steps + 1)
        _, given, data, generator = self._open(Call(y, covariates, H, R, times, seed, {}))
        state, first = self.last_state, self.estimates(self.forms())
        if initial_state is not None:
            values = torch.tensor(as_array(initial_state, "initial_state")).flatten()
            size = len(names or ()) if units else len(encoder.states)
            if len(values) not in (size, self.order * size) or not values.isfinite().all():
                raise InputError(f"initial_state must be {size} finite number(s).")
            rows = first.observation.modelled(units.modelled(values.view(-1, size), names))
            state = rows.expand(self.order, -1).flatten().to(state)
        origins = encoder.origins(data.y)
        if origins[0] is None:
            origins[0] = first.trend.baseline.end
        drawn = prediction.simulate(
            *self._on(data, origins), state, initial_state is not None, generator
        )
        parts = (units.in_file_units(self._for_user(part), encoder.names) for part in drawn)
        return Simulation(*(given.on_rows(part.split(data.y.lengths)) for part in parts))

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
