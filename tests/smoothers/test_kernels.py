"""Each kernel against the PyTorch sweep on the same random numbers, and against exact smoothers."""

import os
import subprocess
import sys
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest
import torch
from torch import nn

from tests.support import (
    REPOSITORY,
    fitted,
    grid_smoother,
    linear_data,
    prior_of,
    rmse,
    run_command,
    sinus_data,
    statsmodels_smoother,
)
from torchnpsem import (
    CPFBS,
    NPSEM,
    AnchoredLLR,
    FitWarning,
    LinearDynamics,
    NeuralDynamics,
    ODEDynamics,
)
from torchnpsem.core import kernels, threads
from torchnpsem.core.runtime import make_generator
from torchnpsem.smoothers import blocks
from torchnpsem.smoothers.fused import cpu, dispatch
from torchnpsem.tracing.program import NotCompilable


def own_network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 2))


DYNAMICS = {
    "linear": LinearDynamics,
    "anchored": lambda: AnchoredLLR(degree=2),
    "neural": lambda: NeuralDynamics(steps=2, hidden=20, folds=3),
    "own network": lambda: NeuralDynamics(own_network(), steps=2, folds=3),
    "own field": lambda: ODEDynamics(lambda t, x, z: (z + t).sin() - x**3 / 9, 1.0, "midpoint", 1),
}
PLAIN = {"order": 1, "seasons": [], "fit_uncertainty": False}
# Triton's interpreter must be chosen before Triton is imported, so `.ci/run` does it.
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"


@pytest.fixture(params=["cpu", "cuda"])
def backend(request, monkeypatch):
    if request.param == "cuda" and not INTERPRETED:
        pytest.skip("needs Triton, and TRITON_INTERPRET=1")
    name = f"smoothers.fused.{request.param}"
    module, calls = kernels.kernel_module(name), []
    sweep = module.sweep
    monkeypatch.setattr(
        module, "sweep", lambda *given, **more: calls.append(1) or sweep(*given, **more)
    )
    yield lambda: monkeypatch.setitem(dispatch.BACKENDS, "cpu", name)
    assert calls
    assert not kernels._failed


@cache
def bound(kind, leave_out):
    steps = 36 if INTERPRETED else 70
    y, z = linear_data(steps, missing=0.2)[1], np.sin(np.arange(steps))
    y[12:18] = np.nan
    given, model = ([y[:25], y[25:]], [z[:25], z[25:]]), NPSEM(DYNAMICS[kind](), **PLAIN)
    uneven = [np.arange(len(part)) ** 0.9 for part in given[0]] if kind == "own field" else None
    model.fit(*given, iterations=1, times=uneven, seed=0, progress=False)
    if kind == "own network":  # As during a fit, each fold has weights of its own.
        model.dynamics.networks.hold_folds(True)
        for fold, twin in enumerate(model.dynamics.networks.copies.folds):
            twin[0].bias += fold
    if hasattr(model.dynamics, "strength"):
        model.dynamics.strength = 0.8
    parameters, series = model._on(model._open(*given, None, None, uneven, 0)[1])
    return parameters.bind(series, 4, leave_out), series


def sweep(smoother, space, series):
    with torch.no_grad():
        return smoother.sweep(space, series, series.values, make_generator(series.values.device, 1))


@pytest.mark.parametrize(
    ("smoother", "leave_out"), [(CPFBS(), True), (CPFBS(21, 3, "bootstrap", 9), False)]
)
@pytest.mark.parametrize("kind", DYNAMICS)
def test_a_kernel_draws_the_paths_of_the_reference(kind, smoother, leave_out, backend, monkeypatch):
    given = bound(kind, leave_out)
    backend()
    ours = sweep(smoother, *given)
    monkeypatch.setenv(kernels.SWITCH, "0")
    theirs = sweep(smoother, *given)
    assert ours.finite
    assert torch.allclose(ours.paths, theirs.paths, atol=1e-4)
    assert torch.allclose(ours.means, theirs.means, atol=1e-4)
    torch.testing.assert_close(ours.noise_scales, theirs.noise_scales)


def check_moments(model, ys, backend, mean, std):
    """The interpreter is slow, so it gets few sweeps, and a tolerance to match."""
    backend()
    sweeps, copies, slack = (6, 2, 8) if INTERPRETED else (200, 20, 1)
    found = model.smooth(ys * copies, seed=0, sweeps=sweeps)
    paths = torch.cat([posterior.samples for posterior in found], 1)
    scores = (paths.unflatten(1, (copies, -1)).flatten(0, 1).numpy() - mean) / std
    assert rmse(scores.mean(0), 0) < 0.03 * slack
    assert (scores**2).mean() == pytest.approx(1, abs=0.025 * slack)


@pytest.mark.parametrize("proposal", ["adapted", "bootstrap"][: 1 if INTERPRETED else 2])
def test_a_kernel_reproduces_the_kalman_smoother(proposal, backend):
    y, smoother = linear_data(300, missing=0.25)[1], CPFBS(64, 16, proposal)
    model = fitted(y, None, 0, dynamics=LinearDynamics(), smoother=smoother, **PLAIN)
    origin, *columns = model(np.r_[np.zeros((1, 2)), np.eye(2)]).numpy()
    ys, terms = [y[:14], y[14:24]], ((columns - origin).T, model.Q.numpy(), model.R.numpy())
    exact = [
        statsmodels_smoother(y, *terms, forcing=origin + np.zeros(y.shape), prior=prior_of(model))
        for y in ys
    ]
    mean = np.concatenate([part.smoothed_state.T for part in exact])
    variance = np.concatenate([np.einsum("iit->ti", part.smoothed_state_cov) for part in exact])
    check_moments(model, ys, backend, mean, variance**0.5)


