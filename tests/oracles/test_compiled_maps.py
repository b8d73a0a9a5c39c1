"""A user's map in the kernels: it is the user's own, or it is refused with the reason."""

import random

import numpy as np
import pytest
import torch
import torchdiffeq
from torch import nn
from torch.nn import functional

from tests.backends import CPU, INTERPRETED, backend_of, every_backend
from tests.support import fitted, rmse, sinus_data
from torchnpsem import CPFBS, LLR, NPSEM, Dynamics, FunctionDynamics, ODEDynamics, kernels, systems
from torchnpsem.dynamics.ode import RUNGE_KUTTA_METHODS
from torchnpsem.kernels.program import PROGRAM, Map, NotCompilable, Writer

ROWS = 2 * torch.randn(32, 3, generator=torch.Generator().manual_seed(0))


def compiled(dynamics, backend, rows=ROWS):
    (backend, device), size = backend_of(backend), rows.shape[1]
    writer, none = Writer(size, size, rows.device), rows[:1, :0]
    given = writer.inputs.like(torch.full((1, size), 0.5)), writer.inputs[:, size:].like(none)
    program = writer.finished(dynamics.kernel_program(*given, None, None))
    zeros, weights, first = torch.zeros(size, size + 1), program.weights[None, None], torch.zeros(1)
    parts = (part.to(device) for part in (none, zeros, zeros, first.long(), *[weights] * 3))
    m = Map(PROGRAM, 1.0, *parts, program._replace(code=program.code.to(device)))
    return backend.evaluate(m, rows[None].to(device), first.long().to(device))[0].cpu()


def check(function, backend, tolerance=2e-5):
    found = compiled(FunctionDynamics(function), backend)
    with torch.no_grad():
        expected = function.eval()(ROWS.clone()) if isinstance(function, nn.Module) else None
        expected = function(ROWS.clone()) if expected is None else expected
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance, equal_nan=True)


ACTIVATIONS = (
    *(nn.Tanh, nn.ReLU, nn.SiLU, nn.GELU, nn.Sigmoid, nn.Softplus, nn.LeakyReLU, nn.ELU, nn.SELU),
    *(nn.Mish, nn.Hardtanh, nn.Softsign, nn.PReLU, nn.Hardswish, nn.LogSigmoid, nn.CELU),
    *(lambda: nn.GELU("tanh"), lambda: nn.ReLU(inplace=True), lambda: nn.Softmax(-1)),
    lambda: nn.ELU(inplace=True),
)
BETWEEN = (nn.Identity, nn.LayerNorm, nn.BatchNorm1d, nn.RMSNorm, lambda _: nn.Dropout())


class Residual(nn.Sequential):
    def forward(self, x):
        return 0.9 * x + super().forward(x)


def random_module(seed):
    choices, layers, width = random.Random(seed), [], 3
    torch.manual_seed(seed)
    for depth in range(choices.randint(1, 3)):
        layer = nn.Linear(width, width := choices.randint(3, 21), bias=choices.random() < 0.7)
        layers += [nn.utils.parametrizations.weight_norm(layer) if seed % 3 == 0 else layer]
        layers += [choices.choice(BETWEEN)(width), ACTIVATIONS[(seed + depth) % len(ACTIVATIONS)]()]
    module = Residual(*layers, nn.Linear(width, 3))
    module(ROWS)  # Batch statistics move away from their start.
    return module


@every_backend
def test_a_random_module_compiles_to_itself(backend):
    for seed in range(4 if backend != CPU and INTERPRETED else 40):
        check(random_module(seed), backend, 1e-4)


UNARY = (
    "neg reciprocal sqrt rsqrt exp exp2 expm1 log log2 log10 log1p sin cos tan atan asin acos sinh "
    "cosh tanh sigmoid erf abs sign floor ceil trunc round square frac"
)
BINARY = "add sub mul div atan2 remainder fmod maximum minimum lt le gt ge eq ne hypot logaddexp"


@every_backend
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of NumPy, in Triton's interpreter
def test_each_elementwise_operation_is_torch_s(backend):
    for name in UNARY.split():
        check(getattr(torch, name), backend, 2e-4 if name == "tan" else 2e-5)
    for name in BINARY.split():
        check(lambda x, name=name: getattr(torch, name)(x, x.flip(1) + 0.3).float(), backend)


