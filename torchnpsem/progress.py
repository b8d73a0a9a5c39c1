"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from torchnpsem.runtime import check_still_wanted


def redraw_interval() -> float:
    """In a log file every redraw stays, so redraw seldom there."""
    return 0.1 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10.0


# In seconds: a shorter call shows no bar.
PATIENCE = 3.0


@contextmanager
def counting(name: str, steps: int) -> Iterator[Callable[[int], Any]]:
    """Yield a function that is told of the steps as they are done."""
    options: Any = {"unit": " steps", "delay": PATIENCE, "leave": False}
    with tqdm(desc=f"npSEM, {name}", total=steps, mininterval=redraw_interval(), **options) as bar:

        def counted(done: int) -> None:
            check_still_wanted()
            bar.update(min(done, steps - bar.n))

        yield counted
