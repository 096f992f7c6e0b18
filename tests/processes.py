"""Running a function on several gloo ranks, over loopback."""

import contextlib
import datetime

import torch
import torch.distributed as dist


@contextlib.contextmanager
def one_process_group():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        yield
    finally:
        dist.destroy_process_group()


def _rank_main(rank, count, folder, function, arguments):
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), count)
    # With the timeout, a rank that waits for ever fails the test instead of hanging it.
    timeout = datetime.timedelta(seconds=90)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=count, timeout=timeout)
    torch.save(function(rank, *arguments), folder / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


def run_on_ranks(count, folder, function, *arguments):
    """What ``function(rank, *arguments)`` returns on each rank."""
    torch.multiprocessing.spawn(_rank_main, (count, folder, function, arguments), count)
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(count)]
