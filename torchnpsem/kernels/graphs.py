"""Repeating a step of PyTorch on a GPU as one CUDA graph, in the place of its many launches."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchnpsem.errors import KernelWarning, warn
from torchnpsem.kernels import kernels_allowed

DEVICES = ("cuda",)
# A capture costs about five steps. The first calls also load libraries, and settle the shapes.
FEWEST_STEPS, WARM_UP = 16, 2
# Of linear algebra, only these never wait for the host.
CAPTURED_ALGEBRA = ("linalg_cholesky_ex", "linalg_solve_triangular", "linalg_vector_norm")
UNCAPTURED_TAGS = {torch.Tag.data_dependent_output, torch.Tag.nondeterministic_seeded}


def replayed(step: Callable[..., Any], device: torch.device, steps: int) -> Callable[..., Any]:
    """Return the same function, for so many calls on tensors of the same shapes."""
    serves = device.type in DEVICES and steps >= FEWEST_STEPS and kernels_allowed()
    return Replayed(step, device) if serves else step


class Replayed:
    def __init__(self, step: Callable[..., Any], device: torch.device) -> None:
        self.step, self.device, self.calls = step, device, 0
        self.replay: Callable[..., Any] = step

    def __call__(self, *given: Any) -> Any:
        self.calls += 1
        if self.calls == WARM_UP + 1:
            with _Watch() as watch:
                found = self.step(*given)
            if not watch.meets_host:
                self._capture(given)
            return found
        if self.calls == WARM_UP + 2 and self.replay is not self.step:
            # Whatever the step takes from Python is frozen in the graph.
            found = self.step(*given)
            pairs = zip(_tensors(found), _tensors(self.replay(*given)), strict=True)
            if not all(a.allclose(b, 1e-4, 1e-6, equal_nan=True) for a, b in pairs):
                self.replay = self.step
            return found
        return self.replay(*given)

    def _capture(self, given: tuple[Any, ...]) -> None:
        held = tree_map_only(Tensor, Tensor.clone, given)
        try:
            run, results = captured(lambda: self.step(*held), self.device)
        except RuntimeError as error:
            warn(f"A CUDA graph failed ({error!s:.200}), so each step is slower.", KernelWarning)
            return
        inputs = _tensors(held)

        def replay(*given: Any) -> Any:
            torch._foreach_copy_(inputs, _tensors(given))
            run()
            return tree_map_only(Tensor, Tensor.clone, results)

        self.replay = replay


def captured(call: Callable[[], Any], device: torch.device) -> tuple[Callable[[], None], Any]:
    """Return what repeats a call, and the results that it then writes."""
    graph, side = torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    side.wait_stream(torch.cuda.current_stream(device))
    # `torch.cuda.graph` would collect all garbage first, and stay on its stream if it failed.
    with torch.cuda.stream(side):
        call()  # The libraries allocate for each stream at its first use.
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            results = call()
        finally:
            graph.capture_end()
    torch.cuda.current_stream(device).wait_stream(side)
    return graph.replay, results


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


class _Watch(TorchDispatchMode):
    """Finds what would fail a capture, which can leave the device unusable."""

    meets_host = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would import it.

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with self:  # In inference mode an operation arrives whole, and may hide a read.
            if (found := function.decompose(*args, **kwargs or {})) is not NotImplemented:
                return found
        found, name = function(*args, **kwargs or {}), function.__name__.split(".")[0]
        tensors, is_index = _tensors((args, kwargs, found)), name.startswith("index")
        self.meets_host |= bool(
            any(x.is_cpu and (x.ndim or "copy" in name) for x in tensors)
            or UNCAPTURED_TAGS.intersection(function.tags)
            or (torch.Tag.dynamic_output_shape in function.tags and not is_index)
            or (is_index and any(x.dtype == torch.bool for x in _tensors(args[1:2])))
            or (
                name.lstrip("_").startswith(("linalg", "cholesky")) and name not in CAPTURED_ALGEBRA
            )
            or name == "lift_fresh"  # a list has become a tensor
        )
        return found
