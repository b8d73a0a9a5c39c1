"""Cells in rows and columns, on their way in or out, and what a cell or a name looks like.

Every format is first read into a `Grid`, and every result is written from a `Result`.
"""

import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError

MISSING_WORDS = re.compile(
    r"n[./]?[ad]\.?|-?nan|nat|<na>|null?|none|nil|missing|mm?|no ?data|\\n"
    r"|unavailable|unknown|undefined"
    r"|#(n/?[av]|value!|div/0!|num!|ref!|null!)"
)
MISSING_MARKS = re.compile(r"[-\u2013\u2014.?*/_:]*")
NUMBER = re.compile(
    r"""['=]?"?[-+\u2212<>]?\s?[.,]?\d[\d.,'\u2019\s]*([eEdD][-+]?\d+)?"?\s?[^\d\s]{0,4}"""
)
CLOCK = re.compile(
    r"\d{1,2}([:h]\d\d(:\d\d([.,]\d+)?)?|\.\d\d\.\d\d|(?=\s*[ap]\.?m))\s*([ap]\.?m\.?)?"
    r"\s*([a-z]{1,4})?\s*([-+]\d\d:?(\d\d)?)?",
    re.IGNORECASE,
)
# The first letters of the months in English, German, French, Spanish, Italian and Dutch.
_MONTH_STEMS = (
    "jan ene gen",
    "feb fev",
    "mar mrz mrt maa",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott",
    "nov",
    "dec dez dic",
)
MONTHS = {stem: month for month, stems in enumerate(_MONTH_STEMS, 1) for stem in stems.split()}
_NUMERIC_DATE = re.compile(
    r"(?<![\d.,])(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d))(?!\d|\.\d)"
    r"|^\d{8}[T _:-]\d\d|^\d{4}[-/]\d\d$|^\d\d?/\d{4}$|^\d{4}\s?\u5e74"
    r"|^(1[6-9]|2[01])\d\d[- ]?(Q[1-4]|M\d\d|W\d\d)$|^Q[1-4][- ]\d{4}$"
)
_WORDED_DATE = re.compile(r"([^\W\d_]{3,9})\.?[-\s,./]*\d")
_UNIT_SUFFIX = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


def is_missing(cell: str) -> bool:
    cell = cell.strip().casefold()
    return bool(MISSING_WORDS.fullmatch(cell) or MISSING_MARKS.fullmatch(cell))


def month_of(word: str) -> int | None:
    word = unicodedata.normalize("NFKD", word.casefold()).encode("ascii", "ignore").decode()
    return MONTHS.get(word[:4]) or MONTHS.get(word[:3])


def is_date(cell: str) -> bool:
    cell = cell.strip().lstrip("'")
    if len(cell) > 60:
        return False
    found = _NUMERIC_DATE.search(cell)
    if found:
        # A date may follow a weekday or a clock, but not a label such as "Exported on".
        before = cell[: found.start()].strip(' ,="')
        return not before or bool(
            CLOCK.fullmatch(before) or re.fullmatch(r"\w{2,3}\.?|\w+day", before)
        )
    year_or_day = re.search(r"(?<!\d)(19|20)\d\d(?!\d)|^\d\d?[-\s./]*[^\W\d]+[-\s./]*\d\d", cell)
    return bool(year_or_day) and any(month_of(word) for word in _WORDED_DATE.findall(cell))


def kind_of(cell: str) -> str:
    """Return "empty", "clock", "date", "number" or "text"."""
    cell = cell.strip()
    if is_missing(cell):
        return "empty"
    if CLOCK.fullmatch(cell):
        return "date" if _NUMERIC_DATE.search(cell) else "clock"
    if is_date(cell):
        return "date"
    return "number" if NUMBER.fullmatch(cell) else "text"


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("'#").split())


def bare(name: str) -> str:
    """Fold a name, and drop a unit in brackets from its end."""
    return _UNIT_SUFFIX.sub("", folded(name))


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the positions of the names that match most closely: exactly, in any case, or bare."""
    for spelling, target in ((str, wanted), (folded, folded(wanted)), (bare, folded(wanted))):
        found = [position for position, name in enumerate(names) if spelling(name) == target]
        if found:
            return found
    return []


def find_column(wanted: str, names: Sequence[str]) -> int:
    found = matches(wanted, names)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{len(found)} columns match {wanted!r}: {[names[position] for position in found]}. "
            "Spell the name exactly, or rename one of them in the file."
        )
    close = get_close_matches(wanted, names, 1)
    listed = ", ".join(map(repr, names[:40])) + (", ..." if len(names) > 40 else "")
    hint = f"Did you mean {close[0]!r}? " if close else ""
    raise InputError(f"There is no column {wanted!r}. {hint}Choose from: {listed}.")


def rejoined(wanted: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    """A list of names is cut at its commas, so put together again a name that holds one."""
    if all(matches(name, names) for name in wanted) or not any("," in name for name in names):
        return tuple(wanted)
    for first, end in itertools.combinations(range(len(wanted) + 1), 2):
        if end - first > 1 and not all(matches(part, names) for part in wanted[first:end]):
            for whole in (", ".join(wanted[first:end]), ",".join(wanted[first:end])):
                if matches(whole, names):
                    return rejoined([*wanted[:first], whole, *wanted[end:]], names)
    return tuple(wanted)


@dataclass(frozen=True)
class Grid:
    """Columns are numbered; the index counts lines, for messages."""

    names: list[str]
    cells: pd.DataFrame
    decimal: str | None = None  # None where the file does not show it
    units: dict[int, str] = field(default_factory=dict)  # by column, where the file states them
    above: str = ""  # the lines before the table
    texts: Callable[[], pd.DataFrame] | None = None  # reads the cells again, letter for letter

    def unit_of(self, column: int) -> str | None:
        bracketed = re.search(
            r"\S\s*[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]$", self.names[column]
        )
        return self.units.get(column) or (bracketed[1].strip() if bracketed else None)

    @staticmethod
    def of(frame: pd.DataFrame) -> "Grid":
        cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
        return Grid([str(name) for name in frame.columns], cells)


SERIES = "series"


@dataclass(frozen=True)
class Result:
    frame: pd.DataFrame  # its index is the time
    labels: np.ndarray | None = None  # each row's site
    about: dict[str, dict[str, str]] = field(default_factory=dict)  # by column: units, long_name
    samples: dict[str, np.ndarray] = field(default_factory=dict)  # by column: paths (S, T)
    written: dict[str, pd.Series] = field(default_factory=dict)  # cells as the input spelled them
    command: str = ""
    origins: pd.Index | None = None  # each row's, where there are forecasts from several

    def flat(self) -> pd.DataFrame:
        """Return the time, the site, the values and the paths as columns."""
        paths = [
            pd.DataFrame(draws.T, columns=[f"{name}_sample{n + 1}" for n in range(len(draws))])
            for name, draws in self.samples.items()
        ]
        first = {"time": self.frame.index} | ({} if self.labels is None else {SERIES: self.labels})
        first |= {} if self.origins is None else {"origin": self.origins}
        table = pd.concat([pd.DataFrame(first), self.frame.reset_index(drop=True), *paths], axis=1)
        return table.set_axis(told_apart(list(table)), axis=1)


def told_apart(names: Sequence[str], kept: Collection[int] = ()) -> list[str]:
    """Lengthen by underscores each name that is taken: by an earlier one, or at a `kept` place."""
    found, taken = list(names), {names[place] for place in kept}
    for place in (place for place in range(len(names)) if place not in kept):
        while found[place] in taken:
            found[place] += "_"
        taken.add(found[place])
    return found
