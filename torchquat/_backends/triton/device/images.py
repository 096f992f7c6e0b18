"""Passes over whole contiguous images, a program for each."""

import triton
import triton.language as tl


@triton.jit
def keep_reproduced(
    images: tl.tensor,
    scales: tl.tensor,
    output: tl.tensor,
    flags: tl.tensor,
    size: tl.tensor,
    LEVEL: tl.constexpr,
    SIZE: tl.constexpr,
) -> None:
    """Of the images that ``flags`` marks, copy those that ``output`` is within ``LEVEL`` of.

    The others lose their flag.
    """
    item, lane = tl.program_id(0), tl.arange(0, SIZE)
    if tl.load(flags + item):
        first, scale = item.to(tl.int64) * size, tl.load(scales + item)
        error, energy = tl.full((SIZE,), 0, scale.dtype), tl.full((SIZE,), 0, scale.dtype)
        for start in range(0, size, SIZE):
            i = start + lane
            given = tl.load(images + first + i, i < size, 0) / scale
            difference = tl.load(output + first + i, i < size, 0) / scale - given
            error += difference * difference
            energy += given * given
        is_reproduced = tl.sum(error) <= tl.sum(energy) * (LEVEL * LEVEL)
        tl.debug_barrier()
        tl.store(flags + item, is_reproduced)
        if is_reproduced:
            for start in range(0, size, SIZE):
                i = start + lane
                tl.store(output + first + i, tl.load(images + first + i, i < size), i < size)
