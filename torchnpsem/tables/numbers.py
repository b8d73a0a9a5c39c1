"""A column of cells to numbers, whatever their decimal mark and grouping."""

import re
import unicodedata
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.tables.cells import is_missing, kind_of
from torchnpsem.tables.options import Notify, ReadOptions

_PLAIN = r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_SUFFIX = re.compile(r"(.*\d)\s*([^\d\s.,+-]\D{0,5})")
_MARK = re.compile(r"(?<=\d)\s?[*#\u2020\u2021]{1,3}$")
# The end of the name of a column that says which values of another were below a limit.
BELOW = "\0below"
BELOW_LIMIT = {"censored": 1.0, "half": 0.5, "limit": 1.0, "missing": np.nan}
# More different words than this are remarks, not states of the world.
MOST_WORDS = 16
_TRUTH_VALUES = {"true": "1", "false": "0"}


def decimal_mark_shown_by(cells: Iterable[str], separator: str) -> str | None:
    marks = _marks_shown(_tidy(cell) for cell in cells)
    if len(marks) == 1:
        return marks.pop()
    # Semicolons are used because the comma is taken.
    commas = any(re.fullmatch(r"[-+]?\d+,\d+", cell) for cell in cells)
    return "," if separator == ";" and commas and not marks else None


def to_numbers(
    cells: pd.Series, name: str, decimal: str | None, options: ReadOptions, notify: Notify
) -> np.ndarray:
    """Return float64, with NaN for missing. `decimal` settles only what the column leaves open."""
    missing, forced = options.missing or (), options.decimal is not None
    if cells.dtype.kind in "fiub":
        values = cells.to_numpy(np.float64, na_value=np.nan)
    else:
        codes, distinct = pd.factorize(cells)
        texts = [str(cell).strip() for cell in distinct.tolist()]
        texts = _without_unit(["" if is_missing(t) or t in missing else _tidy(t) for t in texts])
        if marked := [text for text in texts if _MARK.search(text)]:
            notify(f"{name!r}: the marks after some values, as in {marked[0]!r}, are ignored")
            texts = [_MARK.sub("", text) for text in texts]
        factors = np.ones(len(texts) + 1)
        if options.below_limit is not None:
            factors[[*(text[:1] in ("<", "\u2264") for text in texts), False]] = BELOW_LIMIT[
                options.below_limit
            ]
            texts = [text.lstrip("<\u2264= ") for text in texts]
        marks = set() if forced else _marks_shown(texts)
        mark = next(iter(marks)) if len(marks) == 1 else decimal
        numbers = [_number(text, mark, len(marks) > 1) for text in texts]
        if None in numbers:
            position = numbers.index(None)
            line = cells.index[np.argmax(codes == position)]
            raise _unreadable(str(distinct[position]), texts[position], name, line)
        values = (np.array([*numbers, np.nan], np.float64) * factors)[codes]
    if not np.isinf(values).any():
        return values
    if not {"inf", "-inf"} & {word.casefold() for word in missing}:
        raise InputError(
            f"Column {name!r} has an infinite value on line {cells.index[np.isinf(values)][0]}. "
            "Correct it, or mark it as missing with --missing inf."
        )
    return np.where(np.isinf(values), np.nan, values)


def below_a_limit(cells: pd.Series) -> np.ndarray:
    below = [isinstance(cell, str) and _tidy(cell).startswith(("<", "\u2264")) for cell in cells]
    return np.array(below, bool)


def indicators(cells: pd.Series, name: str, missing: Collection[str]) -> dict[str, np.ndarray]:
    """Return a column "name=word" of ones and zeros for each word; none unless all are words."""
    words = cells.dropna().astype(str).str.strip()
    kept = [word for word in words.unique() if not is_missing(word) and word not in missing]
    if len(kept) > MOST_WORDS or any(kind_of(word) != "text" for word in kept):
        return {}
    texts = cells.astype(str).str.strip()
    known, texts = texts.isin(kept).to_numpy(), texts.str.casefold()
    return {
        f"{name}={word}": np.where(known, texts == word, np.nan)
        for word in sorted({word.casefold() for word in kept})
    }


def _tidy(cell: str) -> str:
    cell = (
        unicodedata.normalize("NFKC", cell)
        .strip()
        .casefold()
        .removeprefix("'")
        .replace("\u2212", "-")
        .replace("\u2013", "-")
    )
    cell = cell[2:-1] if cell.startswith('="') else cell
    cell = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))", "", cell)
    return _TRUTH_VALUES.get(cell) or re.sub(r"(?<=\d)d(?=[-+]?\d+$)", "e", cell)


def _without_unit(texts: list[str]) -> list[str]:
    """Drop a unit that every value carries."""
    first = _SUFFIX.fullmatch(next(filter(None, texts), ""))
    if first is None or not all(text.endswith(first[2]) for text in texts if text):
        return texts
    return [text.removesuffix(first[2]).strip() for text in texts]


def _read_as(text: str, mark: str) -> str | None:
    if _GROUPED[mark].fullmatch(text):
        text = text.replace("," if mark == "." else ".", "")
    elif ("," if mark == "." else ".") in text:
        return None
    text = text.replace(",", ".")
    return text if re.fullmatch(_PLAIN, text) else None


def _marks_shown(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that some value can only be read with."""
    marks: set[str] = set()
    for text in texts:
        if "." in text or "," in text:
            possible = [mark for mark in ".," if _read_as(text, mark)]
            marks.update(possible if len(possible) == 1 else ())
    return marks


def _number(text: str, mark: str | None, mixed: bool) -> float | None:
    if not text or text.lstrip("+-") in ("inf", "infinity"):
        return float(text or "nan")
    if not mixed and (mark or "," not in text):
        reading = _read_as(text, mark or ".")
        return None if reading is None else float(reading)
    readings = {float(reading) for mark in ".," if (reading := _read_as(text, mark))}
    return readings.pop() if len(readings) == 1 else None


def _unreadable(cell: str, text: str, name: str, line: object) -> InputError:
    where = f"Column {name!r} has {cell[:60]!r} on line {line}"
    if re.match(r"[<\u2264]=?\s*[\d.,]", text):
        return InputError(
            f"{where}, a value below a limit. Say what it stands for with --below-limit "
            "censored, half, limit or missing."
        )
    if any(_read_as(text, mark) for mark in ".,"):
        return InputError(
            f"{where}, whose mark could be a decimal mark or separate thousands. Give the "
            "decimal mark with --decimal . or --decimal ,"
        )
    return InputError(
        f"{where}, which is not a number. Correct it, or if it stands for a missing value, "
        "list it in --missing."
    )
