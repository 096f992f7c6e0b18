"""What is checked and timed."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import Tensor

import torchquat as tq
from scripts import data

Function = Callable[[Tensor], Any]
LAYERS = ((32, 64, 16), (64, 224, 32))  # images, their side, and the rank
_DEMO = Path(__file__).parents[2] / "docs" / "demo.jpg"


class Case(NamedTuple):
    """``summary`` frees a result of arbitrary phases, signs and indices. It isn't timed.

    ``prepare(run, input)`` gives what runs on the device, such as a compiled form of ``run``.
    """

    name: str
    run: Function
    input: Tensor
    summary: Callable[..., Tensor] = lambda result, input: result
    tolerance: float | None = None  # by default, half of the digits
    prepare: Callable[[Function, Tensor], Function] = lambda run, input: run
    warm_ups: int = 1
    capture: bool = False
    is_fused: bool = False
    is_rival: bool = False  # it is only timed
    on_torch_too: bool = True

    def on_the_cpu(self) -> Tensor:
        return self.summary(self.run(self.input), self.input)


def _training_step(layer: Function, images: Tensor) -> tuple[Tensor, Tensor]:
    images = images.detach().requires_grad_()
    output = layer(images)
    return output.detach(), torch.autograd.grad(output, images, images.detach().flip(-1))[0]


def _stepping(layer: Function) -> Function:
    return functools.partial(_training_step, layer)


def _whole_step(step: tuple[Tensor, Tensor], images: Tensor) -> Tensor:
    return torch.stack(step)


def _error(output: Tensor, images: Tensor) -> Tensor:
    """In float32 another device may settle a near tie otherwise, for much the same error."""
    return (output - images).norm()


def _error_of_step(step: tuple[Tensor, Tensor], images: Tensor) -> Tensor:
    """It is NaN if the gradient isn't finite. The gradient itself is checked at given indices."""
    return _error(step[0], images) + 0 * step[1].sum()


def _randomized_svd(images: Tensor, rank: int) -> Tensor:
    u, s, v = torch.svd_lowrank(images, rank, niter=0)
    return (u * s[..., None, :]) @ v.mT


def _cholesky_projection(images: Tensor, rank: int) -> Tensor:
    """Each channel on the span of random sums of its columns, by Cholesky-QR."""
    sums = (images @ images.new_empty(images.shape[-1], rank).normal_()).double()
    gram = sums.mT @ sums
    shift = 1e-12 * gram.detach().amax((-2, -1), keepdim=True) + 1e-30
    eye = torch.eye(rank, dtype=gram.dtype, device=gram.device)
    factor = torch.linalg.cholesky_ex(gram + shift * eye, upper=True).L
    basis = torch.linalg.solve_triangular(factor, sums, upper=True, left=False).float()
    return basis @ (basis.mT @ images)


def _race(images: Tensor, rank: int, name: str) -> Iterator[Case]:
    """Both passes of the layer and of its rivals, also from a captured graph where one can be."""
    step = functools.partial(Case, input=images, summary=_error_of_step, tolerance=0.02)
    for method in ("gram", "maxvol"):
        run = _stepping(tq.nn.CUR(rank, method=method))
        yield step(f"{name}, {method}: both passes", run, is_fused=True)
        # On the torch kernels MaxVol waits for the device.
        options = {"capture": True, "is_fused": True, "on_torch_too": method == "gram"}
        yield step(f"{name}, {method}: both passes from a CUDA graph", run, **options)
    rival = functools.partial(step, is_rival=True, on_torch_too=False)
    run = _stepping(functools.partial(_randomized_svd, rank=rank))
    yield rival(f"{name}, svd_lowrank(niter=0): both passes", run)
    run = _stepping(functools.partial(_cholesky_projection, rank=rank))
    yield rival(f"{name}, Cholesky-QR: both passes", run)
    yield rival(f"{name}, Cholesky-QR: both passes from a CUDA graph", run, capture=True)


def _transformed(images: Tensor, rank: int, name: str) -> Iterator[Case]:
    layer = tq.nn.CUR(rank)
    case = functools.partial(Case, input=images, tolerance=0.02, on_torch_too=False)

    def compiled(mode: str) -> Callable[[Function, Tensor], Function]:
        return lambda *_: _stepping(torch.compile(layer, fullgraph=True, mode=mode))

    step = functools.partial(case, run=_stepping(layer), summary=_error_of_step)
    yield step(f"{name}: compiled", prepare=compiled("default"), is_fused=True)
    # It records its graphs in the second call, and then launches nothing from Python.
    yield step(f"{name}: compiled to CUDA graphs", prepare=compiled("reduce-overhead"), warm_ups=3)
    forward = functools.partial(case, summary=_error, is_fused=True)
    yield forward(f"{name}: vmap", torch.func.vmap(layer))
    with_output = torch.func.grad(lambda x: ((y := layer(x)).square().sum(), y), has_aux=True)
    yield forward(f"{name}: func.grad", lambda x: with_output(x)[1])
    yield forward(
        f"{name}: exported", layer, prepare=lambda run, x: torch.export.export(run, (x,)).module()
    )


