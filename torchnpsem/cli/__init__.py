"""The `torchnpsem` program. Commands import torch only when they run, so `--help` is quick."""

import sys
import warnings

import typer

from torchnpsem.cli import demo, evaluate, fit, forecast, inspect, smooth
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
    fit.fit,
    smooth.smooth,
    forecast.forecast,
    evaluate.evaluate,
):
    app.command()(command)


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