def test_the_polynomials_hold_over_float32_s_range():
    wide = torch.logspace(-30, 30, 480).view(-1, 3)
    exponents, angles = (torch.linspace(-x, x, 480).view(-1, 3) for x in (85, 1000))
    for function, rows, atol, rtol in (
        (torch.log, wide, 3e-7, 3e-7),
        (torch.exp, exponents, 0, 1e-5),
        (torch.sin, angles, 1e-6, 0),
        *((function, exponents / 10, 1e-6, 0) for function in (torch.tanh, torch.erf)),
    ):
        found = compiled(FunctionDynamics(function), CPU, rows).double()
        torch.testing.assert_close(found, function(rows.double()), atol=atol, rtol=rtol)


def filled_in(x):
    out = torch.ones(len(x), 3)
    out[:, 0] = x[:, 1]
    view = out[:, 1:]
    view *= x[:, :1].sin()
    out[:, [2]] += 1
    out[out < 0] = 0.25
    return out


def hamiltonian(x):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad((x @ MATRIX).tanh().square().sum(), x)[0]


MATRIX = torch.arange(9.0).view(3, 3).sin()
WAYS = {
    "in place": filled_in,
    "the input in place": lambda x: x.mul_(2).clamp_(max=1),
    "rolls": lambda x: (x.roll(-1, 1) - x.roll(2, 1)) * x[:, [2, 0, 0]],
    "left product": lambda x: (MATRIX @ x.T).T + (x @ MATRIX[0])[:, None],
    "einsum": lambda x: torch.einsum("ni,ij,nk->nj", x, MATRIX, x),
    "where": lambda x: torch.where((x > 0) & ~(x > 1), x**3, x.abs() ** 1.5 + 2**x),
    "reductions": lambda x: (
        x / x.norm(dim=1, keepdim=True) + x.max(1, True).values * x.std(1)[:, None]
    ),
    "casts": lambda x: (
        (x.double().long() + (x > 0)).float() + torch.div(x, 2, rounding_mode="floor")
    ),
    "convolution": lambda x: functional.conv1d(
        functional.pad(x[:, None], (1, 1), "circular"), MATRIX[None, :1], MATRIX[1, :1]
    )[:, 0],
    "padding": lambda x: functional.pad(x.cumsum(1)[:, :2], (1, 0)),
    "autograd": hamiltonian,
    "composite": lambda x: torch.linalg.cross(x, MATRIX[:1]) + torch.vmap(MATRIX.mv)(x),
    "a constant": torch.ones_like,
}


@pytest.mark.parametrize("name", WAYS)
def test_a_way_of_writing_compiles_to_itself(name):
    check(WAYS[name], CPU)


@every_backend
@pytest.mark.parametrize("method", RUNGE_KUTTA_METHODS)
def test_a_fixed_grid_is_torchdiffeq_s(method, backend):
    def field(t, x):
        return torch.stack([x[:, 1], torch.cos(9 * t) - x[:, 0].sin(), x[:, 0]], 1)

    expected = torchdiffeq.odeint(field, ROWS, torch.linspace(0, 0.6, 3), method=method)[-1]
    found = compiled(ODEDynamics(field, 0.6, method, 2), backend)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("field", [lambda t, x: t.expand_as(x), lambda t, x: x.flip(1)])
def test_a_field_may_return_its_own_arguments(field):
    dynamics = ODEDynamics(field, 0.6)
    torch.testing.assert_close(compiled(dynamics, CPU), dynamics(ROWS), atol=1e-5, rtol=0)


def swallowing(x):
    try:
        return x * (2 if x.max() > 1e9 else 0.5)
    except NotCompilable:
        return 0.5 * x


class OwnPredict(Dynamics):
    def predict(self, cloud, covariates, times):
        return 0.5 * cloud


