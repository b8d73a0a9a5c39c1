"""A progress bar on standard error."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

from torchnpsem.fitting.callbacks import Callback
from torchnpsem.fitting.run import Run
from torchnpsem.results.history import History, Report
from torchnpsem.ssm.words import structure_in_words


def _interval() -> float:
    """In a log file every redraw stays, so redraw seldom there."""
    return 0.1 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10.0


def counted(items: Iterable[Any], name: str, count: int) -> Iterable[Any]:
    return tqdm(items, f"npSEM, {name}", count, mininterval=_interval())


class ProgressBar(Callback):
    bar: tqdm | None = None

    def on_start(self, run: Run) -> None:
        self.run = run
        self.bar = tqdm(
            desc="npSEM",
            total=min(filter(None, (run.iterations, run.expected)), default=None),
            initial=run.state.iteration,
            mininterval=_interval(),
        )

    def on_iteration(self, report: Report) -> None:
        assert self.bar is not None
        scalars = report.scalars()
        self.bar.set_postfix({name: f"{scalars[name]:.3g}" for name in ("Q", "R")}, refresh=False)
        self.bar.update()

    def on_end(self, history: History) -> None:
        self.close()
        print(f"npSEM found: {structure_in_words(self.run.parameters)}", file=sys.stderr)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
