"""float32 work on a stand-in for Apple's GPU, beside the same work on the CPU."""

import dataclasses
import json
import subprocess
import sys
import traceback

import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchquat as tq
from tests.samples import ROOT, photograph, randn
from torchquat._selection.registry import METHODS

pytestmark = pytest.mark.xdist_group("hosting")


def plain(x):
    return getattr(x, "components", x)


def with_gradient(function):
    def both_passes(x):
        x = x.detach().requires_grad_()
        y = function(x)
        return y, torch.autograd.grad(plain(y).sin().sum(), x)

    return both_passes


def second_derivative(function):
    def twice(x):
        x = x.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(plain(function(x)).sin().sum(), x, create_graph=True)
        return torch.autograd.grad(plain(gradient).sum(), x)

    return twice


def restored(compressed, device):
    """Through all that a training loop does with a batch."""
    joined = torch.cat((compressed, compressed[:1].to("cpu").to(device)))
    batch = joined[torch.tensor([2, 0], device=device)]
    return tq.decompress(batch), tq.decompress(batch, crop=[1, 2, 9, 11], size=(6, 6), flip=True)


def with_a_float64_core(images):
    ramp = torch.linspace(0, 1, 24, device=images.device)
    compressed = tq.compress((images * 1e-5 + 0.9 / (1 + (ramp[:, None] - ramp) ** 2)), 8)
    assert compressed.U.dtype == torch.float64
    plain = tq.compress(images, 8)
    return restored(compressed, images.device), tq.decompress(torch.cat((plain, compressed)))


linalg = torch.linalg
ENTRYWISE = """abs sgn reciprocal exp exp2 expm1 log log2 log10 log1p sqrt rsqrt sigmoid sinc
    sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh""".split()  # noqa: SIM905
OF_MATRICES = {
    **{name: with_gradient(getattr(torch, name)) for name in ENTRYWISE},
    **{f"{name} twice": second_derivative(getattr(torch, name)) for name in ENTRYWISE},
    "arithmetic": with_gradient(lambda A: (A * A.flip(0) + 2j - A.conj()) / A.flip(1) ** 1.5),
    "a tensor exponent": with_gradient(lambda A: A**A.real),
    "a second derivative": second_derivative(lambda A: abs(A.exp() / A)),
    "products": with_gradient(lambda A: A @ A.mH @ A[:, 0]),
    "a large product": with_gradient(lambda A: A.repeat(15, 30) @ A.repeat(15, 30).mT / 100),
    "reductions": with_gradient(lambda A: A.sum(0) * A.mean() / linalg.norm(A)),
    "maxvol": tq.maxvol,
    "maxvol among candidates": lambda A: tq.maxvol(A, candidates=A[:, 0].real > -1),
    "rect_maxvol": lambda A: tq.rect_maxvol(A, tau=0.7),
    "rect_maxvol with weights": lambda A: tq.rect_maxvol(A, weights=abs(A[:, 0]), noise=0.1),
    "the gradient of rect_maxvol": with_gradient(lambda A: tq.rect_maxvol(A).coefficients),
    "greedy_maxvol": lambda A: tq.greedy_maxvol(A, 3),
    "gmva": lambda A: tq.gmva(A, 3),
    "block_deim": lambda A: tq.block_deim(A, 3),
    "select": lambda A: tq.select(A, 3, method="gram"),
    "cur": with_gradient(lambda A: tq.cur(A, 3).reconstruct()),
    "cur to a tolerance": lambda A: tq.cur(A, rtol=0.5, core="cross"),
    "tensor_cur": lambda A: tq.tensor_cur(tq.to_rgb(A), 3),
    "cross": lambda A: tq.cross(lambda i, j: A[i][:, j], A.shape, 3, device=A.device).reconstruct(),
    "qr": with_gradient(lambda A: linalg.qr(A).Q),
    "solve": with_gradient(lambda A: linalg.solve(A[:5], A[5])),
    "svdvals": with_gradient(linalg.svdvals),
    "pinv": with_gradient(linalg.pinv),
    "eig": with_gradient(lambda A: linalg.eigvals(A[:5]).abs()),
    "volume": with_gradient(lambda A: tq.linalg.volume(A[:5])),
    "lsqr": lambda A: tq.lsqr(A, A.flip(0)[:, 0]).solution,
    "gmres": lambda A: tq.gmres(A[:5], A[5]).solution,
}
OF_IMAGES = {
    **{
        f"the layer with {method}": with_gradient(tq.nn.CUR(4, method=method))
        for method in METHODS
        if method != "rect_maxvol"
    },
    "the layer with the cross core": with_gradient(tq.nn.CUR(4, core="cross", swaps=3)),
    "the layer at given indices": with_gradient(lambda x: tq.nn.CUR(2)(x, ([1, 9], [20, 3]))),
    "the layer's second derivative": second_derivative(tq.nn.CUR(3)),
    "a model": with_gradient(
        lambda x: tq.nn.CUR(3)(tq.nn.Linear(24, 9).to(x.device)(tq.from_rgb(x))).abs()
    ),
    "compress": lambda x: tq.decompress(tq.compress(x[0], 4)),
    "compress to a PSNR": lambda x: tq.decompress(tq.compress(x[0], psnr=24)),
    "compress a batch": lambda x: restored(tq.compress((x * 255).byte(), 4), x.device),
    "crop one picture": lambda x: tq.decompress(tq.compress(x[0], 4), crop=[1, 2, 9, 11]),
    "inpaint": lambda x: tq.inpaint(x[0], x[1, 0] > x[1, 0].min() + 0.02, rounds=2),
    "a float64 core": with_a_float64_core,
    "psnr": lambda x: tq.metrics.psnr(x, x.flip(0)),
}


