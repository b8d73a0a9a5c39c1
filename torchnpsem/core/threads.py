"""Sharing the cores between PyTorch and our compiled loops."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from threading import Lock
from typing import TypeVar

import torch

Job = TypeVar("Job")
Result = TypeVar("Result")
_LENT = ContextVar("lent threads", default=0)


class SharedSetting:
    """A setting of the whole process, which calls in several threads may need at once.

    The first applies it, and the last undoes it. Otherwise a later one would put back, for good,
    what an earlier one had set.
    """

    def __init__(self, applied: Callable[[], AbstractContextManager[object]]) -> None:
        self.applied, self.lock, self.undo, self.users = applied, Lock(), ExitStack(), 0

    @contextmanager
    def held(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.undo.enter_context(self.applied())
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.undo.close()


@contextmanager
def torch_threads(count: int, lend: bool = False) -> Iterator[None]:
    """With `lend`, compiled loops get torch's threads, whose idle ones would spin beside them."""
    threads, token = torch.get_num_threads(), _LENT.set(loop_threads() if lend else 0)
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _LENT.reset(token)


def loop_threads() -> int:
    return _LENT.get() or torch.get_num_threads()


def side_by_side(work: Callable[[Job], Result], jobs: Iterable[Job]) -> list[Result]:
    """Map in order. Each thread takes the next job when it is free, so `jobs` may draw lazily."""
    threads, pending, lock = loop_threads(), enumerate(jobs), Lock()
    if threads == 1:
        return [work(job) for job in jobs]
    found: dict[int, Result] = {}

    def take() -> tuple[int, Job] | None:
        with lock:
            return next(pending, None)

    def serve() -> None:
        while taken := take():
            found[taken[0]] = work(taken[1])

    with torch_threads(1), ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(serve) for _ in range(threads - 1)]
        serve()
    for other in others:
        other.result()
    return [found[number] for number in sorted(found)]
