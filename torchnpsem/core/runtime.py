"""Precision, randomness, threads and memory: the policies that all numerical code shares."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from threading import RLock

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torchnpsem.core.threads import SharedSetting, loop_threads, torch_threads
from torchnpsem.errors import check_count

# The most numbers that one working tensor should hold. Long series are cut into chunks to fit.
CPU_CHUNK_ELEMENTS = 2**22
ACCELERATOR_CHUNK_ELEMENTS = 2**26
# Below this many steps a second thread gains nothing, and on a busy machine it costs tenfold.
SINGLE_THREAD_STEPS = 20_000
WITHOUT_FLOAT64 = {"mps"}
# There is one for all threads, so they borrow it in turn.
_GLOBAL_GENERATOR = RLock()


def has_float64(device: torch.device) -> bool:
    return device.type not in WITHOUT_FLOAT64


def precise(tensor: Tensor) -> Tensor:
    """Return `tensor` in float64, which on Apple's GPUs means on the CPU."""
    return tensor.double() if has_float64(tensor.device) else tensor.cpu().double()


def placed(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Cast and move a result; float64 stays on the CPU where the device has none."""
    if dtype == torch.float64 and not has_float64(device):
        return tensor.cpu().double()
    return tensor.to(dtype).to(device)


def host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def chunks(count: int, elements_each: int, device: torch.device) -> list[slice]:
    """Cut `count` items into nearly equal runs that each fit the memory budget."""
    budget = CPU_CHUNK_ELEMENTS if device.type == "cpu" else ACCELERATOR_CHUNK_ELEMENTS
    runs = max(1, -(-count * elements_each // budget))
    size = max(1, -(-count // runs))
    return [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]


def resolve_seed(seed: int | None) -> int:
    return secrets.randbits(31) if seed is None else check_count("seed", seed, 0)


def make_generator(device: torch.device, seed: int, *stream: int) -> torch.Generator:
    """Return the generator of one named stream of a seed.

    Each iteration has its own stream, so a resumed fit needs no generator state.
    """
    generator = torch.Generator("cpu" if device.type == "meta" else device)
    state = np.random.SeedSequence(seed, spawn_key=stream).generate_state(1)
    return generator.manual_seed(int(state[0]))


@contextmanager
def borrowed_global_generator(generator: torch.Generator) -> Iterator[None]:
    """Seed torch's global generator for code that takes no other (dropout), then restore it."""
    device = generator.device
    accelerated = device.type != "cpu"
    with (
        _GLOBAL_GENERATOR,
        torch.random.fork_rng(
            [device] if accelerated else [], device_type=device.type if accelerated else "cuda"
        ),
    ):
        torch.default_generator.manual_seed(generator.initial_seed())
        if accelerated:
            # `manual_seed` would act on the current GPU, which need not be this one.
            seeded = torch.Generator(device).manual_seed(generator.initial_seed())
            torch.get_device_module(device).set_rng_state(seeded.get_state(), device)
        yield


@contextmanager
def threads_for(steps: int, expensive: bool = False) -> Iterator[None]:
    """Run short series on one thread, which also makes their results the same on any core count."""
    short = steps < SINGLE_THREAD_STEPS and not expensive
    # NumPy and SciPy get only small matrices, on which their threads just wait for each other.
    with torch_threads(1 if short else loop_threads()), _ONE_HOST_THREAD.held():
        yield


@cache
def _host_libraries() -> ThreadpoolController:
    import_module("scipy.linalg")  # It brings a BLAS of its own.
    return ThreadpoolController().select(internal_api=["openblas", "blis"])


_ONE_HOST_THREAD = SharedSetting(lambda: _host_libraries().limit(limits=1))
