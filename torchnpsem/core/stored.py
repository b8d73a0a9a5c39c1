"""A module whose whole fitted state travels in `state_dict`, whatever shape the data gave it."""

import copy
import json
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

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

    def adopts_stored_dtype(self) -> bool:
        return False

    def forget_notes(self) -> None:
        self.notes = {}

    def shallow_copy(self) -> Self:
        """Return a twin that shares all tensors, but whose buffers and notes can be set apart."""
        twin = copy.copy(self)
        twin.become(self)
        return twin

    def become(self, other: Self) -> None:
        """Take on what `other` holds, so that whoever kept this object sees the new estimates."""
        apart = ("_buffers", "_modules", "_parameters", "notes")
        vars(self).update(vars(other) | {name: dict(vars(other)[name]) for name in apart})

    def get_extra_state(self) -> Tensor:
        encoded = bytearray(json.dumps(self.notes, sort_keys=True).encode())
        return torch.frombuffer(encoded, dtype=torch.uint8).clone()

    def set_extra_state(self, state: Tensor) -> None:
        self.notes = json.loads(bytes(state.tolist()))

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name, buffer in self._buffers.items():
            if buffer is not None and prefix + name in state_dict:
                stored = state_dict[prefix + name]
                dtype = stored.dtype if self.adopts_stored_dtype() else buffer.dtype
                self._buffers[name] = buffer.new_empty(stored.shape, dtype=dtype)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class StoredShapes(nn.Module):
    """Parameters take the shape of what is loaded into them.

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
