"""The one loop. All that a fit learns, it learns in `Loop.iterate`: the start's trials, then EM.

So each iteration reaches the callbacks, and the checkpoint. The start is a program of trials and of
rules that choose between them. A resumed start runs that program again, and takes each trial's
iterations from the checkpoint, as far as they went. Ctrl-C and SIGTERM are held back until an
iteration has ended and been saved.
"""

import signal
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, Generic, Protocol, TypeVar

Learned = TypeVar("Learned")
Figures = dict[str, float]


@dataclass(frozen=True)
class Trial:
    """One iteration of the start, in which a fit learns its first model and chooses its kind.

    Attributes:
        name: what is being learned, such as "column 0" or "first order".
        iteration: from 1, among those of that name.
        scalars: its figures by name, with variances in the user's units.
        left: how many more of this run there may be.
        restored: whether it comes from a checkpoint, and was not run again.
    """

    name: str
    iteration: int
    scalars: dict[str, float]
    left: int = 0
    restored: bool = False


@dataclass(eq=False)
class Stage(Generic[Learned]):
    """Some iterations on one state."""

    name: str
    first: Learned
    state: Learned
    rows: list[Figures] = field(default_factory=list)


class Journal(Protocol):
    """Keeps the start on disk."""

    def recall(self, number: int, stage: Stage[Any]) -> None: ...

    def write_start(self, stages: list[Stage[Any]], only_if_due: bool = False) -> None: ...


class DeferredInterrupts:
    """The first signal is noted, and raised by `deliver`. A second one acts at once."""

    def __init__(self, active: bool) -> None:
        self.active = active and threading.current_thread() is threading.main_thread()
        self.received: int | None = None
        self.previous: dict[int, Any] = {}

    def __enter__(self) -> "DeferredInterrupts":
        for number in (signal.SIGINT, signal.SIGTERM) if self.active else ():
            if signal.getsignal(number) is not None:
                self.previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        self._restore()
        if error_type is None:
            self.deliver()

    def deliver(self) -> None:
        if self.received == signal.SIGINT:
            raise KeyboardInterrupt
        if self.received is not None:
            raise SystemExit(128 + self.received)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = number
        self._restore()

    def _restore(self) -> None:
        while self.previous:
            signal.signal(*self.previous.popitem())


# More than any trial takes.
MOST_TRIAL_STEPS = 10_000


@dataclass(eq=False)
class Loop:
    listeners: Sequence[Callable[[Trial], Any]] = ()
    journal: Journal | None = None
    interrupts: DeferredInterrupts = field(default_factory=lambda: DeferredInterrupts(False))
    alone: bool = True  # Ranks stop together, which they can agree on only once EM has begun.
    stages: list[Stage[Any]] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)

    def iterate(
        self,
        goes_on: Callable[[bool], bool],
        save: Callable[[bool], None],
        step: Callable[[], bool],
    ) -> None:
        """`step` tells the callbacks, and returns whether one has asked to stop."""
        stopped = False
        while goes_on(stopped or bool(self.interrupts.received)):
            save(True)
            stopped = step()

    def trial(
        self,
        name: str,
        state: Learned,
        step: Callable[[Learned, int], tuple[Learned, Figures]],
        count: int,
        ends: Callable[[Figures], bool] = lambda figures: False,
    ) -> Learned:
        """Take so many steps, or until one `ends` it. Each gets a number that no other has."""
        number, stage = len(self.stages), Stage(name, state, state)
        self.stages.append(stage)
        if self.journal is not None:
            self.journal.recall(number, stage)
        for row in stage.rows:
            self._tell(name, row, 0, restored=True)

        def goes_on(stopped: bool) -> bool:
            if stopped and self.alone:
                self._save(False)
                self.interrupts.deliver()
            return len(stage.rows) < count and not any(map(ends, stage.rows[-1:]))

        def advance() -> bool:
            stage.state, row = step(stage.state, number * MOST_TRIAL_STEPS + len(stage.rows))
            stage.rows.append(row)
            self._tell(name, row, count - len(stage.rows))
            return False

        self.iterate(goes_on, self._save, advance)
        found = stage.state
        if self.journal is None:  # Nothing will need its paths again.
            self.stages[number] = Stage(name, None, None)
        return found

    def _save(self, only_if_due: bool) -> None:
        if self.journal is not None:
            self.journal.write_start(self.stages, only_if_due)

    def _tell(self, name: str, row: Figures, left: int, restored: bool = False) -> None:
        self.trials.append(
            Trial(name, 1 + sum(own.name == name for own in self.trials), row, left, restored)
        )
        for listener in self.listeners:
            listener(self.trials[-1])
