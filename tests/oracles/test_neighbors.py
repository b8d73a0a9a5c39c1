import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from torchnpsem.dynamics.neighbors import LARGEST_FLAT_INDEX, NeighborIndex, faiss_serves

SEARCHES = [False, True] if faiss_serves(torch.device("cpu")) else [False]


def cloud(count, seed):
    return torch.tensor(np.random.default_rng(seed).normal(size=(count, 3)), dtype=torch.float32)


@pytest.mark.parametrize("use_faiss", SEARCHES)
def test_faiss_and_torch_find_what_a_kd_tree_finds(use_faiss):
    points, queries = cloud(500, 0), cloud(40, 1)
    squares, rows = NeighborIndex(points, use_faiss).search(queries, 20)
    distances, expected = KDTree(points).query(queries, 20)
    assert_allclose(squares, distances**2, atol=1e-5)
    assert (rows.numpy() == expected).all()


def test_the_search_stays_on_the_device(device):
    squares, rows = NeighborIndex(cloud(30, 0).to(device)).search(cloud(4, 1).to(device), 100)
    assert squares.device.type == rows.device.type == device.type
    assert rows.sort().values.tolist() == [list(range(30))] * 4


def test_the_index_of_a_large_catalog_finds_nearly_all_neighbours():
    points, queries = cloud(LARGEST_FLAT_INDEX + 5000, 0), cloud(100, 1)
    rows, expected = (
        NeighborIndex(points).search(queries, 50)[1],
        KDTree(points).query(queries, 50)[1],
    )
    assert np.mean([np.isin(a, b).mean() for a, b in zip(rows, expected, strict=True)]) > 0.99
