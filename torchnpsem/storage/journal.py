"""The state of a trial, as what a checkpoint can hold.

It is read back into the state that the trial began from, which a resumed start has made again. So
the file needs no classes, and whatever is code stays as it is.
"""

import copy
import json
from dataclasses import fields, is_dataclass, replace
from numbers import Number
from types import NoneType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnpsem.modules import Stored
from torchnpsem.runtime import placed


class LearnsInPlace(Exception):
    """Weights under an optimiser, or a user's class. Such a trial is run again."""


def packed(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.cpu()
    if isinstance(value, nn.Module):
        if (
            not isinstance(value, Stored)
            or getattr(value, "own_code", False)
            or [*value.parameters()]
        ):
            raise LearnsInPlace
        return {name: part.cpu() for name, part in value.state_dict().items()}
    if is_dataclass(value):
        return {own.name: packed(getattr(value, own.name)) for own in fields(value)}
    if isinstance(value, tuple):
        return [*map(packed, value)]
    plain = isinstance(value, Number | np.bool_ | str | list | dict | NoneType)
    return json.dumps(value, default=np.generic.item) if plain else None


def unpacked(stored: Any, first: Any, device: torch.device) -> Any:
    if stored is None:
        return first
    if isinstance(stored, str):
        return json.loads(stored)
    if isinstance(stored, Tensor):
        return placed(
            stored,
            first.device if isinstance(first, Tensor) and first.numel() else device,
            stored.dtype,
        )
    if isinstance(stored, list):
        # A tuple may have lost members, which are then all of one kind.
        parts = [unpacked(x, own, device) for x, own in zip(stored, first or stored, strict=False)]
        return first._make(parts) if hasattr(first, "_make") else tuple(parts)
    if isinstance(first, nn.Module):
        module = copy.deepcopy(first)
        module.load_state_dict(stored)
        return module
    return replace(
        first, **{name: unpacked(x, getattr(first, name), device) for name, x in stored.items()}
    )
