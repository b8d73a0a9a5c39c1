"""A few states behind many columns."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.distributions import MultivariateNormal, Normal, StudentT
from torch.utils.data import DataLoader

from tests.support import fitted, grid_smoother, prior_of, rmse, run_command, same_state
from torchnpsem import (
    CPFBS,
    LLR,
    NPSEM,
    FitWarning,
    FunctionDynamics,
    InputError,
    LinearDynamics,
    NeuralDynamics,
    ODEDynamics,
    impute,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchnpsem.FitWarning")
TURN = 0.97 * np.array([[0.96, -0.28], [0.28, 0.96]])
LINEAR = {"state_dim": 2, "decoder": "linear"}


def signals(steps=200, width=10, seed=0):
    rng = np.random.default_rng(seed)
    x = 0.25 * rng.standard_normal((steps, 2))
    for t in range(1, steps):
        x[t] += TURN @ x[t - 1]
    return x, x @ rng.normal(0, 0.7, (2, width)) + rng.normal(0, 0.3, width), rng


def noisy(steps=200, width=10):
    x, signal, rng = signals(steps, width)
    y = signal + 0.5 * rng.standard_normal(signal.shape)
    return x, signal, np.where(rng.random(y.shape) < 0.1, np.nan, y)


def explained(mean, x):
    design = np.c_[np.asarray(mean), np.ones(len(x))]
    return 1 - np.mean((x - design @ np.linalg.lstsq(design, x)[0]).var(0) / x.var(0))


X, SIGNAL, Y = noisy()


@pytest.fixture(scope="module")
def model():
    return fitted(Y, dynamics=LinearDynamics(), iterations=30, **LINEAR)


def test_a_linear_decoder_reaches_the_likelihood_of_statsmodels(model):
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    options = {"factor_multiplicities": 2, "idiosyncratic_ar1": False, "standardize": False}
    theirs = DynamicFactorMQ(Y - np.nanmean(Y, 0), **options).fit(disp=False, maxiter=100)
    # Ours learns the columns' means too, which gains about half a unit each.
    assert theirs.llf - 2 < model.log_likelihood(Y) < theirs.llf + 8
    assert np.allclose(model.R.diag(), theirs.params[-10:], rtol=0.15)


def test_the_decoder_gives_the_measurements_and_the_state_keeps_its_scale(model):
    found = model.smooth(Y, seed=0, sweeps=30)
    assert found.mean.shape == (200, 2) and found.observation_samples.shape[1:] == (200, 10)
    assert torch.allclose(model.decoder(found.mean), found.observation_mean, atol=0.02)
    assert rmse(found.observation_mean, SIGNAL) < 0.2
    assert np.allclose(np.cov(found.samples[0].T), np.eye(2), atol=0.15)
    lower, upper = (end.numpy() for end in found.interval(0.9, observed=True))
    assert 0.86 < ((lower < Y) & (upper > Y))[~np.isnan(Y)].mean() < 0.96
    assert rmse(impute(Y, model=model, seed=0)[np.isnan(Y)], SIGNAL[np.isnan(Y)]) < 0.25


def test_every_call_works_and_they_agree(model):
    filtered = model.filter(np.r_[Y, np.full((2, 10), np.nan)])
    ahead = model.forecast(Y, 2, seed=0)
    for name in ("mean", "observation_mean", "observation_std"):
        assert torch.allclose(getattr(ahead, name), getattr(filtered, name)[200:], atol=0.06)
    cloud = model.filter(Y[:30], particles=500, seed=0)
    assert torch.allclose(cloud.mean, filtered.mean[:30], atol=0.1)
    stream = model.stream()
    assert torch.allclose([*map(stream.update, Y[:5])][-1].mean, filtered.mean[4], atol=1e-4)
    assert float(model.residuals(Y)[~np.isnan(Y)].std()) == pytest.approx(1, abs=0.08)
    states, values = model.simulate(500, seed=0)
    assert torch.allclose((values - model.decoder(states)).var(0), model.R.diag(), rtol=0.3)
    assert "2 state(s) behind 10 columns" in str(model.summary())


def rate_of(family, signal):
    return 1 / (1 + np.exp(-2 * signal)) if family == "bernoulli" else np.exp(signal)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "bernoulli", "bounded"])
def test_it_learns_under_each_family(family):
    x, signal, rng = signals(200, 16)
    rate, options = rate_of(family, signal), {"observation": family}
    y = rng.poisson(rate * (rng.gamma(2, 0.5, rate.shape) if "neg" in family else 1))
    if family == "bernoulli":
        y = rng.random(rate.shape) < rate
    if family == "bounded":
        y, options = (signal + 0.5 * rng.standard_normal(rate.shape)).clip(0), {"bounds": (0, None)}
    y = y.astype(float)
    model = fitted(y, dynamics=LinearDynamics(), iterations=6, **LINEAR, **options)
    found = model.smooth(y, seed=0, sweeps=10)
    assert explained(found.mean, x) > 0.85
    assert found.interval(observed=True)[0].min() >= 0
    if family == "bounded":
        assert float(model.R.diag().mean()) == pytest.approx(0.25, rel=0.2)
    else:
        assert rmse(found.observation_mean.sqrt(), rate**0.5) < 0.7 * rmse(y**0.5, rate**0.5)
    if family == "negative_binomial":
        dispersions = [
            own.dispersion for own in model.estimates(model.forms()).observation.measures
        ]
        assert np.median(dispersions) == pytest.approx(0.5, rel=0.35)


class Swinging(nn.Module):
    """Stochastic volatility: the state sets the spread, and never the mean."""

    def __init__(self, size=1.0):
        super().__init__()
        self.log_size = nn.Parameter(torch.tensor(size).log())

    def forward(self, x):
        return Normal(0 * x, (x / 2 + self.log_size).exp())


def rates():
    module = nn.Linear(1, 1)
    nn.init.ones_(module.weight), nn.init.zeros_(module.bias)
    return module


@pytest.mark.parametrize(
    ("kind", "proposal"), [("counts", "adapted"), ("swings", "adapted"), ("counts", "bootstrap")]
)
def test_particles_agree_with_an_exact_smoother_on_a_grid(kind, proposal):
    rng, x, grid = np.random.default_rng(0), np.zeros(40), np.linspace(-7, 7, 701)
    for t in range(1, 40):
        x[t] = 0.9 * x[t - 1] + 0.5 * rng.standard_normal()
    counts = kind == "counts"
    y = rng.poisson(np.exp(x)).astype(float) if counts else rng.normal(0, np.exp(x / 2))
    y, dynamics = np.where(np.arange(40) // 3 == 5, np.nan, y), FunctionDynamics(lambda x: 0.9 * x)
    options = {"decoder": rates(), "observation": "poisson"} if counts else {"decoder": Swinging()}
    options["decoder"].requires_grad_(False)
    smoother = CPFBS(32, 8, proposal)
    model = fitted(y, None, 0, dynamics=dynamics, smoother=smoother, Q=0.25, state_dim=1, **options)
    law = stats.poisson(np.exp(grid)).pmf if counts else stats.norm(0, np.exp(grid / 2)).pdf
    mean, std, total = grid_smoother(
        None, lambda x: 0.9 * x, 0.25, None, prior_of(model), grid, law(y[:, None])
    )
    found = model.smooth(y, seed=0, sweeps=80)
    assert rmse(found.mean[:, 0] / torch.tensor(std), mean / std) < 0.15
    assert float((found.std[:, 0] / torch.tensor(std)).mean()) == pytest.approx(1, abs=0.06)
    assert model.log_likelihood(y, seed=0, particles=3000) == pytest.approx(total, abs=0.4)


def test_log_prob_has_the_decoder_s_gradient_without_a_fit():
    y, slopes = np.random.default_rng(0).normal(0, 3, 40), []
    for size in (0.8, 1.0, 1.25):
        module = Swinging(size)
        model = NPSEM(FunctionDynamics(lambda x: 0.5 * x), Q=0.25, state_dim=1, decoder=module)
        slopes.append(model.log_likelihood(y, seed=0, particles=4000))
        assert float(module.log_size.detach().exp()) == pytest.approx(size)
    module.log_size.data.zero_()
    model.log_prob(y, seed=0).backward()
    wanted = (slopes[2] - slopes[0]) / np.log(1.25 / 0.8)
    assert float(module.log_size.grad) == pytest.approx(wanted, rel=0.15)


class Heavy(nn.Module):
    def __init__(self):
        super().__init__()
        self.mean, self.log_scale = nn.Linear(2, 10), nn.Parameter(torch.zeros(10))

    def forward(self, x):
        return StudentT(3.0, self.mean(x), self.log_scale.exp())


def test_a_distribution_is_learned_saved_and_watched():
    torch.manual_seed(0)
    y, module = SIGNAL + 0.3 * np.random.default_rng(0).standard_t(3, SIGNAL.shape), Heavy()
    model = NPSEM(LinearDynamics(), state_dim=2, decoder=module)
    history = model.fit(
        y, iterations=6, truth=X, validation=y[:20], log_dir="logs", seed=0, progress=False
    )
    assert float(module.log_scale.detach().exp().mean()) == pytest.approx(0.3, rel=0.15)
    assert history[-1].rmse_state < 0.25 and module.log_scale.grad is None
    found = model.smooth(y, seed=0, sweeps=10)
    lower, upper = (end.numpy() for end in found.interval(0.9, observed=True))
    assert rmse(found.observation_mean, SIGNAL) < 0.5 * rmse(y, SIGNAL)
    assert 0.87 < ((lower < y) & (y < upper)).mean() < 0.96
    tags = EventAccumulator("logs").Reload().Tags()
    assert "decoder/loss" in tags["scalars"] and "weights/decoder.log_scale" in tags["histograms"]
    model.save("model.pt")
    with pytest.raises(InputError, match=r"decoder \(a module\) is your own"):
        NPSEM.load("model.pt")
    assert same_state(NPSEM.load("model.pt", decoder=Heavy()), model)


def test_a_network_learns_a_bent_map_in_any_units():
    torch.manual_seed(0)
    truth = 1000 + 300 * np.tanh(1.5 * SIGNAL)
    y = truth + 40 * np.random.default_rng(0).standard_normal(truth.shape)
    net = nn.Sequential(nn.Linear(2, 12), nn.Tanh(), nn.Linear(12, 10))
    errors = [
        rmse(model.smooth(y, seed=0, sweeps=5).observation_mean, truth)
        for model in (
            fitted(y, dynamics=LinearDynamics(), state_dim=2, decoder=decoder)
            for decoder in (net, "linear")
        )
    ]
    assert errors[0] < 0.6 * errors[1]


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2))

    def forward(self, t, x):
        return self.net(x)


KINDS = {
    "default": lambda: None,
    "llr": LLR,
    "network": lambda: NeuralDynamics(steps=5),
    "ode": lambda: ODEDynamics(Field(), dt=1.0),
    "known": lambda: FunctionDynamics(lambda x: x @ x.new_tensor(TURN).T),
}


@pytest.mark.effort(0.3)
@pytest.mark.parametrize("kind", [*KINDS])
@pytest.mark.long
def test_it_runs_under_cpfbs_with_any_dynamics(kind):
    torch.manual_seed(0)
    model = fitted(Y, dynamics=KINDS[kind](), iterations=4, **LINEAR)
    assert isinstance(model.smoother, CPFBS)
    assert rmse(model.smooth(Y, seed=0, sweeps=6).observation_mean, SIGNAL) < 0.22
    states = torch.tensor(X[:20]).float()
    turned = np.linalg.eigvals(np.linalg.lstsq(states, model(states).detach())[0])
    assert abs(np.angle(turned)).max() == pytest.approx(0.284, abs=0.06)


@pytest.mark.long
def test_a_loader_and_a_checkpoint(model):
    x, _, y = noisy(2400)
    other = NPSEM(LinearDynamics(), **LINEAR)
    loader = DataLoader(torch.tensor(y).view(48, 50, 10), batch_size=16)
    other.fit(loader, epochs=1, seed=0, progress=False, checkpoint="batches.pt")
    assert explained(other.smooth(y[:200], seed=0, sweeps=5).mean, x[:200]) > 0.9
    assert float(other.R.diag().mean()) == pytest.approx(0.25, rel=0.1)
    for count in (1, 3):
        resumed = NPSEM(LinearDynamics(), **LINEAR)
        resumed.fit(Y, iterations=count, checkpoint="fit.pt", seed=0, progress=False)
    assert same_state(resumed, fitted(Y, dynamics=LinearDynamics(), **LINEAR))
    warm = copy.deepcopy(model)
    warm.fit(Y, iterations=4, warm_start=True, seed=0, progress=False)
    assert warm.log_likelihood(Y) > model.log_likelihood(Y) - 10


@pytest.mark.effort(0.3)
@pytest.mark.long
def test_the_command_takes_states():
    pd.DataFrame(Y, pd.date_range("2024", periods=200, name="time")).add_prefix("c").to_csv("y.csv")
    flags = ["--states", 2, "--iterations", 2, "--dynamics", "linear"]
    flags += ["--columns", ",".join(f"c{j}" for j in range(10))]
    assert run_command("fit", "y.csv", *flags, "--out", "out") == 0
    assert {"c9", "c9_lower", "x1_mean"} <= set(pd.read_csv("out/smoothed.csv"))
    assert run_command("impute", "y.csv", *flags, "--out", "filled.csv") == 0
    filled = pd.read_csv("filled.csv").iloc[:, 1:].to_numpy()
    assert rmse(filled[np.isnan(Y)], SIGNAL[np.isnan(Y)]) < 0.25


class Joint(nn.Linear):
    def forward(self, x):
        return MultivariateNormal(super().forward(x), torch.eye(10))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decoder": nn.Linear(2, 9)}, r"decoder must map.*\(n, 10\).*returned \(2, 9\)"),
        ({"decoder": nn.Linear(3, 10)}, r"decoder must map states of shape \(n, 2\)"),
        ({"decoder": "mlp"}, 'decoder must be "linear"'),
        ({"state_dim": None}, "needs the number of hidden states"),
        ({"H": np.ones((10, 2))}, "cannot be combined with H"),
        ({"order": 3}, "cannot be combined with order"),
        ({"rank": 2}, "cannot take decoder"),
        ({"R": "full"}, "one variance"),
        ({"decoder": Heavy(), "R": 0.1}, "whole likelihood"),
        ({"decoder": Joint(2, 10)}, "joint law"),
    ],
)
def test_what_does_not_suit_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        fitted(Y, **LINEAR | options)


def test_an_H_that_could_learn_points_to_the_decoder():
    with pytest.warns(FitWarning, match="pass it as decoder="):
        fitted(Y[:40], dynamics=LinearDynamics(), H=nn.Linear(2, 10), state_dim=2, iterations=1)


@pytest.mark.long
def test_under_student_tails_spikes_move_neither_the_state_nor_R():
    rng = np.random.default_rng(0)
    signals = np.sin(np.arange(200)[:, None] / 5) * rng.uniform(1, 2, 5)
    y = rng.normal(signals, 0.3) + 8 * rng.choice([-1, 0, 1], signals.shape, p=[0.02, 0.96, 0.02])
    model = NPSEM(LinearDynamics(), state_dim=1, decoder="linear", observation_tails="student")
    model.fit(y, iterations=10, seed=0, progress=False)
    assert rmse(model.smooth(y, seed=0, sweeps=10).observation_mean, signals) < 0.15
    assert 0.05 < model.R.diagonal().mean() < 0.12
