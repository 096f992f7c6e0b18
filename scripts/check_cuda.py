"""Check a GPU against the CPU, and time both: python -m scripts.check_cuda"""

import argparse
import sys
import time
from collections.abc import Callable

import torch
from torch import Tensor

import torchquat as tq
from scripts import data
from scripts.tables import markdown

# Each case maps its input to a result that has no arbitrary phases, signs or indices in it.
Case = tuple[str, Callable[[Tensor], Tensor], Tensor]


def training_step(layer: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
    images = images.detach().requires_grad_()
    return torch.autograd.grad(layer(images).square().sum(), images)[0]


def cases() -> list[Case]:
    generator = torch.Generator().manual_seed(0)
    square, tall = (
        tq.randn(*s, generator=generator, dtype=torch.float64)
        for s in ((4, 128, 128), (20_000, 16))
    )
    photographs = data.photographs(None)
    photo, batch = tq.from_rgb(photographs[0]).double(), data.crops(photographs, 16, 224)
    layer = tq.nn.CUR(32)
    indices = layer.select(batch)  # in float32, another device may settle a near tie otherwise

    def hermitian_function(A: Tensor) -> Tensor:
        values, V = torch.linalg.eigh(A + A.mH)
        return (V * values.tanh()[..., None, :]) @ V.mH

    return [
        ("matmul", lambda A: A @ A.mT, square),
        ("inv", torch.linalg.inv, square),
        ("qr", lambda A: torch.linalg.qr(A).Q, square),
        ("pinv, by svd", torch.linalg.pinv, square),
        ("eigh", hermitian_function, square),
        ("maxvol", lambda A: tq.maxvol(A).coefficients, tall),
        ("rect_maxvol", lambda A: tq.rect_maxvol(A).coefficients, tall),
        ("lsqr", lambda A: tq.lsqr(A[:, 1:], A[:, 0]).solution, tall),
        ("cur", lambda A: tq.cur(A, 50).reconstruct(), photo),
        ("layer, both passes, float64", lambda x: training_step(layer, x), batch.double()),
        ("the same, swaps=16", lambda x: training_step(tq.nn.CUR(32, swaps=16), x), batch.double()),
        (
            "layer at given indices, float32",
            lambda x: training_step(lambda x: layer(x, indices), x),
            batch,
        ),
    ]


def timed(function: Callable[[Tensor], Tensor], input: Tensor) -> tuple[Tensor, float]:
    """The result on the CPU, and the milliseconds of a second call."""
    for _ in range(2):
        start = time.perf_counter()
        result = function(input)
        if input.is_cuda:
            torch.cuda.synchronize(input.device)
    return result.cpu(), 1e3 * (time.perf_counter() - start)


def compare(
    name: str, reference: tuple[Tensor, float], attempt: Callable[[], tuple[Tensor, float]]
) -> tuple[object, ...]:
    expected, cpu_time = reference
    try:
        found, device_time = attempt()
        error = float(torch.linalg.norm(found - expected) / torch.linalg.norm(expected))
    except RuntimeError as failure:
        return name, cpu_time, "", str(failure).splitlines()[0][:60], "FAILED"
    verdict = "ok" if error < torch.finfo(expected.dtype).eps ** 0.5 else "FAILED"
    return name, cpu_time, device_time, error, verdict


def graph_row(device: torch.device) -> tuple[object, ...]:
    """Capture a step in a CUDA graph, and replay it on other images."""
    batch = data.crops(data.photographs(None), 32, 64).double()

    def attempt() -> tuple[Tensor, float]:
        sample = torch.rand_like(batch, device=device, requires_grad=True)
        graphed = torch.cuda.make_graphed_callables(tq.nn.CUR(16, swaps=16), (sample,))
        return timed(lambda x: training_step(graphed, x), batch.to(device))

    reference = timed(lambda x: training_step(tq.nn.CUR(16, swaps=16), x), batch)
    return compare("layer in a CUDA graph", reference, attempt)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    device = parser.parse_args().device
    if device.type == "cuda" and not torch.cuda.is_available():
        sys.exit("torch sees no CUDA device here")
    torch.backends.cuda.matmul.fp32_precision = "tf32"  # which the library has to withstand
    rows = [
        compare(name, timed(function, input), lambda f=function, x=input: timed(f, x.to(device)))
        for name, function, input in cases()
    ]
    if device.type == "cuda":
        print(torch.cuda.get_device_name(device))
        rows.append(graph_row(device))
    print(markdown(("work", "CPU, ms", f"{device}, ms", "relative difference", ""), rows))
    sys.exit(any(row[-1] != "ok" for row in rows))


if __name__ == "__main__":
    main()
