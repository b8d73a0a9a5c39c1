"""JSON that holds a table: records, one to a line or in a list, or columns of equal length."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.tables.options import MOST_COLUMNS, check_limit

FEWEST_RECORDS = 2


def table_in_json(contents: bytes) -> bytes:
    """Return the longest table, as cells between tabs. Numbers keep their digits."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    try:
        try:
            whole = decoder.decode(contents.decode())
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            whole = [decoder.decode(line) for line in contents.decode().split("\n") if line.strip()]
        records = [dict(_flat(record)) for record in max(_tables(whole), key=len, default=[])]
    except (ValueError, RecursionError) as error:
        raise InputError(f"This JSON is damaged ({error}). Download it again, as CSV.") from error
    if len(records) < FEWEST_RECORDS:
        raise InputError("The file is JSON, with no list of records in it. Download it as CSV.")
    width = len({name for record in records for name in record})
    check_limit(width, MOST_COLUMNS, "The number of columns", "Download it as CSV.")
    return pd.DataFrame(records, dtype=object).to_csv(sep="\t", index=False).encode()


def _tables(node: Any) -> Iterator[list[dict[str, Any]]]:
    if isinstance(node, list) and all(isinstance(item, dict) for item in node):
        yield node
    if isinstance(node, dict):
        columns = {
            name: cells
            for name, cells in node.items()
            if isinstance(cells, list) and not any(isinstance(c, dict | list) for c in cells)
        }
        for length, _ in Counter(map(len, columns.values())).most_common(1):
            alike = {name: cells for name, cells in columns.items() if len(cells) == length}
            yield [dict(zip(alike, row, strict=True)) for row in zip(*alike.values(), strict=True)]
    for child in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    ):
        if isinstance(child, dict | list):
            yield from _tables(child)


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            yield prefix + name, value if value is None else " ".join(str(value).split())
