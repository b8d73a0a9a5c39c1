"""Keeping the settings that a training script leaves on away from our sums."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

from torchnpsem.core.threads import SharedSetting

P = ParamSpec("P")
T = TypeVar("T")


@contextmanager
def _plain_process() -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        # It stays on for the user's layers. But it refuses a median on CUDA, for the sake of a
        # position that we do not use.
        if torch.are_deterministic_algorithms_enabled():
            warns = torch.is_deterministic_algorithms_warn_only_enabled()
            stack.callback(torch.use_deterministic_algorithms, True, warn_only=warns)
            torch.use_deterministic_algorithms(True, warn_only=True)
        # TF32 keeps three digits of a product, which narrows the bands without a sign.
        backends: Any = torch.backends
        layers = [
            getattr(library, kind)
            for library in (backends.cudnn, backends.mkldnn)
            for kind in ("conv", "rnn")
        ]
        for backend in (backends.cuda.matmul, backends.mkldnn.matmul, *layers):
            if backend.fp32_precision not in ("ieee", "none"):
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
        yield


_PROCESS_WIDE = SharedSetting(_plain_process)


@contextmanager
def plain_settings() -> Iterator[None]:
    """Run as in a fresh process, and put everything back on the way out."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for kind in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        stack.enter_context(_PROCESS_WIDE.held())
        yield


def insulated(function: Callable[P, T]) -> Callable[P, T]:
    """Run under `plain_settings`, and without gradients."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with plain_settings(), torch.no_grad():
            return function(*arguments, **options)

    return call
