"""Holding back Ctrl-C and SIGTERM until an iteration has ended and been saved."""

import signal
import threading
from types import FrameType
from typing import Any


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
