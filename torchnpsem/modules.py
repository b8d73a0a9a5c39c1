"""What this package needs of a `torch.nn.Module`: fitted state of any shape, and its modes.

A smoother needs m and H to be functions, so dropout and batch statistics rest while it runs. Where
a gradient is taken for training, the modes are as the user has set them. No call changes them.
"""

import copy
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from torchnpsem.errors import InputError

T = TypeVar("T")


class Note(Generic[T]):
    """A typed attribute of a `Stored` module that is saved with it. None until it is set."""

    def __init__(self, key: str = "") -> None:
        self.key = key

    def __set_name__(self, owner: type, name: str) -> None:
        self.key = self.key or name

    def __get__(self, module: Any, owner: type | None = None) -> T:
        value: Any = self if module is None else module.notes.get(self.key)
        return value

    def __set__(self, module: Any, value: T) -> None:
        module.notes[self.key] = value


def packed_notes(notes: dict[str, Any]) -> Tensor:
    encoded = bytearray(json.dumps(notes, sort_keys=True).encode())
    return torch.frombuffer(encoded, dtype=torch.uint8).clone()


def unpacked_notes(state: Tensor) -> dict[str, Any]:
    return json.loads(state.cpu().to(torch.uint8).numpy().tobytes())


class Stored(nn.Module):
    """Buffers take the shape of what is loaded into them; `notes` holds plain Python state.

    Notes live on the host, so reading them never waits for a GPU. They are stored as JSON in a
    byte tensor, which keeps every entry of the state dict a tensor.
    """

    def __init__(self, *buffers: str) -> None:
        super().__init__()
        self.notes: dict[str, Any] = {}
        for name in buffers:
            self.register_buffer(name, torch.empty(0, dtype=torch.float32, device="cpu"))

    def _adopts_stored_dtype(self) -> bool:
        return False

    def forget_notes(self) -> None:
        self.notes = {}

    def shallow_copy(self) -> Self:
        """Return a twin that shares all tensors, but whose buffers and notes can be set apart."""
        twin = copy.copy(self)
        twin.become(self)
        return twin

    def but(self, **changes: Any) -> Self:
        """Return a twin with some buffers or notes changed. Tensors go where its own are."""
        changed = self.shallow_copy()
        for name, value in changes.items():
            placed = value.to(getattr(self, name)) if isinstance(value, Tensor) else value
            setattr(changed, name, placed)
        return changed

    def become(self, other: Self) -> None:
        """Take on what `other` holds, so that whoever kept this object sees the new estimates."""
        apart = ("_buffers", "_modules", "_parameters", "notes")
        vars(self).update(vars(other) | {name: dict(vars(other)[name]) for name in apart})

    def get_extra_state(self) -> Tensor:
        return packed_notes(self.notes)

    def set_extra_state(self, state: Tensor) -> None:
        self.notes = unpacked_notes(state)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name, buffer in self._buffers.items():
            if buffer is not None and prefix + name in state_dict:
                stored = state_dict[prefix + name]
                dtype = stored.dtype if self._adopts_stored_dtype() else buffer.dtype
                self._buffers[name] = buffer.new_empty(stored.shape, dtype=dtype)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class StoredShapes(nn.Module):
    """Model take the shape of what is loaded into them.

    A hook would not do: it refers weakly to its first module, which a shallow copy outlives.
    """

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name, parameter in list(self.named_parameters()):
            stored, (owner, _, key) = state_dict.get(prefix + name, parameter), name.rpartition(".")
            if stored.shape != parameter.shape:
                resized = nn.Parameter(parameter.new_empty(stored.shape), parameter.requires_grad)
                self.get_submodule(owner).register_parameter(key, resized)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


_TRAINING = ContextVar("training", default=False)


@contextmanager
def training_pass() -> Iterator[None]:
    token = _TRAINING.set(True)
    try:
        with torch.enable_grad():
            yield
    finally:
        _TRAINING.reset(token)


@contextmanager
def evaluating(code: object) -> Iterator[None]:
    """Hold a module in eval mode, except in a `training_pass`."""
    parts = code.modules() if isinstance(code, nn.Module) and not _TRAINING.get() else ()
    training = [part for part in parts if part.training]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True


@torch.no_grad()
def check_is_a_function(call: Callable[[Tensor], Tensor], row: Tensor, name: str) -> None:
    """Try `call` on a few rows near `row`. Each answer must depend on its own row alone."""
    rows = torch.stack([row * (1 + move) + move for move in (0.0, 0.01, 0.02, 0.03)])
    first, again, fewer = (
        call(part.clone()).nan_to_num(0, 0, 0) for part in (rows, rows, rows[2:])
    )
    misses = torch.stack([(first - again).abs().max(), (first[2:] - fewer).abs().max()])
    repeated, alone = (misses / first.abs().max()).tolist()
    # Another number of rows may take another kernel, and so round differently.
    if repeated > 1e-5:
        raise InputError(
            f"{name} gave two answers for the same input: it keeps a hidden state between calls, "
            "or draws random numbers even in eval mode. Make it a function of its input. For "
            "memory use order=; the random part is Q."
        )
    if alone > 1e-2:
        raise InputError(
            f"{name} mixes its rows, as a recurrent layer over them or batch statistics do. Rows "
            "are unrelated particles, not steps in time: treat each alone. For memory use order=."
        )