REFUSED = {
    # These two branches are never taken here, so no trial on fresh inputs could find them.
    "reads a value": lambda: FunctionDynamics(lambda x: x if x.max() > 1e9 else 0.5 * x),
    "out of PyTorch": lambda: FunctionDynamics(lambda x: x / (1 + (x.numpy().max() < 1e9))),
    "as NumPy does": lambda: FunctionDynamics(lambda x: torch.tensor(np.sin(np.asarray(x)))),
    "as `if`": lambda: FunctionDynamics(swallowing),
    "indexes by values": lambda: FunctionDynamics(lambda x: MATRIX[0].double()[(x > 0).long()]),
    "position of a largest": lambda: FunctionDynamics(lambda x: 0.5 * x + x.max(1, True).indices),
    "calls lgamma": lambda: FunctionDynamics(lambda x: torch.lgamma(x.abs() + 1).tanh()),
    "gives other values": lambda: FunctionDynamics(lambda x: x * (0.5 if len(x) < 9 else 0.9)),
    "needs float64": lambda: FunctionDynamics(lambda x: 0.5 * ((x + 1e9) - 1e9)),
    "dopri5": lambda: ODEDynamics(lambda t, x: -x, 0.1, "dopri5"),
    "its own predict": OwnPredict,
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_cannot_be_compiled_runs_as_it_is_and_the_summary_says_why(reason, monkeypatch):
    y = sinus_data(30)[1]
    model = fitted(y, None, 0, dynamics=REFUSED[reason](), Q=0.1, R=0.1)
    said = model.summary().kernel
    assert "plain PyTorch" in said
    assert reason in said
    found = model.smooth(y, seed=0, sweeps=1).samples
    monkeypatch.setenv(kernels.SWITCH, "0")
    assert torch.equal(found, model.smooth(y, seed=0, sweeps=1).samples)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "compiled, in the numba kernel"),
        ({"dynamics": systems.Sinus().dynamics()}, "compiled, in the numba kernel"),
        ({"dynamics": LLR()}, "LLR has its own predict"),
        ({"H": torch.sinh}, "has an H"),
        ({"Q": "local"}, "Q varies"),
        ({"order": 2, "smoother": CPFBS()}, "memory"),
    ],
)
def test_the_summary_says_what_runs(options, words):
    model = fitted(sinus_data(80)[1], None, 0, **{"order": 1, "seasons": []} | options)
    assert words in str(model.summary())


@pytest.mark.parametrize("smoother", [None, CPFBS()])
def test_no_change_to_a_map_is_missed(smoother):
    """The change is far too small, and too far out, for a trial to find."""
    y, layer, limit = sinus_data(50)[1], nn.Linear(1, 1).double(), 50.0

    def model():
        return NPSEM(FunctionDynamics(lambda x: layer(x).clamp(max=limit)), smoother, Q=0.1, R=0.1)

    used = model()
    found = [used.smooth(y, seed=0, sweeps=2).mean]
    for change in ("closure", "weight"):
        limit = -0.2
        layer.weight.data += 1e-3 * (change == "weight")
        layer.bias.data.fill_(-0.2)
        found.append(used.smooth(y, seed=0, sweeps=2).mean)
        assert not torch.equal(found[-1], found[-2])
        assert torch.equal(found[-1], model().smooth(y, seed=0, sweeps=2).mean)


def test_a_callback_s_change_reaches_the_next_sweep():
    y, level = np.where(np.arange(60)[:, None] < 30, sinus_data(60)[1], np.nan), [0.0]
    model, seen = NPSEM(FunctionDynamics(lambda x: 0 * x + level[0]), Q=0.01, R=1.0), []

    def raise_level(report):
        seen.append(report.rmse_state)
        level[0] += 1

    model.fit(
        y, iterations=2, truth=np.zeros((60, 1)), callbacks=[raise_level], seed=0, progress=False
    )
    assert seen[0] < 0.2 < 0.4 < seen[1]


def test_an_overflow_of_float32_alone_is_left_to_pytorch():
    def soft(x):
        return 0.5 * torch.log(1 + torch.exp(20 * x)) / 20

    y = np.full((200, 1), -1.0) + 0.1 * sinus_data(200)[1]
    y[60] = 5.0  # between the steps that are probed
    found = NPSEM(FunctionDynamics(soft), Q=1.0, R=0.01).smooth(y, seed=0, sweeps=2)
    assert rmse(found.mean, y) < 0.1


def test_a_map_that_gives_nan_is_reported():
    with pytest.raises(ValueError, match="NaN or infinite"):
        NPSEM(FunctionDynamics(torch.log), Q=0.1, R=0.1).smooth(sinus_data(50)[1])
