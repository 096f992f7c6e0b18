"""Compile the Triton kernels without a GPU, and list their registers and spills.

Run from the checkout: python -m scripts.compile_triton. It fails if a float32 kernel spills, or
if any multiplies in TF32.
"""

import argparse
import contextlib
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from scripts.tables import markdown
from torchquat._backends.triton import launching
from torchquat._backends.triton.self_check import TRITON
from torchquat._kernels.select.coefficients import Precision
from torchquat._kernels.select.rect_maxvol import Goal
from torchquat._kernels.select.schedule import Schedule

KERNELS = {name: kernel.__wrapped__ for name, kernel in TRITON.kernels.items()}


class Usage(NamedTuple):
    registers: int
    spilled: int
    has_tf32: bool


def launch_everything(dtype: torch.dtype) -> None:
    """A binary depends on the dtype and the class of the rank alone, so small inputs reach all."""
    a, scale = torch.zeros(1, 70, 70, 4, dtype=dtype), torch.ones(1, 1, 1, 1, dtype=dtype)
    images = a.permute(0, 3, 1, 2).contiguous()
    for rank in (16, 32, 64):
        indices = torch.arange(rank)[None]
        given = images, scale, indices, indices, "projection"
        KERNELS["approximation_gradient"](images, *given, *KERNELS["approximate"](*given, True)[1:])
    KERNELS["select_by_maxvol"](a, None, 64, 0.05, Schedule.of_steps(1))
    KERNELS["select_by_gram"](a, None, 64)
    KERNELS["side_coefficients"](a, indices, indices, 0, Precision())
    KERNELS["tall_maxvol"](a[:, :, :8], 0.05, 1, None, False)
    KERNELS["verified_rect_maxvol"](a[:, :, :8], indices[:, :8], Goal(1.0, 8, 9), True)
    KERNELS["householder_qr"](a, 70)
    KERNELS["finite_scale"](a)
    KERNELS["equilibrating_scales"](a, None)
    KERNELS["entrywise_product"](a, a)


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


@contextlib.contextmanager
def compiling_for(capability: int) -> Iterator[dict[str, list[Any]]]:
    """Each launch is compiled as Triton would for that GPU, and not run. Gives the binaries."""
    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    triton.runtime.driver.set_active(driver)
    binaries: dict[str, list[Any]] = defaultdict(list)

    def compile_only(name: str, programs: int, args: Any, options: Any) -> None:
        compiled = launching.device_kernel(name).warmup(*args, grid=(programs,), **options)
        if compiled not in binaries[name]:
            binaries[name].append(compiled)

    with mock.patch.object(launching, "start", compile_only):
        yield binaries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--capabilities", nargs="+", type=int, default=[80, 90])
    capabilities = parser.parse_args().capabilities
    rows, failed = [], False
    targets = [*((each, torch.float32) for each in capabilities), (capabilities[0], torch.float64)]
    for capability, dtype in targets:
        with compiling_for(capability) as binaries:
            launch_everything(dtype)
        for name, found in binaries.items():
            worst = Usage(*map(max, zip(*map(usage, found), strict=True)))
            rows.append((str(dtype), f"sm_{capability}", name, len(found), *worst[:2]))
            failed |= worst.has_tf32 or (dtype == torch.float32 and worst.spilled > 0)
    print(f"Triton {triton.__version__}\n")
    print(markdown(("dtype", "GPU", "kernel", "binaries", "registers", "bytes spilled"), rows))
    sys.exit("a kernel spills, or multiplies in TF32" if failed else 0)


if __name__ == "__main__":
    main()
