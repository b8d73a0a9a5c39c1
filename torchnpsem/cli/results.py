"""The tables that the commands write, and where they go.

What was observed keeps the digits that the file gave it.
"""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from torchnpsem.api.impute import Filling
from torchnpsem.api.posterior import Posterior
from torchnpsem.cli.options import Dataset
from torchnpsem.errors import InputError
from torchnpsem.io.cells import Result, told_apart
from torchnpsem.io.files import write_together
from torchnpsem.io.records import distinct_name
from torchnpsem.io.writer import writer_for
from torchnpsem.runtime import check_size, host


def deliver(out: Path | None, result: Result, beside: dict[Path, bytes] | None = None) -> None:
    """Write to `out`, or without one to standard output, and say where it all went."""
    contents = writer_for(out)(result)
    files = ({} if out is None else {out: contents}) | (beside or {})
    write_together(files)
    if out is None:
        print(contents.decode(), end="")
    for path in files:
        print(f"wrote {path}", file=sys.stderr if out is None else sys.stdout)


def check_result(out: Path | None, beside: Path | None, inputs: list[Path | None]) -> None:
    writer_for(out)
    if out and beside and out.resolve() == beside.resolve():
        raise InputError(f"{out} is named for two results. Give each its own file.")
    check_outputs([path for path in (out, beside) if path], inputs)


def check_outputs(outputs: list[Path], inputs: list[Path | None]) -> None:
    """Refuse, before any work is done, to write over an input or where nothing can be written."""
    for output in outputs:
        existing = next(path for path in (output, *output.resolve().parents) if path.exists())
        if output.exists() and any(p and p.exists() and output.samefile(p) for p in inputs):
            raise InputError(
                f"{output} is an input, and would be overwritten. Choose another --out."
            )
        if output.is_dir():
            raise InputError(f"{output} is a folder, where a file is to go. Choose another --out.")
        if (existing != output and not existing.is_dir()) or not os.access(existing, os.W_OK):
            raise InputError(
                f"{existing} is not a folder that can be written. Choose another --out."
            )


MEANINGS = {
    "mean": "estimated state of {}",
    "lower": "lower end of the 95% band of {}",
    "upper": "upper end of the 95% band of {}",
}
# Beyond this a float cannot hold every whole number.
LARGEST_EXACT = 2**53


