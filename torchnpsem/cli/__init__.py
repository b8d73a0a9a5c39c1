"""The `torchnpsem` program. Commands import torch only when they run, so `--help` is quick."""

import io
import shlex
import sys
import warnings
from typing import Annotated

import typer

from torchnpsem import __version__
from torchnpsem.cli import flags
from torchnpsem.cli.commands import demo, evaluate, fit, forecast, impute, inspect, simulate, smooth
from torchnpsem.environment import environment_kept
from torchnpsem.errors import FitWarning, InputError

app = typer.Typer(
    help="Hidden state, noise levels and dynamics from a noisy, gappy time series.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    demo,
    inspect,
    impute,
    fit,
    smooth,
    forecast,
    simulate,
    evaluate,
):
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"torchnpsem {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    flags.COMMAND.set(
        shlex.join(["torchnpsem", *(sys.argv[1:] if arguments is None else arguments)])
    )
    for stream in (sys.stdout, sys.stderr):
        # Windows gives a redirected output a code page, which most names do not fit.
        if isinstance(stream, io.TextIOWrapper) and stream.encoding.casefold() != "utf-8":
            stream.reconfigure(
                encoding=None if stream.isatty() else "utf-8", errors="backslashreplace"
            )
    with warnings.catch_warnings(), environment_kept():
        warnings.simplefilter("default", FitWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            app(arguments, prog_name="torchnpsem")
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            raise SystemExit(2) from None
