import json
from typing import Annotated

from typer import Option

from torchnpsem.cli import flags


@flags.with_groups
def inspect(
    file: flags.File,
    columns: flags.Columns = None,
    as_json: Annotated[bool, Option("--json", help="For programs.")] = False,
    *,
    reading: flags.Reading,
) -> None:
    """Show how a file is read: its step, its sequences and each column."""
    import pandas as pd

    from torchnpsem.io.reader import print_notice, read_with

    summary = read_with(
        file, flags.names(columns) or None, None, None, reading, print_notice
    ).summary()
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    step = summary["step"] or "one row"
    zone = f", times in {summary['time_zone']}" if summary["time_zone"] else ""
    print(f"{summary['steps']} steps of {step} in {summary['sequences']} sequence(s){zone}")
    table = pd.DataFrame.from_dict(summary["columns"], orient="index")
    print(table.to_string(float_format="{:.6g}".format, na_rep="-"))
