import itertools

import pytest
import torch

import torchquat as tq
from tests.reference import quaternions
from tests.samples import randn

ZERO = torch.tensor(0)
WITH_A_DIM = {
    "roll": lambda x, d: torch.roll(x, 1, d),
    "flat roll": lambda x, d: torch.roll(x, 1),
    "flip": lambda x, d: torch.flip(x, [d]),
    "sum": lambda x, d: x.sum(d, keepdim=True),
    "mean": lambda x, d: x.mean(d),
    "cumsum": lambda x, d: x.cumsum(d),
    "squeeze": lambda x, d: x.squeeze(d),
    "unsqueeze": lambda x, d: x.unsqueeze(d),
    "flatten": lambda x, d: x.flatten(d, d),
    "unflatten": lambda x, d: x.unflatten(d, (1, 1)),
    "transpose": lambda x, d: x.transpose(0, d),
    "movedim": lambda x, d: x.movedim(d, 0),
    "gather": lambda x, d: x.gather(d, ZERO),
    "index_select": lambda x, d: x.index_select(d, ZERO[None]),
    "take_along_dim": lambda x, d: x.take_along_dim(ZERO, d),
    "repeat_interleave": lambda x, d: x.repeat_interleave(2, d),
    "narrow": lambda x, d: x.narrow(d, 0, 1),
    "select": lambda x, d: x.select(d, 0),
    "unbind": lambda x, d: x.unbind(d),
    "split": lambda x, d: x.split(1, d),
    "chunk": lambda x, d: x.chunk(1, d),
    "tensor_split": lambda x, d: x.tensor_split(1, d),
    "diagonal": lambda x, d: x.diagonal(0, 0, d),
    "diag_embed": lambda x, d: x.diag_embed(0, 0, d),
    "stack": lambda x, d: torch.stack((x, 2 * x), d),
    "cat": lambda x, d: torch.cat((x, x), d),
    "hstack": lambda x, d: torch.hstack((x, 2 * x)),
    "vstack": lambda x, d: torch.vstack((x, 2 * x)),
    "prod": lambda x, d: x.prod(d, keepdim=True),
    "cumprod": lambda x, d: x.cumprod(d),
    "var": lambda x, d: x.var(d, correction=0),
    "unfold": lambda x, d: x.unfold(d, 1, 1),
    "index_add": lambda x, d: x.index_add(d, ZERO, x),
    "scatter": lambda x, d: x.scatter(d, ZERO, 3j, reduce="multiply"),
    "any": lambda x, d: x.any(d),
    "dstack": lambda x, d: torch.dstack((x, 2 * x)),
    "normalize": lambda x, d: torch.nn.functional.normalize(x, dim=d),
    "size": lambda x, d: torch.tensor(x.size(d)),
    "vector_norm": lambda x, d: torch.linalg.vector_norm(x, dim=d, keepdim=True),
    "3-norm": lambda x, d: torch.linalg.vector_norm(x, 3, d),
    "norm": lambda x, d: torch.norm(x, dim=d),
    "vecdot": lambda x, d: torch.linalg.vecdot(x, x, dim=d),
}


@pytest.mark.parametrize("function", WITH_A_DIM.values(), ids=WITH_A_DIM)
def test_a_0d_tensor_takes_the_dims_that_a_complex_one_takes(function):
    z = torch.tensor(1 + 2j)
    for dim in (0, -1, 1, -2):
        try:
            expected = function(z, dim)
        except (IndexError, RuntimeError):
            with pytest.raises((IndexError, RuntimeError)):
                function(tq.zeros(()) + z, dim)
        else:
            found = function(tq.zeros(()) + z, dim)
            assert found.shape == expected.shape and torch.allclose(found, expected)


def test_views_of_a_0d_tensor_write_through():
    q = randn()
    q.view(1, 1)[0, 0] = 2
    assert q == 2 and torch.equal(torch.roll(q * 1j, 1), q * 1j)


def test_cuts_at_tensors():
    A, places = randn(5, 3), torch.tensor([1, 3])
    assert torch.equal(A.narrow(0, places[0], 2), A[1:3])
    assert torch.equal(torch.narrow(input=A, dim=0, start=places[0], length=places[1]), A[1:4])
    for parts in (A.tensor_split(places), torch.tensor_split(A, tensor_indices_or_sections=places)):
        assert all(map(torch.equal, parts, (A[:1], A[1:3], A[3:])))
    assert [len(part) for part in A.tensor_split(places[1])] == [2, 2, 1]
    assert torch.equal(A[:2].repeat_interleave(places, 0), A[[0, 1, 1, 1]])


