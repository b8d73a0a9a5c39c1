"""JSON that holds a table: records, one to a line, in a list or by date; rows; or columns."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.tables.cells import is_date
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
        records = [
            dict(_flat(record)) for record in max(_tables({"rows": whole}), key=len, default=[])
        ]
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
        yield from _by_date(node)
        yield from _rows_with_names(node)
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


def _by_date(node: dict[str, Any]) -> Iterator[list[dict[str, Any]]]:
    """Dates are the keys: of the node, or of each of its columns."""

    def dated(cells: Any) -> bool:
        return isinstance(cells, dict) and all(map(is_date, cells))

    columns = {name: cells for name, cells in node.items() if cells and dated(cells)}
    if not any(isinstance(cell, dict) for cells in columns.values() for cell in cells.values()):
        times = dict.fromkeys(time for cells in columns.values() for time in cells)
        yield [{"time": t} | {name: own.get(t) for name, own in columns.items()} for t in times]
    if dated(node):
        yield [{"time": t} | (x if isinstance(x, dict) else {"value": x}) for t, x in node.items()]


def _rows_with_names(node: dict[str, Any]) -> Iterator[list[dict[str, Any]]]:
    """Rows are lists. Lists beside them may give a name to each cell, and a label to each row."""
    lists = {key: cells for key, cells in node.items() if isinstance(cells, list) and cells}
    for rows in lists.values():
        if all(isinstance(row, list) and len(row) == len(rows[0]) for row in rows):
            words = {key: x for key, x in lists.items() if all(isinstance(c, str) for c in x)}
            plain = [f"column{number + 1}" for number in range(len(rows[0]))]
            names = next((cells for cells in words.values() if len(cells) == len(plain)), plain)
            labels = {key: cells for key, cells in words.items() if len(cells) == len(rows)}
            yield [
                {key: cells[place] for key, cells in labels.items()}
                | dict(zip(names, row, strict=True))
                for place, row in enumerate(rows)
            ]


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            yield prefix + name, value if value is None else " ".join(str(value).split())
