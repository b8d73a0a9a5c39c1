"""Several processes that fit one model, as under torchrun.

They meet only in `gather`. A rank that fails brings its error to the next meeting, so none is left
waiting. What they exchange goes through the CPU, whatever their own devices are.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

from torch import distributed

from torchnpsem.errors import RankError

T = TypeVar("T")


class _Failure(NamedTuple):
    message: str


class Ranks:
    """Without a group, it is one process alone."""

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.rank = 0 if group is None else distributed.get_rank(group)
        self.size = 1 if group is None else distributed.get_world_size(group)

    def gather(self, value: T) -> list[T]:
        """Return every rank's value, in their order."""
        if self.group is None:
            return [value]
        found: list[Any] = [None] * self.size
        try:
            distributed.all_gather_object(found, value, self.group)
        except RuntimeError as error:
            raise RankError(
                f"Another rank has died, or no longer answers rank {self.rank}. Its own output "
                "says why. Run the job again, and it goes on from its checkpoint, if it has one."
            ) from error
        for rank, item in enumerate(found):
            if isinstance(item, _Failure):
                raise RankError(f"Rank {rank} has failed, so this one stops too. {item.message}")
        return found

    def from_first(self, make: Callable[[], T]) -> T:
        """Call `make` on rank 0 alone, and return its result on all."""
        found: Any = self.gather(None if self.rank else make())[0]
        return found


@contextmanager
def joined_ranks() -> Iterator[Ranks]:
    """Join the other ranks if there are any, starting torch.distributed if the user has not."""
    started = distributed.is_available() and distributed.is_initialized()
    launched = "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1
    if not started and launched:
        distributed.init_process_group("gloo")
    if not (started or launched) or distributed.get_world_size() == 1:
        yield Ranks()
        return
    # The user's own group has the user's time limit, but NCCL's cannot go through the CPU.
    shared = "gloo" in distributed.get_backend()
    ranks = Ranks(distributed.group.WORLD if shared else distributed.new_group(backend="gloo"))
    try:
        yield ranks
        ranks.gather(None)
    except RankError:
        raise
    except BaseException as error:
        with suppress(RankError):
            ranks.gather(_Failure(f"{type(error).__name__}: {error}"))
        raise
    finally:
        if not shared:
            distributed.destroy_process_group(ranks.group)
