"""What a user can tell the reader, and the limits past which it refuses."""

import re
import zoneinfo
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from torchnpsem.errors import InputError, check_choice

LARGEST_FILE_BYTES = 2**31
LARGEST_UNPACKED_BYTES = 2**30
MOST_COLUMNS = 10_000
MOST_VALUES = 200_000_000
MOST_STEPS = 20_000_000
NONE = "none"  # for --time, --by, --angles and --missing: infer nothing
HOW = ("sum", "mean", "last")
Notify = Callable[[str], None]


class Caution(str):
    """A notice that bears on the result. Calls that print no notices warn of these."""


@dataclass(frozen=True)
class ReadOptions:
    """Each field overrules what would be inferred; see `read_table`."""

    time: tuple[str, ...] | None = None
    every: str | None = None
    missing: tuple[str, ...] | None = None
    day_first: bool | None = None
    decimal: str | None = None
    duplicates: str | None = None
    sheet: str | None = None
    # The order of a file read earlier, which settles dates that could be read both ways.
    usually_day_first: bool | None = None
    where: tuple[str, ...] | None = None  # each "column=value"
    by: str | None = None
    below_limit: str | None = None
    # Whether to drop values that only repeat the last measurement, as a fit must.
    drop_repeats: bool = False
    timezone: Any = None  # a name, or a tzinfo
    how: tuple[str, ...] | None = None  # each a rule, or "column=rule"
    angles: tuple[str, ...] | None = None  # the columns to average and interpolate on a circle
    # Whether each row must lie on a step, also one without values.
    every_row: bool | None = None
    # For filling: long breaks are gaps too. A text is the longest gap that is wanted.
    bridges: bool | str | None = None
    encoding: str | None = None

    @staticmethod
    def of(month_first: bool | None = None, **given: Any) -> "ReadOptions":
        """Take the arguments as users write them: one name or several, numbers, dicts."""
        if month_first is not None:
            if given.get("day_first") == month_first:
                raise InputError("--day-first and --month-first contradict each other. Give one.")
            given["day_first"] = not month_first
        given |= {name: as_names(given.get(name)) for name in ("time", "missing", "angles", "by")}
        given |= {name: as_conditions(given.get(name)) for name in ("where", "how")}
        given["by"] = ",".join(given["by"] or ()) or None
        return ReadOptions(**given)

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("--decimal", self.decimal, (".", ","))
        if self.duplicates is not None:
            check_choice("--duplicates", self.duplicates, ("first", "last", "mean"))
        if self.below_limit is not None:
            check_choice(
                "--below-limit", self.below_limit, ("censored", "half", "limit", "missing")
            )
        for condition in self.where or ():
            if "=" not in condition:
                raise InputError(f"--where {condition!r} has no '='. Write it as site=north.")
        for rule in self.how or ():
            check_choice("--how", rule.rpartition("=")[2].strip(), HOW)
        if isinstance(self.timezone, str) and not re.fullmatch(
            r"(UTC)?[-+]\d\d:\d\d", self.timezone
        ):
            _check_zone(self.timezone)


def _check_zone(name: str) -> None:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        close = get_close_matches(name.title(), zoneinfo.available_timezones(), 1, 0.5)
        raise InputError(
            f"--timezone {name!r} is not known. Give a name such as "
            f"{close[0] if close else 'Europe/Paris'}, or an offset such as +01:00."
        ) from None


def as_conditions(given: Any) -> tuple[str, ...] | None:
    pairs = isinstance(given, Mapping)
    return as_names([f"{name}={value}" for name, value in given.items()] if pairs else given)


def as_names(given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    return tuple(
        map(str, given if isinstance(given, Iterable) and not isinstance(given, str) else [given])
    )


def check_limit(count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{what}: {count:,} is above the limit of {limit:,}. {remedy}")


EXTRACT = "Extract the columns that you need first."


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each library has its own family of errors.
        raise InputError(
            f"This {kind} cannot be read ({error}). Download it again, or export it as CSV."
        ) from error


FOR_FRAMES = "time by where every how missing angles timezone day_first month_first duplicates"


def frame_options(**given: Any) -> ReadOptions:
    """Check the arguments by which every method reads a frame. `impute` describes them."""
    if unknown := sorted(set(given) - set(FOR_FRAMES.split())):
        raise TypeError(f"Unexpected arguments {unknown}. Those for a frame are: {FOR_FRAMES}.")
    return ReadOptions.of(**given, every_row=True, bridges=True)
