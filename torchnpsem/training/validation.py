"""Scoring a fit, as it goes, on data that it does not learn from."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchnpsem.core.encoding import Data
from torchnpsem.core.errors import InputError
from torchnpsem.core.inputs import read_sequences
from torchnpsem.core.observer import read_H, read_per_step
from torchnpsem.core.runtime import precise
from torchnpsem.core.series import Series
from torchnpsem.training.chain import filtered
from torchnpsem.training.estimates import Estimates
from torchnpsem.training.smoothing import prepare, sample_posterior

KEYS = ("y", "covariates", "truth", "H", "R")
BURN_IN, SWEEPS, PARTICLES = 3, 8, 64


@dataclass(frozen=True)
class Validation:
    series: Series
    truth: Tensor | None

    @staticmethod
    def read(model: Estimates, given: Any) -> "Validation":
        """Read y, a tuple (y, covariates if the fit has any, truth if known), or a dict."""
        if isinstance(given, tuple):
            keys = ["y", "covariates", "truth"]
            if not model.encoder.covariate_count and len(given) < 3:
                keys.remove("covariates")
            given = dict(zip([*keys, "further items"], given, strict=False))
        elif not isinstance(given, dict):
            given = {"y": given}
        if "y" not in given or set(given) - set(KEYS):
            raise InputError(f"validation holds {list(given)}. Give y, or a dict of {KEYS}.")
        H = read_H(given["H"]) if "H" in given else model.H
        R = read_per_step(given["R"], "R") if "R" in given else model.R_option
        try:
            data = model.encoder.read(given["y"], given.get("covariates"), H, R, fitted=True)
            truth = read_truth(model, given.get("truth"), data)
        except InputError as error:
            raise InputError(
                f"In validation: {error} (It may be a dict with the keys {KEYS}.)"
            ) from error
        return Validation(model.encoder.encode(data, model.standard_Q), truth)

    def score(self, model: Estimates, generator: torch.Generator) -> float:
        """Return the RMSE of the smoothed state, or without a truth of the next observation."""
        series = self.series
        space, path = prepare(model, series, generator)
        if self.truth is not None:
            mean = sample_posterior(
                model.smoother, space, series, path, BURN_IN, SWEEPS, generator
            ).mean
            errors = (mean - precise(self.truth)) * model.encoder.states.spread
            return float(errors.square().nanmean().sqrt())
        predicted = filtered(space, series, path, PARTICLES, generator).predicted_means
        head = series.stretch(slice(len(predicted)))
        errors = (
            precise(space.residuals(head, predicted[None])[0]) * model.encoder.observations.spread
        )
        return float((errors.square().sum() / head.observed.sum().clamp_min(1)).sqrt())


def read_truth(model: Estimates, truth: Any, data: Data) -> Tensor | None:
    if truth is None:
        return None
    names = data.y.names if model.H is None else None
    if names and not set(names) <= set(map(str, getattr(truth, "columns", names))):
        names = None
    states = read_sequences(truth, "truth", names, len(model.encoder.states))
    if states.lengths != data.y.lengths:
        raise InputError(
            f"truth has the length {states.lengths} and y has {data.y.lengths}. Give one true "
            "state per step."
        )
    return model.encoder.states.standardize(states.values).to(model.standard_Q)
