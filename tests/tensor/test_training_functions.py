"""``out=``, ``as_quaternion``, embeddings, ``torch.fft`` and LAPACK's packed QR."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torchquat as tq
from tests.reference import distance, phi
from tests.samples import randn


def test_out_takes_the_result_even_if_it_is_an_argument():
    A, B = randn(3, 3), randn(3, 3)
    expected = A @ B
    assert torch.matmul(A, B, out=A) is A and torch.equal(A, expected)
    torch.mul(B[0], B[1], out=A[:, 1])
    assert torch.equal(A[:, 1], B[0] * B[1])


def test_an_empty_out_is_resized_and_may_be_plain_or_a_tuple():
    A, moduli = randn(4, 2), torch.empty(0)
    Q, R = result = torch.linalg.qr(A, out=(out := (A.new_empty(0), A.new_empty(0))))
    assert result.Q is out[0] and Q.shape == (4, 2) and torch.allclose(Q @ R, A)
    assert torch.equal(torch.abs(A, out=moduli), abs(A).float())
    assert torch.equal(torch.add(A.real, A.real, out=Q), tq.as_quaternion(2 * A.real))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda A, out: torch.exp(A, out=out.real), TypeError, "must be a QuaternionTensor"),
        (lambda A, out: torch.exp(A[0], out=out), RuntimeError, "only an empty out"),
        (lambda A, out: torch.exp(A.requires_grad_(), out=out), RuntimeError, "requires grad"),
        (lambda A, out: torch.abs(A, out=torch.ones(2, 2).long()), RuntimeError, "can't be cast"),
        (lambda A, out: torch.linalg.qr(A, out=(out, out[0])), RuntimeError, "has shape"),
    ],
)
def test_a_bad_out_is_left_as_it_was(call, error, message):
    out = tq.zeros(2, 2)
    with pytest.raises(error, match=message):
        call(randn(2, 2), out)
    assert not out.any()


@pytest.mark.parametrize(
    ("x", "components", "dtype"),
    [
        (2, [2, 0, 0, 0], torch.float32),
        (1 - 2j, [1, -2, 0, 0], torch.float32),
        (np.float64(0.1), [0.1, 0, 0, 0], torch.float64),
        (np.array([1j, 2], ">c16")[::-1], [[2, 0, 0, 0], [0, 1, 0, 0]], torch.float64),
        (torch.tensor([1 + 2j]).conj(), [[1, -2, 0, 0]], torch.float32),
        (torch.tensor([True]), [[1, 0, 0, 0]], torch.float32),
        (torch.ones(4).half(), [[1, 0, 0, 0]] * 4, torch.float16),
    ],
)
def test_as_quaternion_keeps_the_shape_and_the_precision(x, components, dtype):
    q = tq.as_quaternion(x)
    assert q.tolist() == components and q.dtype == dtype and tq.as_quaternion(q) is q


def test_as_quaternion_passes_gradients_and_names_what_it_cannot_take():
    z = torch.tensor([1 + 2j], requires_grad=True)
    tq.as_quaternion(z).components.square().sum().backward()
    assert z.grad == 2 * z
    for bad in ("text", None, [randn(), randn()]):
        with pytest.raises(TypeError, match="x must be a tensor, an array or numbers"):
            tq.as_quaternion(bad)


@pytest.mark.parametrize(
    "options", [{}, {"padding_idx": 2}, {"max_norm": 1.0}, {"scale_grad_by_freq": True}]
)
def test_an_embedding_is_that_of_the_rows_of_components(options):
    weight, indices = randn(4, 3).requires_grad_(), torch.tensor([[2, 0], [0, 3]])
    real = weight.components.detach().flatten(1).clone().requires_grad_()
    found = F.embedding(indices, weight, **options).components.flatten(-2)
    expected = F.embedding(indices, real, **options)
    (found + expected).sin().sum().backward()
    assert torch.equal(found, expected) and torch.equal(weight.components.flatten(1), real)
    assert torch.equal(weight.grad.components.flatten(1), real.grad)


@pytest.mark.parametrize("options", [{"sparse": True}, {"max_norm": 1.0, "norm_type": 1}])
def test_an_embedding_refuses_what_would_count_components(options):
    with pytest.raises(TypeError, match="embedding: "):
        F.embedding(torch.tensor([0]), randn(2, 2), **options)


def test_torchs_fft_has_the_exponential_of_i_on_the_left():
    x, n = randn(5, 3), torch.arange(5, dtype=torch.float64)
    matrix = torch.exp(-2j * torch.pi * n[:, None] * n / 5)
    assert torch.allclose(torch.fft.fft(x, dim=0), matrix @ x)
    assert torch.allclose(torch.fft.ifft2(torch.fft.fftn(x, norm="ortho"), norm="ortho"), x)
    assert torch.view_as_real(x) is x.components


@pytest.mark.parametrize("shape", [(4, 4), (5, 2), (2, 5), (2, 3, 3), (3, 0)])
@pytest.mark.parametrize("prepare", [torch.clone, torch.triu, torch.zeros_like, torch.ones_like])
def test_the_reflectors_of_geqrf_multiply_to_q(shape, prepare):
    A, k = prepare(randn(*shape)), min(shape[-2:])
    packed, tau = torch.geqrf(A)
    Q, R = torch.linalg.householder_product(packed[..., :k], tau), packed[..., :k, :].triu()
    assert distance(phi(Q) @ phi(R), phi(A)) < 1e-14 and R.diagonal(0, -2, -1).isreal().all()
    assert torch.allclose(Q.mH @ Q, tq.eye(k, dtype=A.dtype), atol=1e-14)