class AsWritten:
    """A file's own cells, at the steps of its table. Of several rows in a step, the first."""

    def __init__(self, data: Dataset) -> None:
        self.grid, self.index = data.source.grid, data.table.frame.index
        steps, rows = np.unique(data.source.steps, return_index=True)
        self.rows = np.full(len(self.index), -1)
        self.rows[steps[steps >= 0]] = rows[steps >= 0]

    @cached_property
    def _texts(self) -> pd.DataFrame | None:
        return self.grid.texts and self.grid.texts().loc[self.grid.cells.index]

    def cells(self, column: int) -> pd.Series:
        """Return them as numbers, unless that would lose digits, as the zeros of 007."""
        cells, texts = self._at_steps(self.grid.cells[column]), self.texts(column)
        if texts is None or cells.dtype.kind not in "fiu":
            return cells
        if texts.str.match(r"0\d").any():
            return texts
        whole = texts[cells.notna()].str.fullmatch(r"-?\d{1,18}").all()
        return texts.where(cells.notna()).astype("Int64") if whole else cells

    def texts(self, column: int) -> pd.Series | None:
        cells = self.grid.cells[column]
        if self._texts is None:
            return self._at_steps(cells).astype("string") if cells.dtype.kind in "iu" else None
        texts = self._at_steps(self._texts[column]).astype("string").str.strip()
        numbers = self.grid.decimal == "," and cells.dtype.kind in "fiu"
        return texts.str.replace(",", ".") if numbers else texts

    def spelling(self, column: int, values: pd.Series) -> pd.Series:
        """Return the text of each value that is a plain number in the file."""
        texts = self.texts(column)
        if texts is None:
            return pd.Series(None, self.index, "string")
        texts = texts.where(texts.str.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", na=False))
        return texts.where(
            texts.to_numpy(object, na_value=np.nan).astype(float) == values.to_numpy()
        )

    def _at_steps(self, cells: pd.Series) -> pd.Series:
        cells = cells.convert_dtypes() if cells.dtype.kind in "iub" else cells
        return cells.reset_index(drop=True).reindex(self.rows).set_axis(self.index)


def estimates(data: Dataset, posteriors: list[Posterior], command: str = "") -> Result:
    """Return the columns of `to_frame`, with the sequences end to end."""
    frame, own = pd.concat([part.to_frame() for part in posteriors]), AsWritten(data)
    written, observed = {}, data.table.frame
    for name in data.names:  # Under a logarithm they have been there and back.
        written[name] = own.spelling(data.source.roles.values[name], observed[name])
        frame[name] = _exact(observed[name], written[name]).array
    return Result(frame, data.row_labels, described(data), {}, written, command)


def described(data: Dataset) -> dict[str, dict[str, str]]:
    about: dict[str, dict[str, str]] = {}
    for name in data.names:
        unit = data.unit_of(name)
        about |= {
            f"{name}_{kind}": unit | {"long_name": words.format(name)}
            for kind, words in MEANINGS.items()
        }
    return about | {name: data.unit_of(name) for name in data.names}


def filled(data: Dataset, filling: Filling, bands: bool, keep: bool, command: str) -> Result:
    source, own, observed = data.source, AsWritten(data), data.table.frame[data.names]
    values, ends = observed.where(~filling.filled, filling.values), filling.band() if bands else ()
    chosen = {source.roles.values[name]: place for place, name in enumerate(data.names)}
    others = [c for c in source.grid.cells if c not in source.roles.time_columns]
    columns: list[tuple[str, pd.Series, dict[str, str], pd.Series | None]] = []
    kept = set()
    for column in others if keep else chosen:
        kept.add(len(columns))
        if column not in chosen:
            cells, stated = own.cells(column), source.grid.unit_of(column)
            texts = own.texts(column)
            if column in source.roles.by:  # An absent row is of the same site.
                cells, texts = cells.ffill(), None if texts is None else texts.ffill()
            name = distinct_name(source.grid.names, column)
            columns.append((name, cells, {"units": stated} if stated else {}, texts))
            continue
        name, flags = data.names[place := chosen[column]], filling.filled[:, place]
        texts, unit = own.spelling(column, observed[name]), data.unit_of(name)
        columns.append((name, _exact(values[name], texts), unit, texts))
        if bands:
            words = {"long_name": f"whether {name} was filled in"}
            columns.append((f"{name}_filled", pd.Series(flags, values.index), words, None))
        for kind, end in zip(("lower", "upper"), ends, strict=False):
            words = {"long_name": MEANINGS[kind].format(name) + "; where observed, the value"}
            bound = values[name].where(~flags, end[:, place])
            columns.append((f"{name}_{kind}", bound, unit | words, None))
    names = told_apart([column[0] for column in columns], kept)
    named = dict(zip(names, columns, strict=True))
    return Result(
        pd.DataFrame({name: column[1].array for name, column in named.items()}, values.index),
        data.row_labels,
        {name: column[2] for name, column in named.items()},
        {},
        {name: column[3] for name, column in named.items() if column[3] is not None},
        command,
    )


def _exact(values: pd.Series, texts: pd.Series) -> pd.Series:
    """Keep a counter whole where floats would round it."""
    known = texts.notna().to_numpy()
    if (
        not LARGEST_EXACT <= values.abs().max() < 2**63
        or texts.str.contains(".", regex=False).any()
    ):
        return values
    whole = values.round().astype("Int64")
    whole.iloc[known] = [int(text) for text in texts[known]]
    return whole


def with_samples(
    result: Result,
    found: list[Posterior],
    count: int | None,
    more: Callable[[int], list[Posterior]],
) -> Result:
    """Add `count` paths. Where a call keeps fewer, `more(n)` makes the nth further call."""
    if count is None:
        return result
    check_size("--samples", count, len(result.frame) * len(found[0].names))
    batches, names = [found], found[0].names
    while sum(len(batch[0].samples) for batch in batches) < count:
        batches.append(more(len(batches)))
    paths = np.concatenate([np.concatenate([host(p.samples) for p in b], 1) for b in batches])
    # Neighbouring paths share a sweep, and are more alike.
    paths = paths[np.linspace(0, len(paths) - 1, count).round().astype(int)]
    return replace(result, samples={name: paths[..., j] for j, name in enumerate(names)})
