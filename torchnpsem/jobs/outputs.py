"""Where a command's results go."""

import os
import sys
from pathlib import Path

from torchnpsem.core.files import write_together
from torchnpsem.errors import InputError
from torchnpsem.io.result import Result
from torchnpsem.io.writer import writer_for


def deliver(out: Path | None, result: Result, beside: dict[Path, bytes] | None = None) -> None:
    """Write to `out`, or without one to standard output, and say where it all went."""
    contents = writer_for(out)(result)
    files = ({} if out is None else {out: contents}) | (beside or {})
    write_together(files)
    if out is None:
        print(contents.decode(), end="")
    for path in files:
        print(f"wrote {path}", file=sys.stderr if out is None else sys.stdout)


def check_result(out: Path | None, beside: Path | None, inputs: list[Path | None]) -> None:
    writer_for(out)
    if out and beside and out.resolve() == beside.resolve():
        raise InputError(f"{out} is named for two results. Give each its own file.")
    check_outputs([path for path in (out, beside) if path], inputs)


def check_outputs(outputs: list[Path], inputs: list[Path | None]) -> None:
    """Refuse, before any work is done, to write over an input or where nothing can be written."""
    for output in outputs:
        existing = next(path for path in (output, *output.resolve().parents) if path.exists())
        if output.exists() and any(p and p.exists() and output.samefile(p) for p in inputs):
            raise InputError(
                f"{output} is an input, and would be overwritten. Choose another --out."
            )
        if output.is_dir():
            raise InputError(f"{output} is a folder, where a file is to go. Choose another --out.")
        if (existing != output and not existing.is_dir()) or not os.access(existing, os.W_OK):
            raise InputError(
                f"{existing} is not a folder that can be written. Choose another --out."
            )