def tensors_of(result):
    for leaf in tree_leaves(result):
        fields = vars(leaf).values() if dataclasses.is_dataclass(leaf) else [leaf]
        yield from (plain(x) for x in fields if isinstance(x, torch.Tensor))


def compare(function, given, device):
    def results(x):
        torch.manual_seed(1)
        return list(tensors_of(function(x)))

    pairs = list(zip(results(given.to(device)), results(given), strict=True))
    assert pairs
    for found, expected in pairs:
        assert found.device == device
        size = float(expected.detach().abs().max()) if expected.is_floating_point() else 0
        torch.testing.assert_close(found.cpu(), expected, rtol=0, atol=2e-5 * size)


def report():
    """Each case's traceback, or None. This runs in a process of its own."""
    from tests.stand_in_device import install

    torch.manual_seed(0)
    device, A = install(), randn(12, 5, dtype=torch.float32)
    images = (photograph()[:, 40:64, 30:78] / 255).unflatten(2, (2, 24)).movedim(2, 0).contiguous()
    refused = {"float64": torch.Tensor.double, "pdist": lambda x: torch.pdist(x[0, 0])}
    failures = {}
    for cases, given in ((OF_MATRICES, A), (OF_IMAGES | refused, images)):
        for name, function in cases.items():
            try:
                failures[name] = compare(function, given, device)
            except Exception:
                failures[name] = traceback.format_exc()
    print(json.dumps(failures))


@pytest.fixture(scope="module")
def failures():
    if not hasattr(torch._C, "_acc"):
        pytest.skip("this torch can't make a device in Python")
    program = "from tests.kernels.runtime.test_hosting import report; report()"
    return json.loads(subprocess.check_output([sys.executable, "-c", program], cwd=ROOT))


@pytest.mark.parametrize("name", [*OF_MATRICES, *OF_IMAGES])
def test_the_result_is_the_cpus_and_lies_on_the_device(name, failures):
    assert failures[name] is None, failures[name]


def test_the_stand_in_refuses_what_mps_does(failures):
    assert "float64" in failures["float64"] and "no kernel for _pdist" in failures["pdist"]
