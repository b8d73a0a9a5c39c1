"""What a call is given, on even steps; and the way back from those to the user's rows.

A result has the rows that were given, in their order and in their units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchnpsem.api.posterior import Posterior, Stepwise, gathered
from torchnpsem.api.units import SINE, Units
from torchnpsem.data.encoding import Data, Encoder, is_per_step
from torchnpsem.data.inputs import (
    Sequences,
    read_covariates,
    read_sequences,
    without_held_values,
)
from torchnpsem.errors import InputError
from torchnpsem.io.cells import SERIES
from torchnpsem.io.containers import (
    aligned,
    as_pandas,
    has_labels,
    paired_noise,
    stamps_of,
)
from torchnpsem.io.frames import (
    with_words_of,
)
from torchnpsem.io.options import NONE, ReadOptions
from torchnpsem.io.table import Table
from torchnpsem.io.time_grid import spelled_like
from torchnpsem.storage.module import Source


@dataclass(frozen=True)
class Known:
    """What a fit knows of the data that it takes, in the user's units. Before one, nothing."""

    encoder: Encoder | None = None
    units: Units = field(default_factory=Units)
    usual: ReadOptions = field(default_factory=ReadOptions)  # how its own data were read

    @staticmethod
    def of(encoder: Encoder, source: Source | None) -> "Known":
        usual = dict(source["reading"] if source else {})
        if encoder.clock:
            usual["every"] = usual.get("every") or encoder.clock.every
            usual["timezone"] = encoder.zone or usual.get("timezone")
        return Known(encoder, Units.of(source), ReadOptions.of(**usual))

    @property
    def names(self) -> list[str] | None:
        return self.units.file_names(self.encoder.names) if self.encoder else None

    @property
    def width(self) -> int | None:
        return len(self.names or self.encoder.observations) if self.encoder else None

    @property
    def covariate_names(self) -> list[str] | None:
        return (
            self.units.of_covariates.file_names(self.encoder.covariate_names)
            if self.encoder
            else None
        )

    @property
    def covariate_count(self) -> int | None:
        return len(self.covariate_names or ()) or (
            self.encoder.covariate_count if self.encoder else None
        )

    def with_angles(self, asked: Sequence[str] | None) -> "Known":
        """A model that was given their sines and cosines can take the angles themselves."""
        if self.encoder is None or not (asked := [name for name in asked or () if name != NONE]):
            return self
        fitted = [*(self.encoder.names or ()), *(self.encoder.covariate_names or ())]
        if plain := [name for name in asked if name + SINE not in fitted]:
            raise InputError(
                f"The model was not fitted with {plain} as angles. Fit it with angles=."
            )
        angles = tuple(dict.fromkeys([*self.units.angles, *asked]))
        return replace(self, units=replace(self.units, angles=angles))

    def takes_as_it_is(self, item: Any, covariates: Any) -> bool:
        """An array; or a frame in which the reader would take milliseconds to change nothing."""
        if not isinstance(item, pd.Series | pd.DataFrame):
            return not has_labels(item)
        encoder, index = self.encoder, item.index
        if encoder is None or encoder.clock is None or not isinstance(index, pd.DatetimeIndex):
            return False
        alone = covariates is None and not (self.covariate_count or item.attrs)
        alike = str(index.tz) == str(encoder.zone) and (
            item.ndim == 1 or [*map(str, item)] == self.names
        )
        return alone and alike and len(item) > 2 and encoder.clock.position(index) is not None

    def check_step(self, step: str | None) -> None:
        fitted = self.usual.every
        if step and fitted and step[-1].isdigit() == fitted[-1].isdigit() and step != fitted:
            raise InputError(
                f"The model was fitted on a step of {fitted}, and knows no step of {step}. Leave "
                "out --every, or fit again."
            )


