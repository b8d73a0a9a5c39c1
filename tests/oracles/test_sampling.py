import pytest
import torch
from numpy.testing import assert_allclose

from torchnpsem.sampling import categorical, uniform


def test_draws_follow_the_weights():
    weights = torch.tensor([0.1, 0.0, 0.6, 0.3])
    draws = categorical(
        weights.log(), uniform((50_000,), weights, torch.Generator().manual_seed(0))
    )
    assert_allclose(draws.bincount() / len(draws), weights, atol=0.01)


@pytest.mark.parametrize("shift", [0.0, -1e30, 1e30])
def test_the_extreme_uniforms_never_pick_a_weight_of_zero(shift):
    log_weights = torch.cat(
        [torch.tensor([-torch.inf]), torch.zeros(4999), torch.tensor([-torch.inf])]
    )
    assert categorical(log_weights + shift, torch.tensor([2.0**-24, 1.0])).tolist() == [1, 4999]
