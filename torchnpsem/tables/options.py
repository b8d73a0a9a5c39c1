"""What a user can tell the reader, and the limits past which it refuses."""

from collections.abc import Callable
from dataclasses import dataclass

from torchnpsem.errors import InputError, check_choice

LARGEST_FILE_BYTES = 2**31
LARGEST_UNPACKED_BYTES = 2**30
MOST_COLUMNS = 10_000
MOST_VALUES = 200_000_000
MOST_STEPS = 20_000_000

Notify = Callable[[str], None]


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


def check_limit(count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{what}: {count:,} is above the limit of {limit:,}. {remedy}")
