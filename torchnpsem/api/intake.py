"""Taking in a call's data: from what the user passes to a `Given`, and on to checked `Data`.

Frames go through the reader. An array has no times, so only its values are looked at.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.api.estimates import Estimates
from torchnpsem.api.given import Given, Known
from torchnpsem.api.units import Units, with_units_found
from torchnpsem.config import is_fixed
from torchnpsem.data.clock import Clock
from torchnpsem.data.encoding import Data, Encoder, is_per_step, state_size
from torchnpsem.data.inputs import for_each, items_in, read_sequences, refuse_codes, without_codes
from torchnpsem.data.options import check_values, read_H, read_per_step
from torchnpsem.data.series import read_times
from torchnpsem.errors import InputError
from torchnpsem.io.containers import (
    as_items,
    as_pandas,
    has_labels,
    is_labelled,
    is_table,
    stamps_of,
)
from torchnpsem.io.frames import (
    UNTIMED,
    are_names,
    as_frame,
    covariates_for,
    said_in_python,
    table_of,
)
from torchnpsem.io.options import NONE, ReadOptions, frame_options
from torchnpsem.io.table import CODES_READ, Table
from torchnpsem.runtime import check_size
from torchnpsem.storage.module import Source


class Intake(Estimates):
    def _read(
        self, y: Any, covariates: Any, times: Any, reading: dict[str, Any], fitted: bool
    ) -> Given:
        with said_in_python():
            options = frame_options(**(reading if times is None else reading | {"time": NONE}))
        return read_given(y, covariates, options, self._known(fitted))

    def _known(self, fitted: bool) -> Known:
        return Known.of(self.encoder, self.source) if fitted else Known()

    def _own_matrices(self, given: Given, H: Any, R: Any) -> tuple[Any, Any]:
        """Return the H and the R that a call brings, or else the model's."""
        config, width = self.config, given.modelled.width
        if H is not None and not (isinstance(config.H, Tensor) and not callable(H)):
            raise InputError("H= can only replace matrices by matrices. Set H in NPSEM(H=...).")
        if R is None and is_per_step(config.R, width):
            R = self._labelled.get("R")
        if R is not None:
            R = read_per_step(given.noise(R, "R") if is_labelled(R) else R, "R")
            if not is_per_step(R, width):
                raise InputError("R= in a call takes one value per step. Fix R with NPSEM(R=...).")
            if config.decoder is not None:
                raise InputError("A decoder takes no R for each step. Leave R= out of the call.")
        return config.H if H is None else read_H(H), config.R if R is None else R

    def _with_units(self, given: Given) -> Given:
        """Find the angles and the copies, and note all transforms for the model."""
        config, units, dynamics = self.config, given.units, self.estimator
        if not config.direct and set(given.y.names or ()) & set(units.angles):
            raise InputError(
                "angles= needs columns that show the state directly. Leave it out, or H and the "
                "decoder."
            )
        field = dynamics.ends_meet is not None or self._smoother.locality
        if config.direct and not (is_fixed(config.R) or field):
            options = config.Q, config.R, config.observation
            bound = (
                config.bounds
                or dynamics.own_code
                or any(isinstance(x, Tensor | dict) for x in options)
            )
            asked = given.source["reading"].get("angles") if given.source else None
            from_file = given.tables and given.indexes is None
            with nullcontext() if from_file else said_in_python():
                units = with_units_found(given.y, units, asked or (), free=not bound)
        if not units:
            return given
        names = given.y.names or [f"x{column}" for column in range(given.y.width)]
        source = given.source or remembered(ReadOptions(), None, names, ())
        source = {**source, "columns": source["columns"] | vars(units)}
        return replace(given, y=replace(given.y, names=names), units=units, source=source)

    def _data(
        self, given: Given, encoder: Encoder | None, H: Any, R: Any, times: Any, ahead: int = 0
    ) -> Data:
        """Check a call's data, against a fit's `encoder` if there is one.

        The times reach `ahead` steps past each sequence.
        """
        data = given.data(H, R)
        self._check_values(data, encoder is self.encoder)
        size = len(encoder.states) if encoder else state_size(data, self.config)
        if data.H is not None and data.H.shape[-1] != size:
            raise InputError(f"H must have {size} columns, one for each state.")
        self._check_sizes(len(data.y.values), size)
        lengths, dt = [length + ahead for length in data.y.lengths], self.estimator.time_step
        count = data.covariates.width if data.covariates else 0
        if times is None and dt and self._told_step(size, count, data.y.dtype):
            clock = encoder.clock if encoder else Clock.of(data.y.indexes)
            firsts = [(clock and clock.position(index)) or 0.0 for index in data.y.indexes]
            times = [
                dt * (first + np.arange(length))
                for first, length in zip(firsts, lengths, strict=True)
            ]
        return replace(data, times=read_times(times, lengths, dt))

    def _check_values(self, data: Data, fitted: bool = True) -> None:
        if self.config.has_columns:
            check_values(self.config, data.y)
        if fitted and data.y.beyond is not None and not self.estimates(self.forms()).trend.drifts:
            raise InputError(
                "y has values that are marked as beyond a limit, but the model was fitted without "
                "any, and takes each as a point. Fit it on these data."
            )

    def _check_sizes(self, steps: int, size: int) -> None:
        asked = {"state_dim": self.config.state_dim} | self._smoother.settings()
        for name in ("state_dim", "particles", "trajectories", "members"):
            held = 100 if name == "particles" else steps  # Those go a block of steps at a time.
            if isinstance(count := asked.get(name), int):
                check_size(name, count, 4 * held * size, self.device)


