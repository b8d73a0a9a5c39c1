"""What our dependencies get wrong without a sign."""

import importlib
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import torch

from torchnpsem import FitWarning
from torchnpsem.kernels import compiling, cpu_maps, lanes, program
from torchnpsem.runtime import cholesky, in_fixed_point, plain_settings
from torchnpsem.sampling import borrowed_global_generator


def test_a_factor_is_right_or_nan():
    good, singular, indefinite = matrices = torch.tensor([[[2, x], [x, 2.0]] for x in (1, 2, 3)])
    roots = cholesky(matrices)
    assert torch.equal(roots[0], torch.linalg.cholesky(good))
    assert torch.allclose(roots[1] @ roots[1].T, singular, atol=1e-4)
    assert roots[2].isnan().all()
    assert cholesky(indefinite, repair=False).isnan().all()


def test_a_sum_in_fixed_point_is_right_whatever_the_order():
    values = torch.randn(1000, 3, generator=torch.Generator().manual_seed(0)).exp() - 1
    totals = in_fixed_point(values, 0)
    np.testing.assert_allclose(totals, values.double().numpy().cumsum(0), rtol=1e-6, atol=1e-6)
    assert in_fixed_point(torch.zeros(3), 0).tolist() == [0, 0, 0]
    assert in_fixed_point(torch.tensor([1, torch.nan]), 0).isnan().all()


def test_layers_run_without_tf32_and_a_wish_for_determinism_is_kept():
    convolutions = torch.backends.cudnn.conv
    torch.use_deterministic_algorithms(True)
    try:
        with plain_settings():
            assert convolutions.fp32_precision != "tf32"
            assert torch.are_deterministic_algorithms_enabled()
    finally:
        torch.use_deterministic_algorithms(False)
    assert convolutions.fp32_precision == "tf32"
    assert torch.backends.cudnn.allow_tf32


def test_the_model_s_own_gpu_is_seeded_and_put_back(monkeypatch):
    device, states, host = torch.device("cuda", 1), {0: "other", 1: "before"}, torch.Generator
    monkeypatch.setattr(torch, "Generator", lambda _: host())
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: states[device.index])
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda x, at: states.update({at.index: x}))
    with borrowed_global_generator(SimpleNamespace(device=device, initial_seed=lambda: 7)):
        assert torch.equal(states[1], host().manual_seed(7).get_state())
    assert states == {0: "other", 1: "before"}


@pytest.fixture
def scaled(monkeypatch):
    """Import afresh a kernel that takes a constant from another file."""
    Path("own_kernel.py").write_text(
        "from own_constants import FACTOR\nfrom torchnpsem.kernels.compiling import kernel\n"
        "@kernel()\ndef scaled(x):\n    return FACTOR * x\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def imported(factor):
        compiling._complain.cache_clear()
        monkeypatch.setitem(sys.modules, "own_constants", SimpleNamespace(FACTOR=factor))
        sys.modules.pop("own_kernel", None)
        return importlib.import_module("own_kernel").scaled

    return imported


def test_a_cached_kernel_follows_a_constant_of_another_file(scaled):
    assert [scaled(factor)(1.0) for factor in (2, 3)] == [2, 3]
    again = scaled(2)
    assert again(1.0) == 2
    assert again.stats.cache_hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_costs_one_warning_and_one_compilation(suffix, scaled):
    scaled(2)(1.0)
    next(Path().rglob(f"*.{suffix}")).write_bytes(b"")
    with pytest.warns(FitWarning, match="cannot be read"):
        assert scaled(2)(1.0) == 2
    again = scaled(2)
    assert again(1.0) == 2
    assert again.stats.cache_hits


def test_a_kernel_runs_where_no_cache_can_be_written(scaled, monkeypatch):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    with pytest.warns(FitWarning, match="NUMBA_CACHE_DIR"):
        assert scaled(2)(1.0) == 2


def test_a_kernel_s_key_holds_the_files_behind_its_intrinsics():
    sources = set(compiling._frozen_into(cpu_maps.apply_map.py_func))
    for module in (lanes, program):
        assert Path(module.__file__).read_text(encoding="utf-8") in sources
