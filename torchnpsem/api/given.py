"""What a call is given, on even steps; and the way back from those to the user's rows.

Frames go through the reader. An array has no times, so only its values are looked at.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from itertools import islice, repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.api.posterior import Posterior, Stepwise, gathered
from torchnpsem.api.units import Units
from torchnpsem.data.encoding import Data, Encoder, is_per_step
from torchnpsem.data.inputs import (
    Sequences,
    for_each,
    is_sequence,
    items_in,
    read_covariates,
    read_sequences,
    refuse_codes,
    without_codes,
    without_held_values,
)
from torchnpsem.errors import InputError
from torchnpsem.io.cells import SERIES
from torchnpsem.io.containers import (
    aligned,
    as_items,
    as_pandas,
    has_labels,
    is_table,
    paired_noise,
    stamps_of,
)
from torchnpsem.io.frames import (
    UNTIMED,
    are_names,
    as_frame,
    covariates_for,
    said_in_python,
    table_of,
    with_words_of,
)
from torchnpsem.io.options import NONE, ReadOptions
from torchnpsem.io.table import CODES_READ, Table, ahead_of
from torchnpsem.io.time_grid import following_index, spelled_like
from torchnpsem.storage.module import Source


@dataclass(frozen=True)
class Known:
    """What a fit knows of the data that it takes. Before one, that is nothing."""

    encoder: Encoder | None = None
    units: Units = field(default_factory=Units)
    usual: ReadOptions = field(default_factory=ReadOptions)  # how its own data were read
    names: list[str] | None = None
    width: int | None = None
    covariate_names: list[str] | None = None
    covariate_count: int | None = None

    @staticmethod
    def of(encoder: Encoder, source: Source | None) -> "Known":
        units, usual = Units.of(source), dict(source["reading"] if source else {})
        if encoder.clock:
            usual["every"] = usual.get("every") or encoder.clock.every
            usual["timezone"] = encoder.zone or usual.get("timezone")
        names, driving = (
            units.file_names(encoder.names),
            units.of_covariates.file_names(encoder.covariate_names),
        )
        width, count = (
            len(names or encoder.observations),
            len(driving or ()) or encoder.covariate_count,
        )
        return Known(encoder, units, ReadOptions.of(**usual), names, width, driving, count)

    def check_covariates_given(self, covariates: Any) -> None:
        if self.encoder is not None:
            self.encoder.check_covariates_given(covariates)

    def takes_as_it_is(self, item: Any, covariates: Any) -> bool:
        """An array; or a frame in which the reader would take milliseconds to change nothing."""
        if not isinstance(item, pd.Series | pd.DataFrame):
            return not has_labels(item)
        encoder, index = self.encoder, item.index
        if (
            encoder is None
            or encoder.clock is None
            or covariates is not None
            or self.covariate_count
            or item.attrs
            or len(item) < 3
        ):
            return False
        names = [*map(str, item)] if item.ndim == 2 else self.names
        plain = (
            isinstance(index, pd.DatetimeIndex)
            and str(index.tz) == str(encoder.zone)
            and names == self.names
        )
        return plain and encoder.clock.position(index) is not None

    def check_step(self, step: str | None) -> None:
        fitted = self.usual.every
        if step and fitted and step[-1].isdigit() == fitted[-1].isdigit() and step != fitted:
            raise InputError(
                f"The model was fitted on a step of {fitted}, and knows no step of {step}. Leave "
                "out --every, or fit again."
            )


class Origin(NamedTuple):
    """Where one forecast starts."""

    sequence: int
    length: int  # the steps of it that are the past
    index: pd.Index  # of the steps ahead
    covariates: Tensor | None  # theirs, as modelled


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
        self.known.check_covariates_given(parts)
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
        firsts = np.cumsum([0, *(sum(map(len, table.sequences)) for table in self.tables)])
        steps = torch.cat(
            [
                (own + first).where(own >= 0, -1)
                for own, first in zip(self.steps, firsts, strict=False)
            ]
        )
        rows = torch.full((len(self.y.values) + 1,), -1).index_put_(
            (steps,), torch.arange(len(steps))
        )[:-1]
        found = values[rows]
        return found if absent is None else found.masked_fill(rows[:, None] < 0, absent)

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

    def origins(self, steps: int, future: Any) -> list[Origin]:
        """Return one for each sequence of arrays; or for each site of each table, its last."""
        future, origins, ends = as_items(future), [], [*self._last_sequences()]
        if not (isinstance(future, list) and any(map(is_sequence, future))):
            future = [future] * len(ends)
        if len(future) != len(ends):
            raise InputError(
                f"There are {len(future)} arrays of future covariates for {len(ends)} sequence(s). "
                "Give one each."
            )
        for (place, following), ahead in zip(ends, future, strict=True):
            length, index, ahead = following(steps, ahead)
            if ahead is None and self.covariates:
                raise InputError(
                    f"A forecast needs the covariates of the {steps} future steps too. Pass them "
                    f"as future_covariates=, or give covariates {steps} rows more than y."
                )
            if self.tables:
                ahead = aligned(ahead, [index], "future_covariates")
            if read := self.read_covariates(None if ahead is None else [ahead], [steps]):
                ahead = self.units.of_covariates.on(read).values
            origins.append(Origin(place, length, index, ahead))
        return origins

    def _last_sequences(self) -> Iterator[tuple[int, Callable[..., tuple[int, pd.Index, Any]]]]:
        first = 0
        for table, labels in zip(self.tables, self.indexes or repeat(None), strict=False):
            sites = table.labels or [""] * len(table.sequences)
            for last in {site: place for place, site in enumerate(sites)}.values():
                yield first + last, partial(ahead_of, table, last, labels)
            first += len(sites)
        for place in range(first, len(self.y.lengths)):
            yield place, partial(self._ahead_of_array, place)

    def _ahead_of_array(self, place: int, steps: int, future: Any) -> tuple[int, pd.Index, Any]:
        length = self.y.lengths[place]
        if self.covariates and (labels := self.covariates.indexes[place]) is not None:
            future = aligned(future, [following_index(labels, length, steps)], "future_covariates")
        return length, following_index(self.y.indexes[place], length, steps), future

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


def read_given(
    y: Any, covariates: Any, options: ReadOptions, known: Known, filling: bool = False
) -> Given:
    if isinstance(y, Given):
        named = replace(y.y, names=known.names)
        return y if known.encoder is None else replace(y, y=named, units=known.units, known=known)
    by = options.by or known.usual.by
    items = items_in(y, by)
    options = replace(
        options,
        **{name: getattr(known.usual, name) for name in CARRIED if getattr(options, name) is None},
        angles=options.angles if known.encoder is None else known.units.angles or (NONE,),
        by=None if options.by in getattr(y, "dims", ()) else options.by,
    )
    asked = (
        options.every
        or options.by
        or options.where
        or options.timezone
        or options.time not in (None, UNTIMED)
    )
    with said_in_python():
        if (
            filling
            or asked
            or not all(known.takes_as_it_is(item, covariates) for item in items or [y])
        ):
            given = _from_frames(items or [y], for_each(covariates, items), options, known, filling)
            given = replace(given, y=replace(given.y, listed=items is not None))
        else:
            y = read_sequences(y, "y", known.names, known.width)
            given = Given(without_codes(y, options.missing), None, known.units, known)
            given = replace(given, covariates=given.read_covariates(covariates, y.lengths))
            refuse_codes(given.covariates, options.missing)
        if known.encoder is not None:
            return given
        y, driving = given.y, (given.covariates.names if given.covariates else None) or []
        if set(options.angles or ()) - {NONE}:
            y = replace(y, names=y.names or [*map(str, range(y.width))])
        units = Units.named([*(y.names or ()), *driving], (), (), options.angles)
    if not (given.tables or options.angles or options.missing is not None):
        return given
    source = remembered(
        replace(options, by=by),
        next(iter(given.tables), None),
        y.names or (),
        covariates if are_names(covariates) else driving,
    )
    return replace(given, y=y, units=units, source=source)


# What holds for later data as it did for a fit's. Times, sites and the step hold where they suit.
CARRIED = ("missing", "duplicates", "how", "usually_day_first")


def _from_frames(
    items: list[Any], covariates: list[Any], options: ReadOptions, known: Known, filling: bool
) -> Given:
    names, wanted, usual, found = known.names, known.covariate_names, known.usual, {}
    frames = [as_frame(item, names) for item in items]
    # The longest shows the step best.
    for place, frame in sorted(enumerate(frames), key=lambda pair: -len(pair[1])):
        if names and not isinstance(as_pandas(items[place]), pd.DataFrame):
            frame = as_frame(items[place], names)
        driving = covariates_for(frame, covariates[place], names, wanted)
        own = (
            replace(options, missing=options.missing or ())
            if CODES_READ in frame.attrs
            else options
        )
        table = found[place] = table_of(
            frame, names, driving, own, usual, "iuf" if filling else "iufb"
        )
        known.check_step(table.step)
        names, usual = list(table.sequences[0]), replace(usual, every=table.step or usual.every)
    tables, first, driving = (
        [found[place] for place in range(len(items))],
        as_pandas(items[0]),
        covariates[0],
    )
    by_position = not (isinstance(driving, pd.DataFrame) or driving is None or are_names(driving))
    aliases = (
        dict(zip((tables[0].covariates or [()])[0], wanted or (), strict=False))
        if by_position
        else {}
    )
    given = Given.of(tables, known.units, known, aliases)
    y, z = given.y, given.covariates
    if z and by_position and not wanted and getattr(driving, "name", None) is None:
        z = replace(z, names=None)
    if (
        not (known.names or isinstance(first, pd.DataFrame))
        and getattr(first, "name", None) is None
    ):
        y = replace(y, names=None)
    if all(map(_is_single, tables)):  # The user's own functions are called in the data's type.
        y = replace(y, dtype=torch.float32)
    indexes = [
        (as_pandas(item) if is_table(item) else frame).index
        for item, frame in zip(items, frames, strict=True)
    ]
    # Rows that are steps keep their labels.
    labels = [
        part.index if table.timed or table.labels else index
        for table, index in zip(tables, indexes, strict=True)
        for part in table.sequences
    ]
    return replace(given, y=replace(y, indexes=labels), covariates=z, indexes=indexes)


def _is_single(table: Table) -> bool:
    assert table.source is not None
    columns = [table.source.roles.values[name] for name in table.sequences[0]]
    return bool((table.source.grid.cells.dtypes[columns] == np.float32).all())


def remembered(
    options: ReadOptions, table: Table | None, values: Sequence[str], covariates: Sequence[str]
) -> Source:
    """Return what a model needs to read other data as these were read."""
    reading = asdict(options) | {"day_first": None, "bridges": None, "every_row": None}
    if table is not None:
        reading |= {"every": table.step, "usually_day_first": table.day_first}
    return {
        "columns": {"values": values, "covariates": covariates},
        "covariates_file": None,
        "reading": reading,
    }
