"""A device that computes on the CPU, but is as strict as a GPU, and counts what a GPU waits for."""

from contextlib import contextmanager
from functools import cache
from weakref import WeakValueDictionary

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torchnpsem import runtime

NAME = "simulated"
READS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_check_errors"}
# These may take a CPU tensor beside the device's own.
CROSSING = {"copy_", "_to_copy", "index", "index_put_", "index_put", "_index_put_impl_"}
NOT_ON_MPS = {
    "_linalg_eigh",
    "_linalg_svd",
    "linalg_lstsq",
    "linalg_eig",
    "linalg_pinv",
    "linalg_qr",
}
# An operation is handed a new wrapper of its generator, so those are known by their address.
_ON_DEVICE = WeakValueDictionary()


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=f"{NAME}:0", **layout
        )
        remote.held = held
        return remote

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return Device().__torch_dispatch__(function, types, args, kwargs)

    def __repr__(self):
        return f"Remote({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        return (
            torch.nn.Parameter(twin, twin.requires_grad)
            if isinstance(self, torch.nn.Parameter)
            else twin
        )

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)


def _tensors(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _held(values):
    return [
        x.held if isinstance(x, Remote) else _held(x) if isinstance(x, list | tuple) else x
        for x in values
    ]


class Device(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled, and the guard would cost a third of the time.

    def __init__(self, like_mps=False):
        super().__init__()
        self.like_mps, self.launches, self.reads = like_mps, 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__.split(".")[0]
        tensors = list(_tensors([*args, *kwargs.values()]))
        involved, target = any(isinstance(x, Remote) for x in tensors), kwargs.get("device")
        stays = involved if target is None else torch.device(target).type == NAME
        if (generator := kwargs.get("generator")) and (generator._cdata in _ON_DEVICE) != stays:
            raise RuntimeError(f"{name} mixes the device with the CPU, by its generator")
        if not involved and not stays:
            return function(*args, **kwargs)
        crossing = name in CROSSING and (name[:5] != "index" or isinstance(args[0], Remote))
        if involved and not crossing and any(x.ndim and not isinstance(x, Remote) for x in tensors):
            raise RuntimeError(f"{name} mixes the device with the CPU")
        if self.like_mps and name in NOT_ON_MPS:
            raise NotImplementedError(f"MPS lacks {name}")
        masked = name == "index" and any(getattr(i, "dtype", None) == torch.bool for i in args[1])
        self.reads += name in READS or masked or not stays
        self.launches += not function.is_view and "empty" not in name
        options = dict(zip(kwargs, _held(list(kwargs.values())), strict=True))
        result = function(*_held(args), **options | ({} if target is None else {"device": "cpu"}))
        if torch.Tag.inplace_view in function.tags:
            return return_and_correct_aliasing(function, args, kwargs, self._wrapped(result))
        if name.endswith("_") or "out" in kwargs:
            return None if result is None else kwargs.get("out", args[0])
        return self._wrapped(result) if stays else result

    def _wrapped(self, value):
        if isinstance(value, list | tuple):
            return type(value)(map(self._wrapped, value))
        if self.like_mps and getattr(value, "dtype", None) == torch.float64:
            raise TypeError("MPS has no float64")
        plain = isinstance(value, torch.Tensor) and not isinstance(value, Remote)
        return Remote(value) if plain else value


class Generator(torch.Generator):
    """It draws on the CPU, but belongs to the device that it was made for."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self._device = torch.device(device)
        if self._device.type == NAME:
            _ON_DEVICE[self._cdata] = self

    @property
    def device(self):
        return self._device


@cache
def _register():
    _setup_privateuseone_for_python_backend(NAME)
    module = torch.get_device_module(NAME)  # Its global generator is the CPU's.
    module.get_rng_state = lambda device: torch.get_rng_state()
    module.set_rng_state = lambda state, device: torch.set_rng_state(state)

    # Lists become tensors below the Python dispatcher.
    def empty_strided(size, stride, dtype=None, **_):
        return Remote(torch.empty_strided(size, stride, dtype=dtype))

    def copy_from(source, into, non_blocking=False):
        torch.Tensor.copy_(*_held([into, source]))
        return into

    library = torch.library.Library("aten", "IMPL")
    library.impl("empty_strided", empty_strided, "PrivateUse1")
    library.impl("_copy_from", copy_from, "PrivateUse1")
    return library


@contextmanager
def simulated(like_mps=False):
    _register()
    # Autograd has no thread for a device that was registered after its first use.
    in_place = torch.autograd.set_multithreading_enabled(False)
    with in_place, pytest.MonkeyPatch.context() as patch, Device(like_mps) as device:
        patch.setattr(torch, "Generator", Generator)
        # Inference mode hands a Python device operations that a real one never sees whole.
        patch.setattr(torch, "inference_mode", lambda mode=True: torch.no_grad())
        patch.setattr(runtime, "WITHOUT_FLOAT64", {NAME} if like_mps else set())
        yield device
