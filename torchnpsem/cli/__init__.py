"""The `torchnpsem` program. Commands import torch only when they run, so `--help` is quick."""

import sys
import warnings
from typing import Annotated

import typer

from torchnpsem import __version__
from torchnpsem.cli import demo, evaluate, fit, forecast, impute, inspect, smooth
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
    demo.demo,
    inspect.inspect,
    impute.impute,
    fit.fit,
    smooth.smooth,
    forecast.forecast,
    evaluate.evaluate,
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
