import json
from typing import Annotated

from typer import Option

from torchnpsem.cli import flags


def inspect(
    file: flags.File,
    columns: flags.Columns = None,
    as_json: Annotated[bool, Option("--json", help="For programs.")] = False,
    time: flags.Time = None,
    every: flags.Every = None,
    missing: flags.Missing = None,
    day_first: flags.DayFirst = False,
    month_first: flags.MonthFirst = False,
    decimal: flags.Decimal = None,
    duplicates: flags.Duplicates = None,
    sheet: flags.Sheet = None,
) -> None:
    """Show how a file is read: its step, its sequences and each column."""
    import pandas as pd

    from torchnpsem.io.reader import print_notice, read_with

    reading = flags.reading(
        time, every, missing, day_first, month_first, decimal, duplicates, sheet
    )
    summary = read_with(
        file, flags.names(columns) or None, None, None, reading, print_notice
    ).summary()
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    step, zone = summary["step"] or "one row", ", times in UTC" if summary["time_zone"] else ""
    print(f"{summary['steps']} steps of {step} in {summary['sequences']} sequence(s){zone}")
    table = pd.DataFrame.from_dict(summary["columns"], orient="index")
    print(table.to_string(float_format="{:.6g}".format, na_rep="-"))
