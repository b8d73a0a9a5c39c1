"""Precision, memory, threads and effort: the policies that all numerical code shares.

Sums are taken in float64, long series in chunks, and short ones on one thread. Settings that a
training script leaves on, such as TF32 or autocast, are put aside for the length of a call.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache, wraps
from importlib import import_module
from pathlib import Path
from threading import Event, Lock
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torchnpsem.errors import InputError

_share = 1.0


def repeats(usual: int) -> int:
    return math.ceil(_share * usual)


@contextmanager
def effort(share: float) -> Iterator[None]:
    """Take this share of the usual repeats, in the whole process. Poor results, but quick tests."""
    global _share
    before, _share = _share, share
    try:
        yield
    finally:
        _share = before


Job = TypeVar("Job")
Result = TypeVar("Result")
_LENT = ContextVar("lent threads", default=0)


class SharedSetting:
    """A setting of the whole process, which calls in several threads may need at once.

    The first applies it, and the last undoes it. Otherwise a later one would put back, for good,
    what an earlier one had set.
    """

    def __init__(self, applied: Callable[[], AbstractContextManager[object]]) -> None:
        self.applied, self.lock, self.undo, self.users = applied, Lock(), ExitStack(), 0

    @contextmanager
    def held(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.undo.enter_context(self.applied())
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.undo.close()


@contextmanager
def torch_threads(count: int, lend: bool = False) -> Iterator[None]:
    """With `lend`, compiled loops get torch's threads, whose idle ones would spin beside them."""
    threads, token = torch.get_num_threads(), _LENT.set(loop_threads() if lend else 0)
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _LENT.reset(token)


def loop_threads() -> int:
    return _LENT.get() or torch.get_num_threads()


_abandoned: ContextVar[Event] = ContextVar("abandoned")


def check_still_wanted() -> None:
    """Only the main thread hears Ctrl-C, so a long job of `side_by_side` asks now and then."""
    if (abandoned := _abandoned.get(None)) and abandoned.is_set():
        raise CancelledError


def side_by_side(work: Callable[[Job], Result], jobs: Iterable[Job]) -> list[Result]:
    """Map in order. Each thread takes the next job when it is free, so `jobs` may draw lazily."""
    threads, pending, lock = loop_threads(), enumerate(jobs), Lock()
    if threads == 1:
        return [work(job) for job in jobs]
    found: dict[int, Result] = {}

    def take() -> tuple[int, Job] | None:
        with lock:
            return next(pending, None)

    def serve() -> None:
        nonlocal pending
        try:
            while taken := take():
                found[taken[0]] = work(taken[1])
        finally:  # After an error or Ctrl-C the other threads take no more.
            pending = enumerate(())

    abandoned = Event()
    with (
        torch_threads(1),
        ThreadPoolExecutor(threads - 1, "", _abandoned.set, (abandoned,)) as pool,
    ):
        others = [pool.submit(serve) for _ in range(threads - 1)]
        try:
            serve()
            wait(others)
        finally:
            abandoned.set()
    for other in others:
        other.result()
    return [found[number] for number in sorted(found)]


# The most numbers that one working tensor should hold. Long series are cut into chunks to fit.
CPU_CHUNK_ELEMENTS = 2**22
ACCELERATOR_CHUNK_ELEMENTS = 2**26
# Below this many steps a second thread gains nothing, and on a busy machine it costs tenfold.
SINGLE_THREAD_STEPS = 20_000
WITHOUT_FLOAT64 = {"mps"}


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


def cholesky(matrices: Tensor, repair: bool = True) -> Tensor:
    """Return lower factors, and NaN for each that fails: `cholesky_ex` gives finite garbage.

    With `repair`, a matrix that is indefinite only by rounding has its diagonal raised a little.
    """
    root, failed = torch.linalg.cholesky_ex(matrices)
    if matrices.device.type == "cpu" and not failed.numpy().any():
        return root
    failed = failed[..., None, None] != 0
    if not repair:
        return root.masked_fill(failed, torch.nan)
    rounding = 16 * matrices.shape[-1] * torch.finfo(matrices.dtype).eps
    lift = rounding * matrices.diagonal(0, -2, -1).diag_embed()
    return cholesky(matrices + failed * lift, repair=False)


def eye(like: Tensor, size: int | None = None) -> Tensor:
    """Return an identity on the device of `like`, and by default as wide as that."""
    return torch.eye(like.shape[-1] if size is None else size, dtype=like.dtype, device=like.device)


def invert_lower(root: Tensor) -> Tensor:
    identity = eye(root)
    return torch.linalg.solve_triangular(root, identity, upper=False)


def running_total(values: Tensor, axis: int) -> Tensor:
    """Return a cumulative sum that is the same at each run, which CUDA's own of floats is not."""
    return in_fixed_point(values, axis) if values.is_cuda else values.cumsum(axis)


def in_fixed_point(values: Tensor, axis: int) -> Tensor:
    """Sums of whole numbers do not depend on their order."""
    unit = (values.abs().sum(axis, keepdim=True) / 2**60).clamp_min(torch.finfo(values.dtype).tiny)
    return (values / unit).long().cumsum(axis) * unit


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
            getattr(x, kind) for x in (backends.cudnn, backends.mkldnn) for kind in ("conv", "rnn")
        ]
        layers += [backends.cuda.matmul, backends.mkldnn.matmul]
        for layer in layers:
            stack.callback(setattr, layer, "fp32_precision", layer.fp32_precision)
        # The older switches go too, since torch refuses to read them where the two kinds disagree.
        with suppress(RuntimeError):
            stack.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
            backends.cudnn.allow_tf32 = False
        with suppress(RuntimeError):
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
        for layer in layers:
            if layer.fp32_precision not in ("ieee", "none"):
                layer.fp32_precision = "ieee"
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


def with_covariates(cloud: Tensor, covariates: Tensor) -> Tensor:
    """Return regression inputs (B N, d + c) for a cloud (B, N, d) and covariates (B, c)."""
    if covariates.shape[1]:
        cloud = torch.cat([cloud, covariates.unsqueeze(1).expand(-1, cloud.shape[1], -1)], -1)
    return cloud.flatten(0, 1)


def apply_linear(coefficients: Tensor, inputs: Tensor) -> Tensor:
    return torch.addmm(coefficients[:, -1], inputs, coefficients[:, :-1].T)


# A step's work holds each of its numbers in several tensors.
WORKING_COPIES = 16
# Less than this is not worth asking the system about.
SMALL_BYTES = 2**27


def spare_bytes(device: torch.device | None) -> int:
    """Return what the process may still allocate, under its own limits and its container's."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    psutil = import_module("psutil")
    process, spare = (
        psutil.Process(),
        [psutil.virtual_memory().available + psutil.swap_memory().free],
    )
    used = process.memory_info()
    if psutil.LINUX:
        limits = ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data))
        spare += [most - now for kind, now in limits if (most := process.rlimit(kind)[0]) >= 0]
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                spare.append(int(Path("/sys/fs/cgroup", name).read_text()) - used.rss)
    return max(min(spare), 0)


def check_size(
    name: str, count: int, numbers_each: int = WORKING_COPIES, device: torch.device | None = None
) -> int:
    """Refuse a count that the memory does not hold, before torch does so in its own words."""
    if (needed := 8 * count * numbers_each) > SMALL_BYTES and needed > (
        spare := spare_bytes(device)
    ):
        raise InputError(
            f"{name}={count:,} needs about {needed / 1e9:,.1f} GB, above the limit of "
            f"{spare / 1e9:.1f} GB that is free. Use a smaller number."
        )
    return count
