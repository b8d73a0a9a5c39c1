"""Each kernel against the PyTorch sweep on the same random numbers, and against exact smoothers."""

import os
import subprocess
import sys
from functools import partial
from importlib.util import find_spec

import numpy as np
import pytest
import torch

from stages.kernels import (
    CASES,
    ODD,
    USUAL,
    compared,
    first_use_check,
    in_mid_fit,
    runs_compared,
    sweeper,
)
from tests.backends import INTERPRETED, backend_of
from tests.support import (
    REPOSITORY,
    Q,
    R,
    fitted,
    grid_smoother,
    hasty,
    linear_data,
    prior_of,
    rmse,
    run_command,
    sinus_data,
    statsmodels_smoother,
    true_linear_dynamics,
)
from torchnpsem import (
    CPFBS,
    NPSEM,
    AnchoredLLR,
    FunctionDynamics,
    KernelWarning,
    LinearDynamics,
    kernels,
)
from torchnpsem.kernels import cpu
from torchnpsem.runtime import torch_threads
from torchnpsem.sampling import make_generator
from torchnpsem.smoothers import device_runs, filter_runs, fused
from torchnpsem.smoothers.cpfbs import reference_sweep
from torchnpsem.smoothers.fused import check_agreement

pytestmark = pytest.mark.filterwarnings("error::torchnpsem.KernelWarning")
PLAIN = {"order": 1, "seasons": [], "fit_uncertainty": False}


@pytest.fixture
def kernel_device(device):
    if device.type == "mps":
        pytest.skip("Apple's GPUs have no kernel")
    return device


@pytest.mark.parametrize(("kind", "size", "sizes"), CASES, ids=str)
def test_a_kernel_draws_the_paths_of_the_reference(kind, size, sizes, kernel_device):
    found = in_mid_fit(partial(compared, sizes), kind, size, 70, kernel_device)
    assert found["median miss"] < 1e-5
    assert found["steps that differ, %"] < (0.5 if sizes.particles < 32 else 4)


