"""Compile the Triton kernels without a GPU, and list their registers and spills.

Run from the checkout: python -m scripts.compile_triton. It fails if a float32 kernel spills, or
if any multiplies in TF32.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

import torchquat as tq
from scripts.tables import markdown
from torchquat._backends.triton import launching
from torchquat._backends.triton.self_check import TRITON
from torchquat._kernels.select.rect_maxvol import Goal
from torchquat._kernels.select.schedule import Schedule
from torchquat._kernels.select.source import Source

KERNELS = {name: kernel.__wrapped__ for name, kernel in TRITON.kernels.items()}


class Usage(NamedTuple):
    registers: int
    spilled: int
    has_tf32: bool


def layer(shape: tuple[int, ...], rank: int, dtype: torch.dtype) -> None:
    images, scale = torch.zeros(shape, dtype=dtype), torch.ones(shape[0], 1, 1, 1, dtype=dtype)
    indices = torch.arange(rank).repeat(shape[0], 1)
    source = Source.of_planes(images, scale)
    KERNELS["select_by_maxvol"](*source, rank, 0.05, Schedule.of_sweeps(50, rank))
    for core in ("projection", "cross"):
        given = images, scale, indices, indices, core
        KERNELS["approximation_gradient"](images, *given, *KERNELS["approximate"](*given, True)[1:])


def tall(m: int, k: int, dtype: torch.dtype) -> None:
    a = tq.zeros(1, m, k, dtype=dtype).components
    rows = KERNELS["tall_maxvol"](a, 0.05, 1, None, False).rows
    panel = a.permute(0, 2, 3, 1).contiguous()
    KERNELS["rect_maxvol_"](panel, a[:, :, 0, 0], a[:, :k], rows, Goal(1.0, k, m))
    KERNELS["orthonormalize_rows"](panel.new_zeros(1, k, 2 * k + 1, 4))
    KERNELS["entrywise_product"](a, a)


WORK = {
    "small": lambda: layer((32, 3, 64, 64), 16, torch.float32),
    "large": lambda: layer((16, 3, 224, 224), 32, torch.float32),
    "tall": lambda: tall(20_000, 32, torch.float32),
}
# These only have to compile. Triton makes a constant of each size that is one.
EDGES = {
    "widest": lambda: (layer((1, 4, 70, 130), 64, torch.float32), tall(99, 64, torch.float32)),
    "ones": lambda: (layer((1, 1, 1, 1), 1, torch.float32), tall(1, 1, torch.float32)),
    "float64": lambda: (layer((2, 3, 32, 32), 16, torch.float64), tall(99, 16, torch.float64)),
}


def usage(compiled: Any) -> Usage:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        report = subprocess.check_output(command, text=True)
    registers, stack, local = (
        int(re.findall(rf"{field}:(\d+)", report)[0]) for field in ("REG", "STACK", "LOCAL")
    )
    return Usage(registers, stack + local, ".tf32" in compiled.asm["ptx"])


def compile_for(capability: int, work: Any) -> dict[str, list[Usage]]:
    """Each launch that ``work`` makes is compiled as Triton would for that GPU, and not run."""
    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    triton.runtime.driver.set_active(driver)
    variants: dict[str, dict[str, Any]] = defaultdict(dict)

    def compile_only(name: str, programs: int, args: Any, options: Any) -> None:
        compiled = launching.device_kernel(name).warmup(*args, grid=(programs,), **options)
        variants[name][compiled.hash] = compiled

    with mock.patch.object(launching, "start", compile_only):
        work()
    return {name: [*map(usage, found.values())] for name, found in variants.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*WORK, *EDGES], default=[*WORK, *EDGES])
    parser.add_argument("--capabilities", nargs="+", type=int, default=[80, 90])
    arguments = parser.parse_args()
    rows, failed = [], False
    for case in arguments.only:
        for capability in arguments.capabilities[: None if case in WORK else 1]:
            for name, found in compile_for(capability, (WORK | EDGES)[case]).items():
                worst = Usage(*map(max, zip(*found, strict=True)))
                rows.append((case, f"sm_{capability}", name, len(found), *worst[:2]))
                failed |= worst.has_tf32 or (case in WORK and worst.spilled > 0)
    print(f"Triton {triton.__version__}\n")
    print(markdown(("work", "GPU", "kernel", "variants", "registers", "bytes spilled"), rows))
    sys.exit("a kernel spills, or multiplies in TF32" if failed else 0)


if __name__ == "__main__":
    main()
