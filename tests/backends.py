"""The two kernels. Without a GPU, Triton's runs in its interpreter, on the CPU's tensors."""

import pytest
import torch

from torchnpsem.kernels import cpu

CPU, INTERPRETED = "numba", not torch.cuda.is_available()
every_backend = pytest.mark.parametrize("backend", [CPU, "triton"])


def backend_of(name):
    """Return its module, and the device of its tensors."""
    if name == CPU:
        return cpu, "cpu"
    pytest.importorskip("triton")
    from torchnpsem.kernels import cuda

    return cuda, "cpu" if INTERPRETED else "cuda"