@pytest.mark.skipif(not INTERPRETED, reason="the kernel runs on the GPU itself")
@pytest.mark.parametrize(
    ("kind", "size", "sizes"),
    [
        ("linear", 15, ODD),
        ("anchored", 3, USUAL),
        ("network", 3, ODD._replace(trajectories=2)),
        ("own network", 3, USUAL),
        ("own field, mixed", 2, USUAL),
        ("linear, mixed", 2, ODD._replace(trajectories=2)),
    ],
    ids=str,
)
def test_so_does_triton_s_in_its_interpreter(kind, size, sizes):
    def both(model, series, path):
        kernel = fused.kernel_for(model, series, 16)._replace(backend=backend_of("triton")[0])
        # A few steps, for it is slow: a gap, and the start of the second sequence.
        head = series.stretch(slice(10)).without(torch.arange(10).unsqueeze(1) // 2 == 2)
        head.starts[7] = True
        given = sizes._replace(length=5), model, head, path[:10]
        ways = partial(fused.kernel_sweep, kernel), reference_sweep
        return [way(*given, make_generator(path.device, 1)) for way in ways]

    ours, theirs = in_mid_fit(both, kind, size, 70, "cpu")
    assert ours.finite
    for name in ("paths", "means", "noise_scales", "sample_size"):
        torch.testing.assert_close(getattr(ours, name), getattr(theirs, name), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("kind", "particles"), [("anchored", 300), ("own field, mixed", 100)])
def test_triton_s_filter_and_simulation_give_what_pytorch_does(kind, particles, monkeypatch):
    device = backend_of("triton")[1]
    monkeypatch.setattr(device_runs, "DEVICES", [device])
    sizes = {"particles": particles, "sequences": 4 if INTERPRETED else 40, "length": 4}
    assert in_mid_fit(partial(runs_compared, **sizes), kind, 2, 70, device)["median miss"] < 1e-3


def test_triton_s_filter_of_a_large_cloud_is_the_kalman_filter(monkeypatch):
    device, y = backend_of("triton")[1], linear_data(12, missing=0.25)[1]
    model = fitted(y, None, 0, dynamics=true_linear_dynamics(), Q=Q, R=R).to(device)
    monkeypatch.setattr(device_runs, "DEVICES", [device])
    monkeypatch.setattr(filter_runs.CompiledFilter, "of", lambda *given: None)
    monkeypatch.setattr(filter_runs, "replayed", None)  # PyTorch must not stand in.
    exact, found = (
        statsmodels_smoother(y, prior=prior_of(model)),
        model.filter(y, particles=700, seed=0),
    )
    assert rmse(found.mean.cpu(), exact.filtered_state.T) < 0.03
    assert (
        rmse(found.std.cpu().numpy() ** 2 / np.einsum("iit->ti", exact.filtered_state_cov), 1)
        < 0.08
    )
    assert found.particles.shape == (12, 700, 2)
    assert model.log_likelihood(y, particles=700, seed=0) == pytest.approx(exact.llf, abs=0.4)


def check_moments(model, ys, mean, std):
    found = model.smooth(ys * 20, seed=0, sweeps=200)
    paths = torch.cat([posterior.samples for posterior in found], 1).cpu()
    scores = (paths.unflatten(1, (20, -1)).flatten(0, 1).numpy() - mean) / std
    assert "runs compiled" in model.summary().kernel
    assert rmse(scores.mean(0), 0) < 0.03
    assert (scores**2).mean() == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("proposal", ["adapted", "bootstrap"])
def test_a_kernel_reproduces_the_kalman_smoother(proposal, kernel_device):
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
    check_moments(model.to(kernel_device), ys, mean, variance**0.5)


@pytest.mark.parametrize("proposal", ["adapted", "bootstrap"])
def test_a_kernel_reproduces_the_grid_smoother(proposal, kernel_device):
    y = sinus_data(600)[1]
    options = {"dynamics": AnchoredLLR(degree=2), "smoother": CPFBS(64, 16, proposal)}
    model = fitted(y, None, 10, Q=0.1, R=0.1, **options, **PLAIN)
    y = y[:24].copy()
    y[10:13] = np.nan
    mean, std, _ = grid_smoother(y, lambda x: model(x).numpy(), 0.1, 0.1, prior_of(model))
    check_moments(model.to(kernel_device), [y], mean[:, None], std[:, None])


def test_the_first_use_check_passes_a_right_kernel_and_no_planted_fault(kernel_device):
    found = in_mid_fit(partial(first_use_check, range(20)), "anchored", 3, 100, kernel_device)
    assert found["steps that differ, %"] < 1


@pytest.mark.parametrize(("noise", "spike"), [(1e-8, 0.0), (0.1, 1e7)])
def test_nor_does_rounding_fail_it_under_sharp_weights(noise, spike, kernel_device):
    class Checking(CPFBS):
        def sweep(self, *given):
            sweep = sweeper(given[:3], USUAL.particles)
            shares.append(check_agreement(sweep, reference_sweep, USUAL, *given[:3]))
            return super().sweep(*given)

    y, shares = sinus_data(300)[1], []
    model = NPSEM(FunctionDynamics(lambda x: (3 * x).sin()), Checking(), Q=noise, R=noise)
    model.to(kernel_device).fit(y, iterations=0, progress=False)
    model.smooth(y + spike * (np.arange(300)[:, None] == 50), seed=0, sweeps=1)
    assert max(shares) < 0.01


def test_threads_change_no_result():
    y = sinus_data(20_000)[1]
    model = NPSEM(FunctionDynamics(lambda x: (3 * x).sin()), CPFBS(), Q=0.1, R=0.1)
    alone = model.smooth(y, seed=0, sweeps=1).samples
    with torch_threads(3):
        assert torch.equal(model.smooth(y, seed=0, sweeps=1).samples, alone)


@pytest.fixture
def first_use(monkeypatch):
    """As in a new process."""
    monkeypatch.setattr(kernels, "_failed", set())
    monkeypatch.setattr(fused, "_checked", set())


def sweeping(device="cpu", particles=16):
    y, smoother = sinus_data(60)[1], CPFBS(particles)
    model = fitted(y, None, 0, dynamics=LinearDynamics(), smoother=smoother, **PLAIN).to(device)
    return lambda: model.smooth(y, seed=0, sweeps=1).samples


@pytest.mark.parametrize("remedy", ["Install numba", "Try another release"])
def test_a_kernel_that_fails_is_reported_once_and_replaced(remedy, first_use, monkeypatch):
    sweep = sweeping()
    with monkeypatch.context() as patch:
        patch.setenv(kernels.SWITCH, "0")
        expected = sweep()
    if remedy == "Install numba":
        monkeypatch.setitem(sys.modules, cpu.__name__, None)
    else:
        monkeypatch.setattr(cpu, "sweep", lambda *_, **__: 1 / 0)
    with pytest.warns(KernelWarning, match=f"slower PyTorch path runs. {remedy}") as said:
        found = [sweep() for _ in range(2)]
    assert len(said) == 1
    assert all(torch.allclose(paths, expected, atol=1e-4) for paths in found)


@pytest.mark.skipif(INTERPRETED, reason="needs a GPU")
def test_a_gpu_s_wrong_kernel_is_found_out_at_each_size(first_use, monkeypatch):
    sweeping("cuda")()
    cuda = backend_of("triton")[0]
    monkeypatch.setattr(cuda, "sweep", lambda *_, out, **__: out.zero_().sum())
    with pytest.warns(KernelWarning, match="differs from PyTorch.*Try another release"):
        assert sweeping("cuda", 32)().std() > 0.3


@pytest.mark.skipif(INTERPRETED, reason="needs a GPU")
def test_a_cloud_too_large_for_a_gpu_s_kernel_is_told():
    with pytest.warns(KernelWarning, match=r"5000 particles.*Lower CPFBS\(particles="):
        assert sweeping("cuda", 5000)().std() > 0.3


@hasty
def test_a_flag_forces_the_reference_for_one_command(monkeypatch):
    np.savetxt("v.csv", sinus_data(100)[1], header="v", comments="")
    monkeypatch.setattr(cpu, "sweep", lambda *_, **__: pytest.fail("the kernel ran"))
    flags = ("--iterations", 1, "--order", 1, "--seasons", "none", "--dynamics", "linear")
    assert run_command("fit", "v.csv", "--columns", "v", "--out", "v", "--no-kernels", *flags) == 0
    assert kernels.kernels_allowed()


def in_a_new_process(code):
    environment = {name: x for name, x in os.environ.items() if name != "TRITON_INTERPRET"}
    environment["PYTHONPATH"] = os.pathsep.join([str(REPOSITORY / "experiments"), *sys.path])
    code = f"from tests.oracles.test_kernels import *\n{code}"
    subprocess.run([sys.executable, "-c", code], cwd=REPOSITORY, env=environment, check=True)


def compile_for_an_a100(particles, model, series, path):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import mangle_type

    from torchnpsem.kernels import cuda, cuda_runs

    cuda.limits_of = lambda device: cuda.Limits(256, 163 * 1024)
    m, times = fused.map_of(model, series), torch.zeros(5, 3).long()
    cuda.check_serves(m, particles)
    with pytest.raises(fused.TooLarge):
        cuda.check_serves(m, 257)
    draws = fused.draws_for(times, particles, 4, path, torch.Generator())
    steps, out = fused.kernel_steps(model, series), path.expand(2, 4, -1, -1)
    mixed, clouds = bool(len(steps.equations)), path.new_zeros(3, particles, 2)
    jobs = [
        (
            cuda.kernel,
            cuda.arguments(m, steps, path, draws, out),
            cuda.constants(m, particles, ADAPTED=True, MIXED=mixed),
        )
    ]
    if mixed:
        pool, paces = (path[:, 0], times[0], path), path[:1]
        runs, given, _ = cuda_runs.filter_arguments(
            m, steps, (times.T, times.T, *pool), clouds, clouds, True
        )
        filtering = runs, [*given, 0, 0]
        simulating = cuda_runs.simulation_arguments(m, times.T, model.Q, paces, clouds)
        jobs.append((cuda_runs.filter_kernel, filtering, cuda.constants(m, particles)))
        jobs.append((cuda_runs.simulation_kernel, simulating, cuda.constants(m, 64)))
    for kernel, (_, given), fixed in jobs:
        options = {name: fixed.pop(name) for name in ("num_warps", "num_stages")}
        types = dict(zip(kernel.arg_names, map(mangle_type, [*given, 0]), strict=False))
        types = {name: "i32" if kind == "constexpr" else kind for name, kind in types.items()}
        types |= dict.fromkeys(fixed, "constexpr")
        assert len(kernel.do_not_specialize) == len(given) + 1 == len(types) - len(fixed)
        source = triton.compiler.ASTSource(kernel, types, fixed)
        built = triton.compile(source, target=GPUTarget("cuda", 80, 32), options=options)
        assert ".target sm_80" in built.asm["ptx"]
        assert "tf32" not in built.asm["ptx"]
        assert built.metadata.shared <= cuda.shared_bytes(fixed["N"], max(fixed["D"], 16))


def in_triton_s_compiler():
    for kind, particles in ("anchored", 16), ("network", 256), ("own field, mixed", 16):
        in_mid_fit(partial(compile_for_an_a100, particles), kind, 2, 70, "cpu")


def test_a_second_process_compiles_no_numba_and_triton_keeps_to_float32_and_its_memory():
    """Triton's interpreter and its compiler cannot share a process."""
    sweeping()()
    in_a_new_process(
        "sweeping()()\nassert cpu._sweep.stats.cache_hits and not cpu._sweep.stats.cache_misses\n"
        + "in_triton_s_compiler()" * bool(find_spec("triton"))
    )
