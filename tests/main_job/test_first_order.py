"""The paper's job: its two systems, by default, as in the paper, and with a network."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from stages import main_job
from stages.bench import Bench
from tests.support import covered, fitted, grid_smoother, prior_of, rmse, same_state, sinus_data
from torchnpsem import CPFBS, LLR, NPSEM
from torchnpsem.systems import Lorenz63


def test_lorenz_63_is_smoothed_nearly_as_by_its_equations(device):
    system, model = Lorenz63(), NPSEM().to(device)
    history = model.fit(system.simulate(1000, seed=0).observations, seed=0, progress=False)
    states, y = system.simulate(1000, seed=1)
    posterior = model.smooth(y, seed=0)
    best = NPSEM(system.dynamics(), Q=system.Q, R=system.R).smooth(y, seed=0).mean
    assert history.settled
    assert rmse(posterior.mean.cpu(), states) < min(1.09 * rmse(best, states), 1.1)
    assert 0.92 < covered(posterior, states).mean() < 0.98
    assert model.Q.diag().mean().item() == pytest.approx(1, rel=0.35)
    assert model.R.diag().mean().item() == pytest.approx(4, rel=0.12)


def test_the_sinus_map_is_smoothed_nearly_as_on_a_grid_and_nothing_warns(device):
    with warnings.catch_warnings(action="error"):
        model = fitted(sinus_data(1000)[1], None, None, device=device)
    states, y = sinus_data(1000, seed=1)
    posterior = model.smooth(y, seed=0)
    best = grid_smoother(y, lambda x: np.sin(3 * x), 0.1, 0.1, prior_of(model))[0]
    assert rmse(posterior.mean.cpu(), states) < 1.04 * rmse(best, states[:, 0])
    assert 0.92 < covered(posterior, states).mean() < 0.98
    assert [model.Q.item(), model.R.item()] == pytest.approx([0.1, 0.1], rel=0.2)


@pytest.mark.parametrize(
    ("job", "most"), [(main_job.as_in_the_paper, 1.5), (main_job.from_a_loader, 1.15)]
)
def test_the_paper_s_estimator_and_a_network_learn_lorenz_63(job, most, device):
    _, posterior, states = job(Bench("cpu", Path()), device, Path("logs"))
    assert rmse(posterior.mean.cpu(), states) < most  # The values err by 2.
    assert covered(posterior, states).mean() > 0.85


def test_without_faiss_the_search_in_torch_gives_the_same_map(monkeypatch, sinus_model):
    monkeypatch.setitem(sys.modules, "faiss", None)
    y, grid = sinus_data(600)[1], torch.linspace(-1, 1, 30)
    assert rmse(fitted(y, None, 40)(grid), sinus_model(grid)) < 0.08
    assert rmse(fitted(y[:200], dynamics=LLR())(grid), (3 * grid).sin()) < 0.4


@pytest.mark.long
def test_a_series_too_long_for_one_chunk_is_fitted_and_smoothed_alike(sinus_model):
    (states, y), smoother = sinus_data(60_000), CPFBS()
    found = fitted(y, None, 12, order=1, seasons=[], smoother=smoother).smooth(y, seed=0, sweeps=12)
    head = sinus_model.smooth(y[:2000], seed=0).mean
    assert rmse(found.mean[:2000], head) < 0.08
    assert rmse(found.mean[-2000:], states[-2000:]) < 1.1 * rmse(head, states[:2000])


def test_a_lagged_covariate_is_learned():
    rng = np.random.default_rng(0)
    z = rng.normal(size=400)
    model = fitted(3 * np.roll(z, 1) + 0.1 * rng.normal(size=400), z)
    history = np.array([[[1.0], [0.0]], [[0.0], [1.0]]])
    assert_allclose(model(np.zeros((2, 1)), history), [[3], [0]], atol=0.15)


def test_a_perfect_catalog_learns_from_the_truth():
    (states, y), grid = sinus_data(400), torch.linspace(-1, 1, 30)
    errors = {}
    for catalog in ("truth", "observations"):
        model = NPSEM(catalog=catalog)
        model.fit(y, truth=states, iterations=2, seed=0, progress=False)
        errors[catalog] = rmse(model(grid), (3 * grid).sin())
    assert errors["truth"] < 0.1 < 0.2 < errors["observations"]


@pytest.mark.parametrize("with_truth", [False, True])
def test_validation_improves_as_the_fit_goes_and_does_not_change_it(with_truth, sinus_model):
    (states, y), model = sinus_data(500, seed=1), NPSEM()
    validation = (y, states) if with_truth else y
    history = model.fit(
        sinus_data(600)[1], iterations=40, validation=validation, seed=0, progress=False
    )
    scores = history.to_frame()["rmse_validation"].dropna()
    # The one-step error is nearly all noise, and moves less than it varies between iterations.
    assert scores[40] < scores[1] * (1 if with_truth else 1.02)
    assert scores[40] == pytest.approx(0.23 if with_truth else 0.7, rel=0.1)
    assert same_state(model, sinus_model)
