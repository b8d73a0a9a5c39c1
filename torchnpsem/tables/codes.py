"""Numbers that stand for "missing", such as -99.9 or 999.

A value is taken for a code only if it is spelled like one and lies well apart from the rest of its
own column. So 99 is a code among wave heights, and a true value among wind directions.
"""

import re
from collections.abc import Collection

import numpy as np

from torchnpsem.tables.options import Caution, Notify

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
    codes = find_codes(values, name, notify) if given is None else _parsed(given)
    for code in codes:
        found = (values == code) | (values == _in_float32(code))
        if found.any():
            words = (
                f"{name!r}: {code:.10g} means missing ({found.sum()} values; --missing overrules)"
            )
            notify(Caution(words) if given is None else words)
            values = np.where(found, np.nan, values)
    return values


def plain_codes(values: np.ndarray) -> list[float]:
    """Return the codes that are beyond doubt, at little cost where there is none."""
    if not any(abs(end) >= 99 and _is_spelled_like_code(end) for end in _ends(values)):
        return []
    codes = find_codes(values, "", lambda _: None)
    return [code for code in codes if abs(code) >= 99 and _is_spelled_like_code(code)]


def find_codes(values: np.ndarray, name: str, notify: Notify) -> list[float]:
    # A code is the least or the most value, and is spelled like one or repeats.
    if not any(
        end in _WEAK_CODES
        or _is_spelled_like_code(end)
        or np.count_nonzero(values == end) >= FEWEST_REPEATS
        for end in _ends(values)
    ):
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    codes: list[float] = []
    while len(distinct):
        # Codes at the other end, or several at this one, must not pass for the data's range.
        ends = np.unique(np.r_[:3, -3:0] % len(distinct))
        suspects = [end for end in ends if _is_spelled_like_code(distinct[end])]
        for end in (0, len(distinct) - 1):
            rest = np.delete(distinct, [end, *suspects])
            if _is_code(distinct[end], counts[end], rest):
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
        suspicious = counts[end] >= FEWEST_REPEATS or _is_spelled_like_code(distinct[end])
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


def _is_spelled_like_code(value: float) -> bool:
    single = value == _in_float32(value) and value % 1 != 0
    return abs(value) >= HUGE or bool(_CODE.fullmatch(f"{value:.{7 if single else 12}g}"))


def _gap(value: float, rest: np.ndarray) -> float:
    return max(rest[0] - value, value - rest[-1])


def _is_code(value: float, count: int, rest: np.ndarray) -> bool:
    spelled = _is_spelled_like_code(value)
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


def _parsed(given: Collection[str]) -> list[float]:
    return [float(text) for text in given if re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", text)]