@pytest.mark.parametrize("tracked", [False, True])
def test_zero_as_a_base_and_infinity_as_a_divisor(tracked):
    q = quaternions([[2, 1, -3, 4], [0.5, 0, 0, 0]]).requires_grad_(tracked)
    infinite = quaternions([[0, torch.inf, 1, 0], [-torch.inf, 0, 0, torch.inf]])
    zeros = [
        0**q,
        (0 * q) ** q,
        q / torch.inf,
        q / complex(1, torch.inf),
        q / infinite,
        q * infinite.reciprocal(),
    ]
    for zero in zeros:
        assert (zero == 0).all()
        assert not tracked or (torch.autograd.grad(zero.components.sum(), q)[0] == 0).all()
    assert (0 ** (0 * q) == 1).all() and (q / (infinite * torch.nan)).isnan().all()


@pytest.mark.parametrize(
    "dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64], ids=str
)
def test_quotients_and_signs_at_the_ends_of_the_range(dtype):
    limits = torch.finfo(dtype)
    for size in (limits.tiny / 60, limits.tiny, 0.61 * limits.max):  # 1e-6 and 40,000 in float16
        x = quaternions([size, -size, size, size], dtype)
        assert torch.allclose(x / x, torch.ones((), dtype=dtype), rtol=0, atol=2 * limits.eps)
        assert torch.allclose(
            x.sgn(), quaternions([0.5, -0.5, 0.5, 0.5], dtype), rtol=0, atol=2 * limits.eps
        )


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64], ids=str)
def test_gradients_at_subnormal_vector_parts_are_those_on_the_axis(dtype):
    tiny = torch.finfo(dtype).tiny
    for function, slope in ((torch.exp, torch.e), (torch.log, 1), (torch.sqrt, 0.5)):
        x = torch.tensor([1, tiny / 64, -tiny / 512, 0], dtype=dtype)
        jacobian = torch.autograd.functional.jacobian(
            lambda x, f=function: f(tq.QuaternionTensor(x)).components, x
        )
        torch.testing.assert_close(jacobian, slope * torch.eye(4, dtype=dtype))


@pytest.mark.parametrize("w", [-100.0, -1e4, 100.0, 1e4])
def test_sigmoid_far_from_zero(w):
    x = torch.tensor([w, 0, 1, 0], requires_grad=True)
    y = tq.QuaternionTensor(x).sigmoid().components
    (gradient,) = torch.autograd.grad(y.sum(), x)
    assert y.tolist() == pytest.approx([float(w > 0), 0, 0, 0], abs=1e-37)
    assert gradient.abs().max() < 1e-37


SCALED = {
    "std": lambda A: A.std(),
    "std along a dimension": lambda A: torch.std_mean(A, 0, keepdim=True)[0],
    "std of a tuple of dimensions": lambda A: A[None].std(dim=(0, -1), correction=0),
    "corrcoef": lambda A: A.corrcoef().components,
    "psnr": lambda A: tq.metrics.psnr(A, A.flip(0)),
    "a norm of negative order": lambda A: torch.linalg.vector_norm(A, -2),
    "prod": lambda A: torch.stack((A, A, 1 / A.flip(0), 1 / A.mT)).prod(0).components,
    "lstsq": lambda A: torch.linalg.lstsq(A, A.flip(0)).solution.components,
}


@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e20, 1e30])
@pytest.mark.parametrize("function", SCALED.values(), ids=SCALED)
def test_float32_has_the_range_of_its_results_and_not_of_their_squares(function, scale):
    A = (scale * tq.randn(4, 4)).requires_grad_()
    found, expected = function(A), function(A.double())
    gradients = (torch.autograd.grad(x.sum(), A)[0].components.double() for x in (found, expected))
    for mine, exact in ((found.double(), expected), gradients):
        assert (mine - exact).norm() <= 1e-4 * exact.norm()


def test_a_large_constant_does_not_hide_a_small_spread():
    x = tq.from_vectors(1e-20 * torch.randn(9, 3))
    assert (x + 2.0**60).std().item() == pytest.approx(x.double().std().item(), rel=1e-5, abs=0)


def test_a_product_stays_zero_after_a_zero_and_survives_a_large_pair():
    units, sizes = tq.randn(6).sgn(), torch.tensor([1e-30, 1e-5, 1e30, 1e30, 1e-30, 1e3])
    q = units * sizes
    expected = torch.stack([*itertools.accumulate(q.double(), torch.mul)])
    assert (abs(q.cumprod(0) - expected) <= 1e-5 * abs(expected)).all()
    scattered = q[:1].scatter_reduce(0, torch.zeros(5, dtype=torch.int64), q[1:], "prod")
    assert torch.allclose(scattered.double(), expected[-1])
    large = torch.cat((0 * units[:1], 1e20 * units.repeat(20)))
    assert not large.cumprod(0).any() and not large.prod().any()