@pytest.mark.parametrize("proposal", ["adapted", "bootstrap"])
@pytest.mark.parametrize("backend", ["cpu"], indirect=True)
def test_a_kernel_reproduces_the_grid_smoother(proposal, backend):
    y = sinus_data(600)[1]
    options = {"dynamics": AnchoredLLR(degree=2), "smoother": CPFBS(64, 16, proposal)}
    model = fitted(y, None, 10, Q=0.1, R=0.1, **options, **PLAIN)
    y = y[:24].copy()
    y[10:13] = np.nan
    mean, std, _ = grid_smoother(y, lambda x: model(x).numpy(), 0.1, 0.1, prior_of(model))
    check_moments(model, [y], backend, mean[:, None], std[:, None])


def test_threads_change_no_result(monkeypatch):
    given = bound("anchored", True)
    monkeypatch.setattr(blocks, "MOST_CPU_BLOCKS", 2)
    alone = sweep(CPFBS(), *given)
    monkeypatch.setattr(threads, "loop_threads", lambda: 3)
    assert torch.equal(sweep(CPFBS(), *given).paths, alone.paths)


@pytest.mark.parametrize("fault", ["no numba", "no compiler", "wrong result"])
def test_a_kernel_that_fails_is_reported_once_and_replaced(fault, monkeypatch):
    given = bound("anchored", True)
    expected = sweep(CPFBS(), *given).paths
    monkeypatch.setattr(kernels, "_failed", set())
    monkeypatch.setattr(dispatch, "_checked", set())
    monkeypatch.setattr(dispatch, "TRUSTED", ())
    if fault == "no numba":
        monkeypatch.setitem(sys.modules, cpu.__name__, None)
    else:
        wrong = fault == "wrong result"
        monkeypatch.setattr(
            cpu, "sweep", lambda *_, out, **__: out.zero_().sum() if wrong else 1 / 0
        )
    with pytest.warns(FitWarning, match="slower PyTorch path") as said:
        found = [sweep(CPFBS(), *given).paths for _ in range(2)]
    assert len(said) == 1
    assert all(torch.allclose(paths, expected, atol=1e-4) for paths in found)


def test_a_flag_forces_the_reference_for_one_command(monkeypatch):
    np.savetxt("v.csv", sinus_data(100)[1], header="v", comments="")
    monkeypatch.setattr(cpu, "sweep", lambda *_, **__: pytest.fail("the kernel ran"))
    flags = ("--iterations", 1, "--order", 1, "--seasons", "none", "--dynamics", "linear")
    assert run_command("fit", "v.csv", "--columns", "v", "--out", "v", "--no-kernels", *flags) == 0
    assert kernels.kernels_allowed()


@pytest.mark.slow
def test_a_second_process_compiles_nothing():
    sweep(CPFBS(), *bound("anchored", True))
    code = (
        "from tests.smoothers.test_kernels import *\n"
        "fitted(sinus_data(200)[1])\n"
        "assert cpu._sweep.stats.cache_hits and not cpu._sweep.stats.cache_misses"
    )
    subprocess.run([sys.executable, "-c", code], cwd=REPOSITORY, check=True)


def for_sm_80(kernel, given, fixed, options):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import mangle_type

    signature = dict(zip(kernel.arg_names, map(mangle_type, given), strict=False))
    source = triton.compiler.ASTSource(kernel, signature | dict.fromkeys(fixed, "constexpr"), fixed)
    built = triton.compile(source, target=GPUTarget("cuda", 80, 32), options=options)
    assert ".target sm_80" in built.asm["ptx"]
    assert "tf32" not in built.asm["ptx"]
    return built


needs_triton = pytest.mark.skipif(
    INTERPRETED or not find_spec("triton"), reason="needs Triton's compiler"
)


@needs_triton
@pytest.mark.parametrize(
    ("kind", "adapted"), [("anchored", True), ("neural", False), ("own field", True)]
)
def test_the_sweep_compiles_for_sm_80_within_its_shared_memory(kind, adapted):
    from torchnpsem.smoothers.fused import cuda, inputs, maps

    space, series = bound(kind, True)
    m, path = maps.map_of(space, series), series.values
    draws = inputs.draws_for(torch.zeros(5, 3).long(), 16, 4, path, torch.Generator())
    given = cuda.arguments(
        m, inputs.steps_of(space, series), path, draws, path.expand(2, 4, -1, -1)
    )
    fixed = cuda.constants(m, 16, 4, adapted)
    built = for_sm_80(cuda.kernel, [*given, 0], fixed, cuda.OPTIONS)
    assert built.metadata.shared <= cuda.shared_bytes(fixed)
    if kind == "neural":
        with pytest.raises(NotCompilable, match="shared memory"):
            cuda.check_serves(m._replace(first=torch.zeros(4, 128, 5)), 16, 4)


@needs_triton
def test_the_check_of_a_map_compiles_for_sm_80():
    from torchnpsem.smoothers.fused.cuda_machine import probe

    numbers = torch.zeros(1)
    given = [numbers, numbers.long(), numbers.int(), *[numbers] * 3, *[5] * 5]
    assert for_sm_80(probe, given, {"N": 16, "D": 4}, {}).metadata.shared <= 4096


def test_an_untrusted_kernel_is_checked_again_at_other_sizes(monkeypatch):
    checks, given = [], bound("anchored", True)
    monkeypatch.setattr(dispatch, "_checked", set())
    monkeypatch.setattr(dispatch, "TRUSTED", ())
    monkeypatch.setattr(dispatch, "_check", lambda *pair: checks.append(pair))
    for particles in (16, 16, 32):
        sweep(CPFBS(particles), *given)
    assert len(checks) == 2
