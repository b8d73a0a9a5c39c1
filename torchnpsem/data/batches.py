"""Reading a `DataLoader`, in an order that a seed fixes, so that a fit can resume in mid-epoch."""

import copy
from collections import deque
from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
)

from torchnpsem.data.inputs import read_sequences
from torchnpsem.errors import InputError
from torchnpsem.io.containers import as_items

FORMS = (
    "A batch is a tensor (B, T, p), a pair (y, covariates) of such, or a dict with the keys y, "
    "covariates and times. Give each item of the dataset the shape (T, p), also where p is 1."
)


class Batch(NamedTuple):
    """Each part has an item for each sequence."""

    y: list[Any]
    covariates: list[Any] | None = None
    times: list[Any] | None = None

    @property
    def steps(self) -> int:
        return sum(map(len, self.y))

    @staticmethod
    def join(batches: list["Batch"]) -> "Batch":
        parts: list[Any] = [
            None if same[0] is None else [item for part in same for item in part]
            for same in zip(*batches, strict=True)
        ]
        return Batch(*parts)


BUFFERED_STEPS = 50_000


class BatchReader:
    """Hands out one rank's batches. `epoch` and `taken` say where it stands."""

    def __init__(
        self, loader: DataLoader[Any], seed: int, rank: int, shuffles: bool = True
    ) -> None:
        """Data in a fixed order would leave a fit with only the last of them, so it `shuffles`."""
        self.loader = _twin(loader, shuffles)
        self.seed, self.rank, self.shuffles = seed, rank, shuffles
        self._form: str | None = None
        self.go_to(0, 0)

    @property
    def length(self) -> int | None:
        """The batches of an epoch, where that is known beforehand."""
        loader = self.loader
        order = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
        order = getattr(order, "sampler", order)
        if isinstance(loader.dataset, IterableDataset) or not isinstance(order, Sized):
            return None
        return len(self.loader)

    def go_to(self, epoch: int, taken: int) -> None:
        self.epoch, self.taken = epoch, taken
        self._ahead: deque[Batch] = deque()
        self._rest = islice(self._mixed(epoch), taken, None)

    def peek(self, steps: int) -> list[Batch]:
        """Return the epoch's next batches, up to so many steps, without taking them."""
        while sum(batch.steps for batch in self._ahead) < steps:
            if (batch := next(self._rest, None)) is None:
                break
            self._ahead.append(batch)
        return list(self._ahead)

    def take(self) -> Batch | None:
        """Return the next batch; None at the end of the epoch."""
        if not self.peek(1):
            return None
        self.taken += 1
        return self._ahead.popleft()

    def _mixed(self, epoch: int) -> Iterator[Batch]:
        """A dataset that can only be iterated is shuffled within a buffer."""
        mixes = self.shuffles and isinstance(self.loader.dataset, IterableDataset)
        rng, held, steps = np.random.default_rng([self.seed, self.rank, epoch]), [], 0
        for batch in self._batches(epoch):
            held.append(batch)
            steps += batch.steps
            while steps > mixes * BUFFERED_STEPS:
                steps -= (batch := held.pop(rng.integers(len(held)))).steps
                yield batch
        yield from (held[place] for place in rng.permutation(len(held)))

    def _batches(self, epoch: int) -> Iterator[Batch]:
        loader: Any = self.loader
        inner: Any = getattr(loader.batch_sampler, "sampler", None)
        for part in (loader.dataset, loader.sampler, loader.batch_sampler, inner):
            if hasattr(part, "set_epoch"):
                part.set_epoch(epoch)
        with self._seeded(epoch, 0):
            items, number = iter(loader), 0
        while True:
            with self._seeded(epoch, number := number + 1):
                item = next(items, items)
            if item is items:
                return
            with blamed_on(f"batch {number} of the loader"):
                batch = self._read(item)
            yield batch

    @contextmanager
    def _seeded(self, *place: int) -> Iterator[None]:
        """Seed whatever a loader shuffles and augments by, and put it back afterwards."""
        own = [getattr(part, "generator", None) for part in (self.loader, self.loader.sampler)]
        seeds = {g: g.initial_seed() for g in own if g is not None} | {torch.default_generator: 0}
        states = {generator: generator.get_state() for generator in seeds}
        try:
            for generator, seed in seeds.items():
                mixed = np.random.SeedSequence([self.seed, seed, self.rank, *place])
                generator.manual_seed(int(mixed.generate_state(1)[0]))
            yield
        finally:
            for generator, state in states.items():
                generator.set_state(state)

    def _read(self, item: Any) -> Batch:
        single = self.loader.batch_sampler is None
        if not isinstance(item, Mapping):
            several = isinstance(item, list | tuple) and item and (single or np.ndim(item[0]) == 3)
            keys = ("y", "covariates", "further parts")
            item = dict(zip(keys, item if several else [item], strict=False))
        if "y" not in item or set(item) - set(Batch._fields):
            raise InputError(f"It holds {list(item)}. {FORMS}")
        item = {name: _on_host(part) for name, part in item.items()}
        shape = getattr(item["y"], "shape", None)
        if single and shape is not None and len(shape) < 3:
            item = {name: [part] for name, part in item.items()}
        elif shape is not None and len(shape) != 3:
            raise InputError(f"It has the shape {tuple(shape)}. {FORMS}")
        batch = Batch(**{name: list(as_items(part)) for name, part in item.items()})
        form = f"{read_sequences(batch.y, 'y').width} columns in y, and the parts {sorted(item)}"
        if self._form not in (None, form):
            raise InputError(f"It has {form}, but the first has {self._form}. Make all alike.")
        self._form = form
        return batch


def _twin(loader: DataLoader[Any], shuffles: bool) -> DataLoader[Any]:
    """Persistent workers would keep their generator from one fit to the next."""
    twin: Any = copy.copy(loader)
    own, sampler = {"persistent_workers": False, "_iterator": None}, loader.sampler
    if shuffles and type(sampler) is SequentialSampler and len(sampler):
        sampler = RandomSampler(sampler.data_source)
    elif shuffles and type(sampler) is DistributedSampler:
        sampler = copy.copy(sampler)
        sampler.shuffle = True
    batches = copy.copy(loader.batch_sampler)
    if type(batches) is BatchSampler and batches.sampler is loader.sampler:
        batches.sampler = sampler
    vars(twin).update(own, sampler=sampler, batch_sampler=batches)
    return twin


def _on_host(part: Any) -> Any:
    """A copy, since a dataset may fill one buffer again and again."""
    if isinstance(part, list | tuple):
        return [_on_host(item) for item in part]
    return part.detach().to("cpu", copy=True) if isinstance(part, Tensor) else part


@contextmanager
def blamed_on(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {place}: {error}") from error