# What holds for later data as it did for a fit's. Times, sites and the step hold where they suit.
CARRIED = ("missing", "duplicates", "how", "usually_day_first")


def read_given(
    y: Any, covariates: Any, options: ReadOptions, known: Known, filling: bool = False
) -> Given:
    """When `filling`, arrays become tables too, and columns of truth values are passed over."""
    if isinstance(y, Given):
        if known.encoder is None or y.known.encoder is not None:
            return y
        return replace(y, y=replace(y.y, names=known.names), units=known.units, known=known)
    by, known = options.by or known.usual.by, known.with_angles(options.angles)
    options = replace(
        options,
        **{name: getattr(known.usual, name) for name in CARRIED if getattr(options, name) is None},
        angles=options.angles if known.encoder is None else known.units.angles or (NONE,),
        by=None if options.by in getattr(y, "dims", ()) else options.by,
    )
    items, timed = items_in(y, by), options.time not in (None, UNTIMED)
    asked = filling or timed or options.every or options.by or options.where or options.timezone
    with said_in_python():
        if asked or not all(known.takes_as_it_is(item, covariates) for item in items or [y]):
            given = _from_frames(items or [y], for_each(covariates, items), options, known, filling)
            given = replace(given, y=replace(given.y, listed=items is not None))
        else:
            y = without_codes(read_sequences(y, "y", known.names, known.width), options.missing)
            given = Given(y, None, known.units, known)
            given = replace(given, covariates=given.read_covariates(covariates, y.lengths))
            refuse_codes(given.covariates, options.missing)
        return given if known.encoder else _for_a_fit(given, covariates, replace(options, by=by))


def _for_a_fit(given: Given, covariates: Any, options: ReadOptions) -> Given:
    """Add the angles that were asked for, and what the model is to remember."""
    if not (given.tables or options.angles or options.missing is not None):
        return given
    y, driving = given.y, (given.covariates.names if given.covariates else None) or []
    if set(options.angles or ()) - {NONE}:
        y = replace(y, names=y.names or [*map(str, range(y.width))])
    units = Units.named([*(y.names or ()), *driving], (), (), options.angles)
    table, driving = (
        next(iter(given.tables), None),
        covariates if are_names(covariates) else driving,
    )
    return replace(
        given, y=y, units=units, source=remembered(options, table, y.names or (), driving)
    )


def _from_frames(
    items: list[Any], covariates: list[Any], options: ReadOptions, known: Known, filling: bool
) -> Given:
    frames = [as_frame(item, known.names) for item in items]
    tables = _tables_of(items, frames, covariates, options, known, "iuf" if filling else "iufb")
    driving, aliases = covariates[0], {}
    by_position = not (isinstance(driving, pd.DataFrame) or driving is None or are_names(driving))
    if by_position and tables[0].covariates:
        aliases = dict(zip(tables[0].covariates[0], known.covariate_names or (), strict=False))
    given = Given.of(tables, known.units, known, aliases)
    y, z = given.y, given.covariates
    if not (known.names or _has_names(items[0])):
        y = replace(y, names=None)
    if z and by_position and not (aliases or _has_names(driving)):
        z = replace(z, names=None)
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


def _tables_of(
    items: list[Any],
    frames: list[pd.DataFrame],
    covariates: list[Any],
    options: ReadOptions,
    known: Known,
    kinds: str,
) -> list[Table]:
    """The longest is read first, and gives the others their columns and their step."""
    names, usual, tables = known.names, known.usual, {}
    for place, frame in sorted(enumerate(frames), key=lambda pair: -len(pair[1])):
        if names != known.names:
            frame = as_frame(items[place], names)
        driving = covariates_for(frame, covariates[place], names, known.covariate_names)
        missing = (options.missing or ()) if CODES_READ in frame.attrs else options.missing
        tables[place] = table = table_of(
            frame, names, driving, replace(options, missing=missing), usual, kinds
        )
        known.check_step(table.step)
        names, usual = list(table.sequences[0]), replace(usual, every=table.step or usual.every)
    return [tables[place] for place in range(len(items))]


def _has_names(item: Any) -> bool:
    return (
        isinstance(item := as_pandas(item), pd.DataFrame) or getattr(item, "name", None) is not None
    )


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


def split_off_future(y: Any, covariates: Any, steps: int, timed: bool) -> tuple[Any, Any]:
    """Cut covariates that have so many rows more than y, unless they are joined on time."""
    items, covariates = as_items(y), as_items(covariates)
    listed = isinstance(items, list | tuple) and getattr(items[0], "ndim", 0) > 0
    pairs = list(zip(items, covariates, strict=False)) if listed else [(items, covariates)]
    dated = [stamps_of(rows.index) is not None if has_labels(rows) else False for _, rows in pairs]
    joined = timed and all(dated) and has_labels(pairs[0][0])
    if (
        joined
        or isinstance(covariates, str)
        or any(len(rows) != len(own) + steps for own, rows in pairs)
    ):
        return covariates, None
    ordered = [
        rows.sort_index() if own else rows for (_, rows), own in zip(pairs, dated, strict=True)
    ]
    parts = [getattr(rows, "iloc", rows) for rows in ordered]
    past, future = [part[:-steps] for part in parts], [part[-steps:] for part in parts]
    return (past, future) if listed else (past[0], future[0])
