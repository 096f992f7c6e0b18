import torch

import torchquat as tq
from tests.backend_choice import every_backend, every_native_path, on_both, using
from tests.backends.cases import assert_near, draws, every_dtype
from tests.linalg.operations import OPERATIONS
from tests.reference import adjoint, distance, phi, quaternions
from tests.samples import HARD_MATRICES
from torchquat._kernels.factor.bases import damped_basis, orthonormalize_rows

FACTORIZATIONS = [
    op for op in OPERATIONS if op.name in ("qr", "qr-complete", "lu", "svd", "svd-reduced", "eigh")
]


@every_native_path
@every_dtype
def test_factors_are_right_at_any_shape_rank_and_scale(path, dtype):
    eps = torch.finfo(dtype).eps
    matrices = [quaternions(a, dtype) for a in HARD_MATRICES.values()]
    for draw in draws(25):
        m, rank = draw.size(0), draw.choice([None, None, 0, 1, 5])
        matrices.append(
            draw.matrix(
                m, draw.choice([m, draw.size(0)]), dtype=dtype, rank=rank, scale=draw.scale()
            )
        )
    with using(path):
        for A in matrices:
            for op in FACTORIZATIONS:
                if op.applies(A.numpy(), eps):
                    B = op.smooth(A)
                    assert max(op.errors(B, op.run(B))) <= 10 * max(1, *A.shape) * eps, op.name


@every_native_path
def test_factors_that_are_unique_agree(path):
    for draw in draws(15):
        A = draw.matrix(*draw.batch(), draw.size(0), draw.size(0), dtype=torch.float64)
        for function in (torch.linalg.qr, torch.linalg.lu, lambda A: torch.linalg.svd(A)[1:2]):
            for pair in zip(*on_both(path, lambda: function(A)), strict=True):
                assert_near(*pair, 1e4)


@every_backend
@every_dtype
def test_bases_span_the_rows_at_their_rank(backend, dtype):
    eps = torch.finfo(dtype).eps
    for draw in draws(20):
        k, n, rank = draw.size(), draw.size(), draw.size(0)
        A = draw.matrix(1, k, n, dtype=dtype, rank=rank)
        with using(backend):
            plain, damped = (
                orthonormalize_rows(A.components),
                damped_basis(A.components, A.components),
            )
        assert damped[2] == (min(rank, n) < k)
        for rows, t in (plain, damped[:2], (damped[3], damped[1])):
            q, t, a = phi(rows[0].double().numpy()), phi(t[0].double().numpy()), phi(A[0])
            assert rows[0].flatten(1).any(1).sum() == min(k, n, rank)
            slack = (
                50
                * eps
                * max(1, torch.linalg.norm(tq.from_complex(torch.tensor(t))) * torch.linalg.norm(A))
            )
            assert distance(t @ a, q) < slack and distance(q @ adjoint(q) @ q, q) < slack
        q = phi(plain[0][0].double().numpy())
        assert distance(phi(A[0]) @ adjoint(q) @ q, phi(A[0])) < 50 * eps
