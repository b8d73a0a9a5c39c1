"""Two processes on this machine, as torchrun would start them."""

import multiprocessing
import os
from pathlib import Path

import pytest
import torch
from torch import distributed, nn
from torch.utils.data import DataLoader

from stages.kinds import HASTY
from tests.support import hasty, sinus_data
from torchnpsem import NPSEM, FunctionDynamics, LinearDynamics, NeuralDynamics
from torchnpsem.runtime import effort

pytestmark = hasty

Y = torch.tensor(sinus_data(500)[1]).float().view(10, 50, 1)


def as_rank(job, rank, folder):
    os.chdir(folder)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    distributed.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    try:
        with effort(HASTY):
            result = job(rank)
    except Exception as error:
        result = f"{type(error).__name__}: {error}"
    torch.save(result, f"result{rank}.pt")


def on_two_ranks(job):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchnpsem.api.npsem", "torch._dynamo", "numba"])
    ranks = [context.Process(target=as_rank, args=(job, rank, Path.cwd())) for rank in range(2)]
    for process in ranks:
        process.start()
    try:
        for process in ranks:
            process.join(120)
            assert not process.is_alive()
    finally:
        for process in ranks:
            process.kill()
    return [torch.load(path) for path in sorted(Path().glob("result*.pt"))]


def fit_and_resume(rank):
    def fit(**options):
        torch.manual_seed(rank)
        module = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
        model = NPSEM(NeuralDynamics(module, steps=2), seasons=[])
        loader = DataLoader(Y[6:] if rank else Y[:6], 2, shuffle=True)
        history = model.fit(loader, epochs=2, seed=rank, progress=False, **options)
        return dict(model.state_dict()), [report.steps for report in history]

    files = {"checkpoint": f"run{rank}.pt", "log_dir": f"logs{rank}"}
    fit(callbacks=[lambda report: rank == 1 and report.iteration == 4], **files)
    return fit(**files), fit()


def test_ranks_with_unequal_shares_fit_one_model_and_only_the_first_writes():
    results = on_two_ranks(fit_and_resume)
    assert not any(isinstance(result, str) for result in results), results
    (first, steps), *others = (fit for result in results for fit in result)
    assert steps == [200, 200, 100] * 2
    for state, _ in others:
        torch.testing.assert_close(state, first, rtol=0, atol=0)
    assert sorted(path.name for path in Path().glob("[lr][ou]*")) == ["logs0", "run0.pt"]


def fail(rank, how):
    def watch(report):
        if rank == 1 and report.iteration == 2:
            how()

    loader = DataLoader(Y[rank::2], 1)
    NPSEM(LinearDynamics()).fit(loader, checkpoint="run.pt", callbacks=[watch], progress=False)


def die(rank):
    fail(rank, lambda: os._exit(1))


def stumble(rank):
    fail(rank, lambda: 1 / 0)


@pytest.mark.parametrize(("job", "cause"), [(die, "has died"), (stumble, "Rank 1 has failed")])
def test_a_rank_that_fails_stops_the_other_and_leaves_the_checkpoint_whole(job, cause):
    assert cause in on_two_ranks(job)[0]
    assert NPSEM.load("run.pt").Q > 0


class Loss(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.model = NPSEM(FunctionDynamics(nn.Linear(1, 1)), Q=nn.Parameter(torch.ones(1)))
        self.model.fit(Y, iterations=0, seed=0, progress=False)

    def forward(self, y):
        return -self.model.log_prob(y, seed=0, sweeps=2)


def gradients(loss, y):
    loss.zero_grad()
    loss(y).backward()
    return torch.cat([part.grad.flatten() for part in loss.parameters()])


def in_parallel(rank):
    loss = nn.parallel.DistributedDataParallel(Loss())
    return [gradients(loss, Y[rank::2]) for _ in range(2)][-1]


def test_distributed_data_parallel_averages_the_gradients_of_log_prob():
    alone = (gradients(Loss(), Y[::2]) + gradients(Loss(), Y[1::2])) / 2
    for found in on_two_ranks(in_parallel):
        torch.testing.assert_close(found, alone)
