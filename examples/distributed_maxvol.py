"""RectMaxVol on a matrix whose rows are spread over processes.

torchrun --nproc-per-node 2 examples/distributed_maxvol.py
"""

import os

import torch
import torch.distributed as dist

import torchquat as tq


def main() -> None:
    device = torch.device("cpu")
    if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]):
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    rank = dist.get_rank()

    generator = torch.Generator().manual_seed(rank)
    shard = tq.randn(20_000 * (rank + 1), 16, generator=generator).to(device)
    picked = tq.distributed.rect_maxvol(shard, tau=1.0)

    longest = torch.linalg.vector_norm(picked.coefficients, dim=1).max()
    print(f"rank {rank}: {len(shard)} rows, whose coefficients have norms up to {longest:.3f}")
    if rank == 0:
        print(f"{picked.count} rows were picked: {picked.rows.tolist()}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
