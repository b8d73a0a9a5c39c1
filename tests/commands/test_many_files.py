import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import torch

from tests.invented import QUICK_FLAGS
from tests.support import run_command, sinus_data
from torchnpsem import fit_many
from torchnpsem.cli.many import own_share, shares_of

distributed = pytest.importorskip("distributed")


def write_files(count):
    for seed in range(count):
        pd.DataFrame(sinus_data(100, seed)[1], columns=["v"]).to_csv(f"s{seed}.csv", index=False)
    return [f"s{seed}.csv" for seed in range(count)]


@pytest.mark.long
def test_one_bad_file_fails_alone_and_a_second_run_skips_what_is_done(capsys):
    files, environment = write_files(2), dict(os.environ)
    Path("bad.csv").write_text("w\n1\n2\n")
    assert (
        run_command("fit", *files, "bad.csv", "--columns", "v", *QUICK_FLAGS, "--out", "all") == 2
    )
    assert "no column 'v'" in capsys.readouterr().err
    run_command("fit", files[1], "--columns", "v", *QUICK_FLAGS, "--out", "one")
    assert Path("all/s1/smoothed.csv").read_text() == Path("one/smoothed.csv").read_text()
    assert dict(os.environ) == environment
    outcomes = fit_many(files, "all", "v", dynamics="linear", iterations=1, quiet=True)
    assert [outcome.status for outcome in outcomes] == ["skipped", "skipped"]


@pytest.mark.long
def test_every_result_arrives_although_a_worker_is_killed():
    files = write_files(3)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        process_ids = client.run(os.getpid)
        run = pool.submit(
            fit_many,
            files,
            "all",
            "v",
            iterations=40,
            dynamics="linear",
            scheduler=cluster.scheduler_address,
            quiet=True,
        )
        while len(list(Path().glob("all/*/checkpoint.pt"))) < 2:
            assert not run.done(), run.result()
            time.sleep(0.01)
        busy = next(worker for worker, tasks in client.processing().items() if tasks)
        os.kill(process_ids[busy], signal.SIGKILL)
        assert not run.done()
        assert [outcome.status for outcome in run.result(timeout=200)] == ["fitted"] * 3
        # A file that has changed is fitted again, although its old checkpoint is in the way.
        Path(files[0]).write_text(Path(files[1]).read_text())
        # So is one whose folder holds another fit's model.
        Path("all/s2/model.pt").write_bytes(Path("all/s1/model.pt").read_bytes())
        options = {"iterations": 40, "dynamics": "linear", "scheduler": client, "quiet": True}
        outcomes = fit_many(files, "all", "v", **options)
    assert [outcome.status for outcome in outcomes] == ["fitted", "skipped", "fitted"]
    assert Path("all/s0/smoothed.csv").read_text() == Path("all/s1/smoothed.csv").read_text()


def test_workers_share_out_the_cores_and_gpus_of_their_machine(monkeypatch):
    shares = shares_of({name: {"host": name[0]} for name in ("a1", "a2", "a3", "b1")})
    monkeypatch.setattr("dask.system.CPU_COUNT", 7)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "device", lambda gpu: nullcontext(taken.append(gpu)))
    taken = []
    for name in sorted(shares):
        monkeypatch.setattr("distributed.get_worker", partial(SimpleNamespace, address=name))
        with own_share(shares):
            taken.append(torch.get_num_threads())
    assert taken == [0, 2, 1, 2, 0, 2, 0, 7]
    assert torch.get_num_threads() == 1
