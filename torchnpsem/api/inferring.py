"""Applying a model to data: `smooth`, `filter`, `stream`, `forecast` and `simulate`.

Each call checks its arguments, converts units, and leaves the rest to `inference/`.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchnpsem.api.posterior import Posterior, Simulation, posteriors
from torchnpsem.api.scoring import Scoring
from torchnpsem.api.stream import LONGEST_FORECAST, FilterStream
from torchnpsem.data.clock import following_steps, recent_past
from torchnpsem.data.encoding import Data, is_per_step
from torchnpsem.data.inputs import Sequences
from torchnpsem.data.rows import split_off_future, with_futures
from torchnpsem.data.series import Series
from torchnpsem.errors import WORKING_COPIES, InputError, check_count, check_size, optional_count
from torchnpsem.fitting.problem import Stream
from torchnpsem.inference import filtering, prediction, smoothing
from torchnpsem.inference.chain import as_smoothed
from torchnpsem.inference.conditioning import Conditioning, settled, with_baseline
from torchnpsem.inference.law import PathSummary
from torchnpsem.inference.measurement import filtered_law, ranges, with_measurements
from torchnpsem.inference.passes import smooth_by_passes
from torchnpsem.inference.prediction import simulate_columns, simulate_decoded
from torchnpsem.io.containers import as_array
from torchnpsem.io.files import PathLike
from torchnpsem.runtime import insulated, threads_for
from torchnpsem.sampling import make_generator, resolve_seed
from torchnpsem.smoothers.filter_step import Filtered
from torchnpsem.ssm.parameters import Parameters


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

        Returns:
            A `Posterior` of T steps; for a list of sequences, a list of them.
        """
        sweeps = optional_count("sweeps", sweeps)
        given, summary = (y, covariates, H, R, times, resolve_seed(seed)), None
        model, data, generator = self._open(*given, started=False)
        data, parameters, series, run_ups = model._from_earlier(data)
        plain = model.layout is None and not model.locality and not parameters.conditions
        plain = plain and parameters.decoder is None
        if "smoother" in self.config.left_out and plain:
            with threads_for(len(series)):
                summary = smooth_by_passes(parameters, series, sweeps, generator)
        conditioning = None
        if summary is None:
            if not model.linear_Q.numel():
                model, data, generator = self._open(*given)
                parameters, series = model._on(data)
            with threads_for(len(series)):
                conditioning = settled(parameters, series, generator)
                shown = as_smoothed(parameters, series)
            series, mode = (
                (series, None) if conditioning is None else (conditioning.series, conditioning.path)
            )
            shown = shown if conditioning is None else series
            summary = smoothing.smooth(parameters, model.smoother, shown, sweeps, generator, mode)
        found = model._posteriors(
            summary, (parameters, series), conditioning, data.y, data.H, generator, run_ups
        )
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
        times: Any = None,
        particles: int | None = None,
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

        Returns:
            A `Posterior` without samples; for a list of sequences, a list of them. With
            `particles` it has `particles`, `log_weights` and `ess` too.
        """
        particles = optional_count("particles", particles, 2)
        model, data, steps = self._filtered(y, covariates, H, R, times, seed, particles)
        no_paths = model.standard_Q.new_zeros(0, *steps.mean.shape)
        series = model.encoder.encode(data, model.standard_Q)
        parameters = model.estimates(model.forms(series.known_R))
        summary = PathSummary(
            steps.mean,
            steps.variance,
            no_paths,
            law=filtered_law(
                parameters, steps, series.without_lead_in(ranges(parameters, series, True))
            ),
            cloud=None if particles is None else (steps.particles, steps.log_weights),
        )
        found = posteriors(self.config, model.encoder, summary, data.y, data.H)
        return found if data.y.listed else found[0]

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
    ) -> Any:
        """Predict each value from the earlier ones. A right model leaves standard white noise.

        Args:
            y: as for `smooth`.
            covariates: as for `smooth`.
            seed: for a filter that has particles.
            H: as for `smooth`.
            R: as for `smooth`.
            times: as for `smooth`.

        Returns:
            Errors (T, p) in standard deviations, NaN where missing; for a list, a list of them.
        """
        model, data, steps = self._filtered(y, covariates, H, R, times, seed, None)
        parts = model._for_user(steps.surprise).split(data.y.lengths)
        return list(parts) if data.y.listed else parts[0]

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
        self._check_needs_no_times()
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

        Returns:
            A `Posterior` of `steps` steps; for a list of sequences, a list of them.
        """
        if check_count("steps", steps) > LONGEST_FORECAST:
            raise InputError(f"steps={steps} is above the limit of {LONGEST_FORECAST}. Use fewer.")
        if future_covariates is None and covariates is not None:
            covariates, future_covariates = split_off_future(y, covariates, steps)
        model, data, generator = self._open(y, covariates, H, R, times, seed, ahead=steps)
        found = []
        for past, ahead in with_futures(model.encoder, data, steps, future_covariates):
            whole = replace(past.extended(steps, ahead), times=past.times)
            parameters, series = model._on(whole, model.encoder.origins(past.y))
            conditioning = None
            if parameters.conditions:
                series = prediction.latest(series, steps, parameters.order)
                with threads_for(len(series)):
                    conditioning = settled(parameters, series, generator)
            bound = parameters, series if conditioning is None else conditioning.series
            summary = prediction.forecast(parameters, as_smoothed(*bound), steps, generator)
            unobserved = following_steps(past.y, steps)
            H_ahead = None if past.H is None else past.H[-1:].expand(steps, -1, -1)
            (posterior,) = model._posteriors(
                summary, bound, conditioning, unobserved, H_ahead, generator
            )
            found.append(replace(posterior, past=recent_past(past.y, steps)))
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
        encoder, option = self.encoder, self.config.R
        shape = (check_count("steps", steps), len(encoder.observations))
        check_size("steps", steps, WORKING_COPIES * shape[1])
        if R is None and is_per_step(option, shape[1]) and len(option) != steps:
            R = self.R.expand(steps, -1, -1)
        _, data, generator = self._open(np.full(shape, np.nan), covariates, H, R, times, seed)
        state, first = self.last_state, self.estimates(self.forms())
        if initial_state is not None:
            given = torch.tensor(as_array(initial_state, "initial_state")).flatten()
            size = len(encoder.states)
            if len(given) not in (size, len(state)) or not given.isfinite().all():
                raise InputError(f"initial_state must be {size} finite number(s).")
            rows = first.transformed(given.view(-1, size))
            state = rows.expand(self.order, -1).flatten().to(state)
        origin = encoder.origins(data.covariates or data.y)[0]
        if origin is None and self.layout is not None:
            origin = self.layout.end
        if first.conditions:
            whole = initial_state is not None
            drawn = simulate_columns(*self._on(data, [origin]), state, whole, data.H, generator)
            return Simulation(*map(self._for_user, drawn))
        if first.decoder is not None:
            drawn = simulate_decoded(*self._on(data), state, generator)
            return Simulation(*map(self._for_user, drawn))
        path, values = prediction.simulate(*self._on(data, [origin]), state, generator)
        return Simulation(
            self._for_user(encoder.states.restore(path)),
            self._for_user(encoder.decode_values(values, data.H)),
        )

    def _filtered(
        self,
        y: Any,
        covariates: Any,
        H: Any,
        R: Any,
        times: Any,
        seed: int | None,
        particles: int | None,
    ) -> tuple[Self, Data, Filtered]:
        model, data, generator = self._open(y, covariates, H, R, times, seed, causal=True)
        check_size(
            "particles",
            particles or 0,
            len(model.standard_Q) * (len(data.y.values) + WORKING_COPIES),
        )
        series = model.encoder.encode(data, model.standard_Q)
        origins = model.encoder.origins(data.y)
        parameters, seed = model.estimates(model.forms(series.known_R)), generator.initial_seed()
        return model, data, filtering.filter_sequences(parameters, series, origins, particles, seed)

    def _posteriors(
        self,
        summary: PathSummary,
        bound: tuple[Parameters, Series],
        conditioning: Conditioning | None,
        y: Sequences,
        H: Tensor | None,
        generator: torch.Generator,
        run_ups: list[int] | None = None,
    ) -> list[Posterior]:
        with threads_for(len(bound[1])):
            summary = with_baseline(summary, *bound, conditioning, generator)
        summary = with_measurements(summary, *bound, generator.initial_seed())
        return posteriors(self.config, self.encoder, summary, y, H, run_ups)