def _exact(images: Tensor, rank: int, name: str) -> Iterator[Case]:
    """In float64, or at given indices, every entry of the output and the gradient must agree."""
    step, wide = functools.partial(Case, summary=_whole_step), images.double()
    layer = tq.nn.CUR(rank, method="maxvol")  # "gram" may pick other rows on each back end
    indices = functools.cache(lambda: layer.select(images))
    yield step(f"{name}: at given indices", _stepping(lambda x: layer(x, indices())), images)
    yield step(f"{name}: float64", _stepping(layer), wide)
    yield step(f"{name}: the cross core, float64", _stepping(tq.nn.CUR(rank, core="cross")), wide)
    fixed = _stepping(tq.nn.CUR(rank, swaps=8))
    yield step(f"{name}: swaps=8 from a CUDA graph, float64", fixed, wide, capture=True)
    yield Case(
        f"{name}: compress and decompress",
        lambda x: tq.decompress(tq.compress(x, rank)),
        images,
        _error,
        tolerance=0.02,
    )


def _interpolation(picked: tq.MaxVolResult | tq.RectMaxVolResult, A: Tensor) -> Tensor:
    rows = A.take_along_dim(picked.rows.clamp_min(0)[..., None], -2)
    return picked.coefficients @ rows * picked.converged[..., None, None]


def _completed_deterministically(A: Tensor) -> Tensor:
    known = (torch.arange(A.numel(), device=A.device) % 7 < 5).view(A.shape)
    torch.use_deterministic_algorithms(True)
    try:
        return tq.complete(A, known, 3).reconstruct()
    finally:
        torch.use_deterministic_algorithms(False)


def _matrices(photograph: Tensor, shrink: int) -> Iterator[Case]:
    generator = torch.Generator().manual_seed(0)
    square, tall = (
        tq.randn(*shape, generator=generator, dtype=torch.float64)
        for shape in ((4, 128 // shrink, 128 // shrink), (20_000 // shrink**2, 32 // shrink))
    )
    low_rank = square[..., :3] @ square[..., :3, :]
    yield Case("entrywise product", lambda A: A * A.flip(0), tall)
    yield Case("matmul, float32", lambda A: A @ A.mT, square.float())
    yield Case("inv", torch.linalg.inv, square)
    yield Case("qr", torch.linalg.qr, square, lambda found, A: found.Q)
    yield Case("pinv, by svd", torch.linalg.pinv, square)
    yield Case("svd at rank 3", torch.linalg.svd, low_rank, lambda found, A: found.U.mH @ found.U)
    yield Case(
        "eigh",
        torch.linalg.eigh,
        square + square.mH,
        lambda found, A: (found[1] * found[0].tanh()[..., None, :]) @ found[1].mH,
    )
    yield Case("maxvol, float32", tq.maxvol, tall.float(), _interpolation)
    yield Case("rect_maxvol, float32", tq.rect_maxvol, tall.float(), _interpolation)
    short = tq.randn(64 // shrink, 200, 10, generator=generator)
    yield Case("maxvol, a batch of short matrices", tq.maxvol, short, _interpolation)
    yield Case("rect_maxvol, a batch of short matrices", tq.rect_maxvol, short, _interpolation)
    yield Case(
        "qr, a batch of small matrices", torch.linalg.qr, short[:, :32], lambda found, A: found.Q
    )
    yield Case("lsqr", lambda A: tq.lsqr(A[:, 1:], A[:, 0]).solution, tall)
    photo = tq.from_rgb(photograph).double()[::shrink, ::shrink]
    yield Case("cur", lambda A: tq.cur(A, 50 // shrink).reconstruct(), photo)
    yield Case(
        "greedy_maxvol",
        lambda A: tq.greedy_maxvol(A, 50 // shrink),
        photo,
        lambda found, A: torch.linalg.svdvals(found.core) * found.converged,
    )
    image = photograph[:, : 64 // shrink, : 96 // shrink].double()
    known = torch.rand(image.shape[1:], generator=generator) < 0.5
    yield Case(
        "inpaint", lambda x: tq.inpaint(x, known.to(x.device), rounds=2), image, tolerance=0.01
    )
    yield Case("complete, in deterministic mode", _completed_deterministically, low_rank[0])


def cases(shrink: int) -> Iterator[Case]:
    """Listing them is quick, since each computes only when it is run."""
    with Image.open(_DEMO) as both:  # a photograph, and its approximation beside it
        photograph = tq.to_rgb(tq.from_rgb(both))[:, :, : both.height]
    layers = []
    for count, side, rank in ((size // shrink for size in sizes) for sizes in LAYERS):
        name = f"{count}×3×{side}×{side}, rank {rank}"
        layers.append((data.crops([photograph], count, side), rank, name))
    for layer in layers:
        yield from _race(*layer)
    yield from _transformed(*layers[0])
    for images, rank, _ in layers:
        yield from _exact(images[:8], rank, f"{len(images[:8])}×3×{images.shape[-1]}², rank {rank}")
    yield from _matrices(photograph, shrink)