@dataclass(frozen=True)
class Given:
    """`y` and `covariates` are in the user's units, and under the model's names."""

    y: Sequences
    covariates: Sequences | None
    units: Units
    known: Known = field(default_factory=Known)
    tables: Sequence[Table] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)  # the model's names for covariates
    indexes: list[pd.Index] | None = None  # of each frame's rows; a file's are not kept
    stepwise: bool = False  # whether results stay on the steps all the same
    source: Source | None = None  # how they were read, for a fit to remember

    @staticmethod
    def of(
        tables: Sequence[Table], units: Units, known: Known, aliases: Mapping[str, str]
    ) -> "Given":
        """The tables' columns are the `known` ones, in order."""
        parts = [part for table in tables for part in table.sequences]
        y = read_sequences(parts, "y", None, known.width)
        given = Given(replace(y, names=known.names or y.names), None, units, known, tables, aliases)
        parts = [part for table in tables for part in table.covariates or ()]
        return replace(given, covariates=given.read_covariates(parts or None, y.lengths))

    def read_covariates(self, parts: Any, lengths: list[int]) -> Sequences | None:
        if self.known.encoder:
            self.known.encoder.check_covariates_given(parts)
        if parts is None:
            return None
        if (names := self.known.covariate_names) and self.tables:
            parts = [with_words_of(part, names, self.aliases) for part in parts]
        return read_covariates(parts, lengths, names, self.known.covariate_count)

    @cached_property
    def modelled(self) -> Sequences:
        return self.units.on(without_held_values(self.y))

    def data(self, H: Any, R: Any) -> Data:
        """`H` and `R` may have an entry for each row."""
        H = self.at_steps(H) if isinstance(H, Tensor) and H.ndim == 3 else H
        R = self.at_steps(R) if is_per_step(R, self.modelled.width) else R
        covariates = self.covariates and self.units.of_covariates.on(self.covariates)
        return Data.of(self.modelled, covariates, H, R)

    @property
    def lengths(self) -> list[int]:
        """The rows of each item that was given."""
        return self.y.lengths if self.indexes is None else [*map(len, self.indexes)]

    @cached_property
    def steps(self) -> list[Tensor]:
        """Of each table's rows, their places among its steps; -1 for one without."""
        return [torch.from_numpy(table.source.steps) for table in self.tables if table.source]

    def at_steps(self, values: Tensor, absent: float | None = None) -> Tensor:
        """Lay a value for each row on the steps. One without a row gets `absent`, or any value."""
        if self.indexes is None or len(values) != sum(self.lengths):
            return values
        rows, first_row = [], 0
        for table, steps in zip(self.tables, self.steps, strict=True):
            own = torch.full((sum(map(len, table.sequences)),), -1)
            own[steps[steps >= 0]] = first_row + (steps >= 0).nonzero()[:, 0]
            rows.append(own)
            first_row += len(steps)
        found = values[places := torch.cat(rows)]
        return found if absent is None else found.masked_fill(places[:, None] < 0, absent)

    def labels_for(self, other: Any) -> list[pd.Index | None]:
        """Return what `other` is paired by: the rows' labels, or their times if it has dates."""
        if self.indexes is None:
            return self.y.indexes
        dated = has_labels(other) and stamps_of(as_pandas(other).index) is not None
        return [
            table.frame.index[steps.numpy()]
            if dated and table.timed and stamps_of(own) is None
            else own
            for table, steps, own in zip(self.tables, self.steps, self.indexes, strict=True)
        ]

    def noise(self, option: Any, role: str) -> Any:
        """Put a labelled Q or R in the order of the columns and the rows."""
        return paired_noise(option, self.labels_for(option), self.lengths[0], self.y.names, role)

    def truth(self, truth: Any, direct: bool, size: int) -> Tensor | None:
        """Return the true states (T, d), as modelled."""
        if truth is None:
            return None
        names = self.y.names if direct else None
        named = names and set(names) <= set(map(str, getattr(truth, "columns", names)))
        truth = aligned(truth, self.labels_for(truth), "truth")
        states = read_sequences(
            truth, "truth", names if named else None, self.y.width if direct else size
        )
        if states.lengths != self.lengths:
            raise InputError(
                f"truth has the length {states.lengths} and y has {self.lengths}. Give one true "
                "state per step."
            )
        return self.units.modelled(self.at_steps(states.values, torch.nan), names)

    def on_rows(self, parts: Sequence[Any]) -> Any:
        """Turn a tensor or a posterior for each sequence into the result for what was given."""
        if self.indexes is None or self.stepwise:
            return self._as_listed([*map(self._restored, parts)])
        left, found = iter(parts), []
        for table, steps, index in zip(self.tables, self.steps, self.indexes, strict=True):
            found.append(
                self._joined([*islice(left, len(table.sequences))], table.labels, steps, index)
            )
        return self._as_listed(found)

    def posteriors(self, found: list[Posterior]) -> Any:
        """As `on_rows`. What was observed is shown as it was given."""
        if self.modelled is not self.y:
            seen = self.y.values.to(found[0].observations).split(self.y.lengths)
            found = [replace(x, observations=own) for x, own in zip(found, seen, strict=True)]
        return self.on_rows(found)

    def _restored(self, part: Any) -> Any:
        if not (self.units and isinstance(part, Posterior)):
            return part
        return replace(
            self.units.restored(replace(part, observations=part.mean)),
            observations=part.observations,
        )

    def _joined(
        self, parts: list[Any], sites: list[str] | None, rows: Tensor, index: pd.Index
    ) -> Any:
        found = self._restored(gathered(parts, rows, index))
        if not isinstance(found, Posterior) or (len(parts) == 1 and index.equals(parts[0].index)):
            return found
        if isinstance(index, pd.TimedeltaIndex) and parts[0].index.dtype.kind == "M":
            parts = [replace(part, index=spelled_like(part.index, index)) for part in parts]
        return replace(found, stepwise=Stepwise([*map(self._restored, parts)], sites, rows))

    def _as_listed(self, parts: Sequence[Any]) -> Any:
        return list(parts) if self.y.listed else parts[0]

    def forecasts(self, found: list[Posterior]) -> Any:
        """Those of a long table's sites become one, with the site first in its index."""
        if self.units:  # Nothing is observed ahead, in any of the file's columns.
            found = [
                replace(x, observations=x.mean.new_full((len(x.mean), self.y.width), torch.nan))
                for x in found
            ]
        if self.indexes is None or not any(table.labels for table in self.tables):
            return self._as_listed([*map(self._restored, found)])
        left, joined = iter(found), []
        for table in self.tables:
            parts = dict(zip(dict.fromkeys(table.labels or [""]), left, strict=False))
            index = pd.concat(
                {site: x.index.to_series() for site, x in parts.items()}, names=[SERIES]
            ).index
            whole = self._joined([*parts.values()], [*parts], torch.arange(len(index)), index)
            joined.append(replace(whole, past=None))
        return self._as_listed(joined)
