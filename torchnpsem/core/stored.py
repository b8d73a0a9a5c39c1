"""A module whose whole fitted state travels in `state_dict`, whatever shape the data gave it."""

import json
from typing import Any

import torch
from torch import Tensor, nn


class Stored(nn.Module):
    """Buffers take the shape of what is loaded into them; `notes` holds plain Python state.

    Notes live on the host, so reading them never waits for a GPU. They are stored as JSON in a
    byte tensor, which keeps every entry of the state dict a tensor.
    """

    def __init__(self, *buffers: str) -> None:
        super().__init__()
        self.notes: dict[str, Any] = {}
        for name in buffers:
            self.register_buffer(name, torch.empty(0, dtype=torch.float32))

    def adopts_stored_dtype(self) -> bool:
        return False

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
