"""Approximate a 100,000×100,000 quaternion matrix, 320 GB if it were formed, from a few crosses."""

import argparse
import time

import torch
from torch import Tensor

import torchquat as tq


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000)
    n = parser.parse_args().size

    # The Cauchy kernel (x − y)⁻¹ between two separate curves of quaternions.
    t = torch.linspace(0, 1, n, dtype=torch.float64)
    x = tq.QuaternionTensor(torch.stack((1 + t, (3 * t).cos(), (3 * t).sin(), t), -1))
    y = tq.QuaternionTensor(torch.stack((-t, t * t, (4 * t).cos(), (4 * t).sin()), -1))
    entries_read = 0

    def fetch(rows: Tensor, cols: Tensor) -> Tensor:
        nonlocal entries_read
        entries_read += len(rows) * len(cols)
        return (x[rows, None] - y[cols]).reciprocal()

    rows, cols = torch.randint(n, (2, 500), generator=torch.Generator().manual_seed(0))
    exact = fetch(rows, cols)
    for rank in (4, 8, 16):
        entries_read, start = 0, time.perf_counter()
        result = tq.cross(fetch, (n, n), rank)
        seconds = time.perf_counter() - start
        error = tq.metrics.relative_frobenius(exact, result.reconstruct(rows=rows, cols=cols))
        print(
            f"rank {rank:2d}: error {error:.1e} on a random 500×500 block, {result.sweeps} sweeps, "
            f"{entries_read / n**2:.3%} of the entries read, {seconds:.1f} s"
        )


if __name__ == "__main__":
    main()
