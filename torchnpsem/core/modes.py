"""The user's modules in train and eval mode.

A smoother needs m and H to be functions, so dropout and batch statistics rest while it runs. Where
a gradient is taken for training, the modes are as the user has set them. No call changes them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor, nn

from torchnpsem.errors import InputError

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
