"""A column of cells to numbers, whatever their decimal mark and grouping.

Some numbers stand for "missing", such as -99.9 or 999. They are told by lying far from the rest.

A value is taken for a code only if it is spelled like one and lies well apart from the rest of its
own column. So 99 is a code among wave heights, and a true value among wind directions.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import is_missing, kind_of
from torchnpsem.io.options import Caution, Notify, ReadOptions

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


_CODE = re.compile(
    r"-?(99+(\.9+)?|9\.9+|99+[08]|[67]999|777+(\.7+)?|888+(\.8+)?|3276[78]|65535|214748364[78])"
    r"|-[12]00+"
)
# Common codes, but common true values too.
_WEAK_CODES = (-1.0, -9.0, 9.0)
HUGE = 1e19
FEWEST_REPEATS = 3


def blank_codes(
    values: np.ndarray, name: str, given: Collection[str] | None, notify: Notify
) -> np.ndarray:
    """Return `values` with NaN for the `given` codes, or if None for those that the values show."""
    for code in find_codes(values, name, notify) if given is None else _parsed(given):
        if (found := (values == code) | (values == _in_float32(code))).any():
            words = (
                f"{name!r}: {code:.10g} means missing ({found.sum()} values; --missing overrules)"
            )
            notify(Caution(words) if given is None else words)
            values = np.where(found, np.nan, values)
    return values


def find_codes(values: np.ndarray, name: str, notify: Notify) -> list[float]:
    # A code is the least or the most value, and is spelled like one, or repeats far from the rest.
    if not any(
        end in _WEAK_CODES or is_spelled_like_code(end) or _repeats_apart(end, values)
        for end in _ends(values)
    ):
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    codes: list[float] = []
    while len(distinct):
        # Codes at the other end, or several at this one, must not pass for the data's range.
        ends = np.unique(np.r_[:3, -3:0] % len(distinct))
        suspects = [end for end in ends if is_spelled_like_code(distinct[end])]
        for end in (0, len(distinct) - 1):
            rest = np.delete(distinct, [end, *suspects])
            if _is_code(distinct[end], counts[end], rest):
                _check_beyond_doubt(distinct[end], counts[end], rest, name)
                codes.append(float(distinct[end]))
                distinct, counts = np.delete(distinct, end), np.delete(counts, end)
                break
        else:
            break
    if len(distinct) > 5 and distinct[0] == -1 and distinct[1] >= 0:
        if _breaks_in(np.where(np.isin(values, codes), np.nan, values), distinct, counts):
            return [*codes, -1.0]
        notify(
            f"{name!r}: -1 is its only negative value, and is kept. If it means missing, say "
            "--missing=-1"
        )
    for end in (0, -1) if len(distinct) > 10 else ():
        rest = np.delete(distinct, end)
        suspicious = counts[end] >= FEWEST_REPEATS or is_spelled_like_code(distinct[end])
        if suspicious and _gap(distinct[end], rest) > np.ptp(rest):
            notify(
                Caution(
                    f"{name!r}: {distinct[end]:.10g} lies far from the other values, and is kept. "
                    "If it means missing, list it in --missing"
                )
            )
    return codes


def _ends(values: np.ndarray) -> tuple[float, float]:
    return np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)


def _repeats_apart(end: float, values: np.ndarray) -> bool:
    if np.count_nonzero(at_end := values == end) < FEWEST_REPEATS:
        return False
    rest = np.array(_ends(values[~at_end]))
    return bool(_gap(end, rest) > np.ptp(rest))


def _breaks_in(values: np.ndarray, distinct: np.ndarray, counts: np.ndarray) -> bool:
    """A true -1 is the thin end of the values, and the series comes down to it gradually."""
    low, jumps = values == -1, abs(np.diff(values))
    edges, usual = jumps[low[1:] != low[:-1]], jumps[~low[1:] & ~low[:-1]]
    edges, usual = edges[~np.isnan(edges)], usual[~np.isnan(usual)]
    if (distinct % 1).any() and counts[0] >= FEWEST_REPEATS:
        return True
    if not len(edges) or not len(usual):
        return False
    sudden = np.median(edges) > max(np.quantile(usual, 0.75), 1)
    repeated = counts[0] >= FEWEST_REPEATS and len(edges) > 1
    return bool(sudden and (repeated or np.median(edges) > 2 * usual.max()))


def _in_float32(value: float) -> float:
    """A code stored as float32 is a little off its decimal spelling."""
    return float(np.float32(np.clip(value, -3e38, 3e38)))


def is_spelled_like_code(value: float) -> bool:
    single = value == _in_float32(value) and value % 1 != 0
    return abs(value) >= HUGE or bool(_CODE.fullmatch(f"{value:.{7 if single else 12}g}"))


def _gap(value: float, rest: np.ndarray) -> float:
    return max(rest[0] - value, value - rest[-1])


def _is_code(value: float, count: int, rest: np.ndarray) -> bool:
    spelled = is_spelled_like_code(value)
    if not len(rest):
        return spelled and 99 <= abs(value) < HUGE and count >= FEWEST_REPEATS
    gap, span, repeated = _gap(value, rest), rest[-1] - rest[0], count >= FEWEST_REPEATS
    if gap < 0.05 * abs(value):
        return False
    # How far the last tenth of the values reaches shows how thin their tail is on this side.
    tenth = len(rest) // 10 + (len(rest) > 1)
    tail = rest[tenth] - rest[0] if value < rest[0] else rest[-1] - rest[-1 - tenth]
    impossible_sign = value < 0 <= rest[0] and len(rest) >= 5
    if not spelled or abs(value) < 10:
        weak = spelled or value in _WEAK_CODES
        apart = gap > span or (impossible_sign and gap > 2 * tail)
        far_below = impossible_sign and gap > 3 * span and len(rest) >= 10
        return (
            (repeated or spelled) and len(rest) >= 5 and ((weak and apart and gap > 1) or far_below)
        )
    # Among fractions, a true value is most unlikely to be spelled like a code.
    fractions = np.mean(rest % 1 != 0) > 0.5 or value % 1 != 0
    if len(rest) < 3 and abs(value) < 999 and value > 0 and not fractions:
        return False
    return impossible_sign or (
        gap > 0.5 * span and gap > (1.5 if repeated or fractions else 5) * tail
    )


def _check_beyond_doubt(value: float, count: int, rest: np.ndarray, name: str) -> None:
    """99.99 is no wave height, but beside prices near 50 it could be either."""
    # Beside a few levels, such as off, it may be one more.
    few = len(rest) < 5 and abs(value) < 999 and not value % 1
    if not len(rest) or (value < 0 <= rest[0] and not few):
        return
    span, size = rest[-1] - rest[0], abs(rest[[0, -1]]).max()
    # Where the values fill their scale, as speeds do, less is out of reach. 999 is 2.78 turns.
    near = _gap(value, rest) < 10 * span and abs(value) < (2 if 2 * span > size else 2.75) * size
    if near or (few and count >= FEWEST_REPEATS):
        raise InputError(
            f"Column {name.strip()!r} has {count} value(s) of {value:.10g}, and others from "
            f"{rest[0]:.6g} to {rest[-1]:.6g}. That could be a code for missing, or a measurement. "
            f"Say which with --missing {value:.10g} or --missing none."
        )


def _parsed(given: Collection[str]) -> list[float]:
    return [float(text) for text in given if re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", text)]
