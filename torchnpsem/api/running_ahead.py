"""Running a model ahead: `forecast` and `simulate`."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.api.inferring import Inferring
from torchnpsem.api.intake import split_off_future
from torchnpsem.api.opening import Call
from torchnpsem.api.origins import Origin, origins_in
from torchnpsem.api.posterior import Posterior, Simulation, posteriors
from torchnpsem.api.stream import check_steps_ahead
from torchnpsem.data.clock import recent_past
from torchnpsem.data.encoding import Data, is_per_step
from torchnpsem.errors import InputError, NotFittedError, check_count, optional_count
from torchnpsem.inference import prediction, simulation
from torchnpsem.io.containers import as_array, as_pandas, has_labels
from torchnpsem.io.frames import UNTIMED
from torchnpsem.io.options import as_names
from torchnpsem.model.phases import places_in_time
from torchnpsem.runtime import WORKING_COPIES, check_size, insulated
from torchnpsem.ssm.baseline import ZERO


class RunningAhead(Inferring):
    @insulated
    def forecast(
        self,
        y: Any,
        steps: int = 1,
        covariates: Any = None,
        *,
        future_covariates: Any = None,
        origins: Any = None,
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
            origins: positions in y, or labels of its index: forecast from each, given the rows
                before it. None is the end of y.
            seed: makes the result repeatable.
            H: as for `smooth`.
            R: as for `smooth`.
            times: (T + steps,), or one array for each sequence: those of y, then the future's.
            reading: as for `smooth`.

        Returns:
            A `Posterior` of `steps` steps, under `by` for each site in turn; for a list of
            sequences, a list of them. With `origins`, each is a list with one for each origin.
        """
        check_steps_ahead(steps, self.standard_Q)
        if future_covariates is None and covariates is not None:
            timed = times is None and as_names(reading.get("time")) != UNTIMED
            covariates, future_covariates = split_off_future(y, covariates, steps, timed)
        given = self._read(y, covariates, times, reading, self.is_fitted)
        within = (
            origins is not None and times is not None and np.size(times) == sum(given.y.lengths)
        )
        call, ahead = Call(given, None, H, R, times, seed, {}), steps * (not within)
        model, given, data, generator = self._open(call, origins is not None, ahead)
        sites = origins_in(given, steps, future_covariates, origins)
        found = model._forecasts(
            data, [origin for site in sites for origin in site], steps, generator
        )
        each = [given.forecasts(found[k :: len(sites[0])]) for k in range(len(sites[0]))]
        if origins is None:
            return each[0]
        return [*map(list, zip(*each, strict=True))] if given.y.listed else each

    @insulated
    def simulate(
        self,
        steps: int,
        covariates: Any = None,
        *,
        seed: int | None = None,
        runs: int | None = None,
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
            runs: how many to draw. The results then have them as a leading dimension.
            initial_state: (d,) or (order, d), what precedes the first step; or one for each of the
                `runs`. None is where the fitted data end. Known dynamics with fixed Q and R need
                only this, and no `fit`.
            H: as for `smooth`.
            R: as for `smooth`.
            times: as for `smooth`.

        Returns:
            The states (steps, d) and their observations (steps, p).
        """
        count = optional_count("runs", runs) or 1
        start = None if initial_state is None else as_array(initial_state, "initial_state")
        if self._serves_unfitted():
            if start is None:
                raise NotFittedError(
                    "Without a fit, a run must be told where it begins. Pass initial_state=."
                )
            shared = {
                "seed": seed,
                "runs": runs,
                "initial_state": start,
                "H": H,
                "R": R,
                "times": times,
            }
            return self._about_state(start, count, covariates).simulate(steps, covariates, **shared)
        self._check_fitted()
        encoder, option, units = self.encoder, self.config.R, self.units
        names, width = units.file_names(encoder.names), len(encoder.observations)
        check_size("steps", check_count("steps", steps), WORKING_COPIES * width * count)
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
        if start is not None:
            rows = _histories(
                start, count, self.order, len(names or ()) if units else len(encoder.states)
            )
            state = first.observation.modelled(units.modelled(rows, names)).flatten(1).to(state)
        origins = encoder.origins(data.y)
        if origins[0] is None:
            origins[0] = first.trend.baseline.end
        drawn = simulation.simulate(
            *self._on(data, origins), state.expand(count, -1), start is not None, generator
        )
        parts = (
            units.in_file_units(self._for_user(part), encoder.names).transpose(0, 1)
            for part in drawn
        )
        parts = (
            given.on_rows(part.split(data.y.lengths)).transpose(0, 1).contiguous() for part in parts
        )
        return Simulation(*(part if runs else part[0] for part in parts))

    def _forecasts(
        self, data: Data, origins: list[Origin], steps: int, generator: torch.Generator
    ) -> list[Posterior]:
        places, passes = self.encoder.origins(data.y), defaultdict(list)
        for origin in origins:
            # Without times the phase is found from the steps before a pass's first origin, so there
            # is another pass whenever those have doubled.
            unplaced = places[origin.sequence] is None and (self.baseline or ZERO).follows_time
            passes[origin.sequence, unplaced and origin.step.bit_length()].append(origin)
        parts, total, known = [], 0, []
        firsts: dict[tuple[int, int], int] = {}
        for own in passes.values():
            (sequence, _, _, length, ahead), whole = (
                own[0],
                steps + max(origin.step for origin in own),
            )
            if ahead is not None:
                self.encoder.check_range(ahead)
            firsts |= {(sequence, x.step): total + x.step for x in own}
            total += whole
            parts.append((sequence, min(length, whole), whole, ahead))
            known.append(torch.arange(whole) < min(origin.step for origin in own))
        joined = data.continued(parts)
        if joined.times is not None and len(joined.times.values) < len(joined.y.values):
            raise InputError(f"The last origin needs times after those of y. Give {steps} more.")
        series = self.encoder.encode(joined, self.standard_Q)
        model = self.estimates(self.forms(series.known_R))
        before = (
            series.without(~torch.cat(known).to(self.device).unsqueeze(1))
            if series.between is None
            else series
        )
        series = model.laid_out(
            series, *places_in_time(model, before, [places[at] for at, _ in passes])
        )
        summary = prediction.forecast(
            model, series, [firsts[x[:2]] for x in origins], steps, generator
        )
        blank = joined.y.values.new_full((steps * len(origins), data.y.width), torch.nan)
        future = replace(
            data.y, values=blank, lengths=[steps] * len(origins), indexes=[x.index for x in origins]
        )
        pasts = np.split(data.y.values.numpy(), np.cumsum(data.y.lengths))
        return [
            replace(
                found,
                past=recent_past(pasts[x.sequence], data.y.indexes[x.sequence], x.step, steps),
            )
            for x, found in zip(
                origins, posteriors(self.config, self.encoder, summary, future), strict=True
            )
        ]


def _histories(given: np.ndarray, runs: int, order: int, size: int) -> Tensor:
    """Return an `initial_state` as (runs, order, d)."""
    shapes = {
        (n, lags, size) for n in (1, runs) for lags in (1, order) if n * lags * size == given.size
    }
    shapes = {given.shape} if given.shape in shapes else shapes
    if len(shapes) != 1 or not np.isfinite(given).all():
        raise InputError(
            f"initial_state must be {size} finite number(s); or for each run and each step of the "
            f"history, of shape ({runs}, {order}, {size}), where either of the first two may be 1."
        )
    return torch.tensor(given).reshape(*shapes).expand(runs, order, size)
