import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torchnpsem import LLR, Catalog
from torchnpsem.environment import SWITCH


def refitted(paths, starts=(0,), covariates=None, **options):
    paths = torch.as_tensor(paths)
    flags = torch.zeros(paths.shape[1], dtype=torch.bool)
    flags[list(starts)] = True
    covariates = paths[0, :, :0] if covariates is None else torch.as_tensor(covariates)
    dynamics = LLR(**options)
    dynamics.refit(Catalog(paths, covariates, ~flags, flags, torch.Generator().manual_seed(0)))
    return dynamics


def one_query(query, inputs, successors, k, kernel, regressors):
    offsets = inputs - query
    near = np.argsort(np.linalg.norm(offsets, axis=1))[:k]
    offsets = offsets[near]
    distances = np.abs(offsets) if kernel == "box" else np.linalg.norm(offsets, axis=1)[:, None]
    weights = ((1 - (distances / (1.001 * distances.max(0))) ** 3) ** 3).prod(1)
    design = np.c_[np.ones(len(near)), offsets[:, :regressors]] * weights[:, None] ** 0.5
    return np.linalg.lstsq(design, successors[near] * weights[:, None] ** 0.5, rcond=None)[0][0]


@pytest.mark.parametrize("kernel", ["box", "ball"])
@pytest.mark.parametrize("regress", [True, False])
@pytest.mark.parametrize("left_out", [True, False])
@pytest.mark.parametrize("dtype", ["float64", "float32"], ids=["PyTorch", "compiled"])
def test_agrees_with_a_regression_for_each_query(kernel, regress, left_out, dtype):
    rng = np.random.default_rng(0)
    shapes = (3, 90, 2), (90, 1), (6, 4, 2)
    paths, z, queries = (rng.normal(size=shape).astype(dtype) for shape in shapes)
    dynamics = refitted(paths, (0,), z, neighbors=40, kernel=kernel, regress_on_covariates=regress)
    times = np.array([1, 2, 30, 50, 88, 89])
    ours = dynamics.predict(
        *map(torch.tensor, (queries, z[times])), torch.tensor(times) if left_out else None
    )
    for block, time in enumerate(times):
        kept = np.array([t for t in range(1, 90) if not left_out or abs(t - time) >= 5])
        inputs = np.vstack([np.c_[path[kept - 1], z[kept]] for path in paths])
        successors = np.vstack([path[kept] for path in paths])
        for query, result in zip(queries[block], ours[block], strict=True):
            expected = one_query(np.r_[query, z[time]], inputs, successors, 40, kernel, 2 + regress)
            assert_allclose(result, expected, atol=1e-3)


@pytest.mark.parametrize("k", [30, 45, 500])
def test_the_kernel_follows_the_reference_through_ties_and_a_short_catalog(k, monkeypatch):
    path = torch.randn(1, 60, 2, generator=torch.Generator().manual_seed(0))
    dynamics = refitted(path.repeat(2, 1, 1), (0, 25), neighbors=k)
    given = path[0, :, None], path[0, :, :0], torch.arange(60)
    ours = dynamics.predict(*given)
    monkeypatch.setenv(SWITCH, "0")
    assert_allclose(ours, dynamics.predict(*given), atol=1e-4)


def test_is_exact_on_a_linear_map():
    rng, matrix = np.random.default_rng(0), np.array([[0.5, -1.0], [2.0, 0.3]])
    states = rng.normal(size=(200, 2))
    path = np.stack([states, states @ matrix.T + 1], 1).reshape(1, 400, 2)
    queries = rng.normal(size=(30, 2)) / 2
    dynamics = refitted(path, range(0, 400, 2))
    assert_allclose(dynamics(torch.tensor(queries)), queries @ matrix.T + 1, atol=1e-4)


@pytest.mark.parametrize("k", [3, 60, 80, 84, 500])
def test_no_left_out_time_is_ever_a_neighbour(k):
    # The state is the time, so that the nearest rows are exactly those to leave out.
    times, starts = torch.arange(30), (0, 12)
    paths = times[None, :, None] + 0.01 * torch.arange(3.0)[:, None, None]
    dynamics = refitted(paths, starts, neighbors=k, lag=4)
    row_times = dynamics.table[1].round().long()
    rows, kept = dynamics.nearest((times - 1.0)[:, None], k, dynamics._clock_of(times))
    for time in times.tolist():
        allowed = ((row_times - time).abs() >= 4) | ((row_times < 12) != (time < 12))
        found = rows[time][kept[time]]
        assert allowed[found].all()
        assert len(found.unique()) == min(k, int(allowed.sum()))


@pytest.mark.parametrize("kernel", ["box", "ball"])
def test_ties_give_the_mean_of_the_successors(kernel):
    path = np.tile([[0.0], [1.0], [0.0], [3.0]], (10, 1))[None]
    dynamics = refitted(path, range(0, 40, 2), neighbors=1000, kernel=kernel)
    assert_allclose(dynamics(torch.tensor([[0.0], [0.7]]).double()), 2.0, atol=1e-6)
    assert dynamics.diagnostics() == {"neighbors": 20}


def test_cross_validation_takes_fewer_neighbours_for_a_rougher_map():
    rng = np.random.default_rng(0)
    states, noise = rng.uniform(-2, 2, 600), 0.1 * rng.normal(size=600)

    def chosen(function):
        path = np.c_[states, function(states) + noise].reshape(1, -1, 1)
        return refitted(path, range(0, 1200, 2)).diagnostics()["neighbors"]

    assert 3 * chosen(lambda x: np.sin(6 * x)) < chosen(lambda x: 0.5 * x)
