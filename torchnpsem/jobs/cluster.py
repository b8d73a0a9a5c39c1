"""A Dask client, and each worker's share of its machine."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

import torch

from torchnpsem.environment import environment_kept
from torchnpsem.errors import InputError

CONNECT_SECONDS = 10
# By address: a worker's rank among those on its machine, and how many they are.
Shares = dict[str, tuple[int, int]]


@contextmanager
def connected(distributed: Any, scheduler: Any, tasks: int) -> Iterator[Any]:
    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(environment_kept())  # Dask sets thread counts there for good.
            cluster = distributed.LocalCluster(
                n_workers=min(tasks, import_module("dask.system").CPU_COUNT),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                silence_logs=logging.CRITICAL,
                memory_limit=None,
            )
            scheduler = stack.enter_context(cluster)
        if not isinstance(scheduler, distributed.Client):
            try:
                scheduler = distributed.Client(
                    scheduler, timeout=CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {scheduler}. Check --scheduler, or leave it "
                    "out to use this machine."
                ) from error
            stack.enter_context(scheduler)
        yield scheduler


def workers_of(client: Any) -> dict[str, dict[str, Any]]:
    """`scheduler_info` lists only five by default, and its arguments differ between releases."""
    return {address: {"host": address.rpartition(":")[0]} for address in client.nthreads()}


def shares_of(workers: dict[str, dict[str, Any]]) -> Shares:
    shares: Shares = {}
    for host in {worker["host"] for worker in workers.values()}:
        own = sorted(address for address, worker in workers.items() if worker["host"] == host)
        shares |= {address: (rank, len(own)) for rank, address in enumerate(own)}
    return shares


@contextmanager
def own_share(shares: Shares) -> Iterator[None]:
    """On a worker: take a share of the cores, and one of the GPUs. Dask shares out neither."""
    # A worker that has joined since is taken for one more on a machine like the fullest.
    late = max((count for _, count in shares.values()), default=0)
    rank, count = shares.get(import_module("distributed").get_worker().address, (late, late + 1))
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(max(import_module("dask.system").CPU_COUNT // count, 1))
        if gpus := torch.cuda.device_count():
            stack.enter_context(torch.cuda.device(rank % gpus))
        yield
