"""Results to CSV and JSON."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from torchnpsem.core.files import write_atomically

# A spreadsheet runs a cell that begins with one of these.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(path: Path | None, frame: pd.DataFrame) -> None:
    """Write to `path`, or without one to standard output."""
    header = [as_cell(str(name)) for name in frame.columns]
    text = frame.to_csv(
        header=header, index_label="time", float_format="%.14g", lineterminator="\n"
    )
    if path is None:
        print(text, end="")
    else:
        write_atomically(path, text.encode())


def deliver_csv(path: Path | None, frame: pd.DataFrame) -> None:
    """Write a command's only result, and say where it went."""
    write_csv(path, frame)
    if path is not None:
        print(f"wrote {path}")


def write_json(path: Path, contents: dict[str, Any]) -> None:
    write_atomically(path, (json.dumps(contents, indent=2, default=repr) + "\n").encode())


def as_cell(text: str) -> str:
    return f"'{text}" if text.lstrip(" ").startswith(FORMULA_STARTS) else text
