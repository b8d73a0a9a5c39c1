"""The live filter as users hold it: in their units, and able to be saved."""

import json
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.core.ambient import insulated
from torchnpsem.core.files import PathLike
from torchnpsem.data.encoding import FARTHEST_VALUE
from torchnpsem.data.inputs import LARGEST_VALUE, as_array
from torchnpsem.errors import InputError
from torchnpsem.inference.belief import Belief
from torchnpsem.inference.live import LiveFilter, LiveState, host
from torchnpsem.storage.checkpoint import digest
from torchnpsem.storage.checks import contents_doubted
from torchnpsem.storage.formats import read_file, write_file
from torchnpsem.storage.module import ParameterModule


class Update(NamedTuple):
    """What a stream knows after a step, in the user's units and on the CPU."""

    mean: Tensor  # (d,)
    std: Tensor
    lower: Tensor  # of the band
    upper: Tensor
    surprise: Tensor  # (p,): each value's error of prediction, in standard deviations; NaN in a gap


class FilterStream:
    """A filter that takes one step at a time, in constant time and memory. See `NPSEM.stream`."""

    def __init__(self, model: ParameterModule, start: Any, level: float, seed: int) -> None:
        config, encoder, layout = model.config, model.encoder, model.layout
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        if isinstance(config.H, Tensor) and config.H.ndim == 3:
            raise InputError("A stream needs one H for all steps. Use model.filter(y, H=...).")
        origin = None
        if start is not None:
            if encoder.clock is None:
                raise InputError("The model was fitted without a time index. Leave `start` out.")
            origin = encoder.clock.position(pd.DatetimeIndex([start]))
        self.filter = LiveFilter(model.estimates(model.forms()))
        usual = 0.0 if layout is None else layout.end
        self.state = self.filter.begun(usual if origin is None else origin, origin is not None)
        self.rng, self.reach = np.random.default_rng(seed), NormalDist().inv_cdf(0.5 + level / 2)
        self.encoder, self.model_digest = encoder, digest(model.standard_Q, model.standard_R)
        self.shift, self.spread = host(encoder.states.shift), host(encoder.states.spread)
        self.centre, self.unit = host(encoder.observations.shift), host(encoder.observations.spread)
        self.H = None
        if isinstance(config.H, Tensor):
            self.H, self.centre = (
                host(config.H) * self.spread / self.unit[:, None],
                host(config.H) @ self.shift,
            )

    @property
    def steps(self) -> int:
        """How many it has taken."""
        return self.state.steps

    @insulated
    def update(self, y: Any, covariates: Any = None) -> Update:
        """Take the next step. If that raises, the stream stays as it was.

        Args:
            y: its values (p,), with NaN where missing.
            covariates: its covariates (c,), if the fit had any.

        Returns:
            The present mean, band and surprise.
        """
        encoder = self.encoder
        encoder.check_covariates_given(covariates)
        values = (_row(y, "y", encoder.names, len(self.unit)) - self.centre) / self.unit
        known = np.zeros(0)
        if covariates is not None:
            known = _row(covariates, "covariates", encoder.covariate_names, encoder.covariate_count)
            if np.isnan(known).any():
                raise InputError("covariates have a missing value (NaN). Give the last known one.")
        drawn, values = self.rng.bit_generator.state, values.clip(-FARTHEST_VALUE, FARTHEST_VALUE)
        try:
            self.state, found = self.filter.step(self.state, values, known, self.rng, self.H)
        except BaseException:
            self.rng.bit_generator.state = drawn
            raise
        mean, std = self.shift + self.spread * found.mean, self.spread * np.sqrt(found.variance)
        parts = mean, std, mean - self.reach * std, mean + self.reach * std, found.errors
        return Update(*(torch.from_numpy(part.astype(encoder.dtype_name)) for part in parts))

    def save(self, path: PathLike) -> None:
        """Write where the stream stands. `model.stream(resume=path)` goes on from there.

        Args:
            path: the file, which is replaced whole or not at all.
        """
        state = self.state
        arrays = [*(state.belief or (None, None)), state.covariates, state.record]
        contents = {
            "model": self.model_digest,
            "place": [state.steps, float(state.origin)],
            "arrays": [
                None if part is None else torch.from_numpy(np.array(part)) for part in arrays
            ],
            "generator": json.dumps(self.rng.bit_generator.state),
        }
        write_file(path, "stream", contents)

    def restore(self, path: PathLike) -> None:
        """Go on from a file.

        Args:
            path: one that `save` wrote, under the same model.
        """
        stored = read_file(path, "stream")
        with contents_doubted(path):
            if stored["model"] != self.model_digest:
                raise InputError(f"{path} is a stream of another model. Load that model first.")
            covariance: Any
            means, covariance, covariates, record = (
                x if x is None else x.numpy() for x in stored["arrays"]
            )
            belief, (steps, origin) = (
                None if means is None else Belief(means, covariance),
                stored["place"],
            )
            self.rng.bit_generator.state = json.loads(stored["generator"])
            self.state = LiveState(
                steps, origin, belief, covariates, None if record is None else tuple(record)
            )


def _row(given: Any, role: str, names: list[str] | None, width: int) -> np.ndarray:
    if isinstance(given, pd.Series | dict) and names and set(names) <= set(map(str, given.keys())):
        given = [*map({str(name): value for name, value in given.items()}.get, names)]
    plain = isinstance(given, float) or (type(given) is np.ndarray and given.dtype.kind == "f")
    row = np.atleast_1d(
        given
        if plain
        else as_array(np.array(given) if isinstance(given, pd.Series) else given, role)
    )
    if row.shape != (width,):
        raise InputError(
            f"{role} must be one step, of shape ({width},), but has shape {row.shape}."
        )
    if (abs(row) > LARGEST_VALUE if row.dtype == np.float64 else np.isinf(row)).any():
        raise InputError(
            f"{role} has an infinite value. Replace it with NaN to mark it as missing."
        )
    return row.astype(np.float64)
