"""Each method against its own definition."""

import numpy as np
import pytest
import torch

import torchquat as tq
from tests import reference
from tests.backend_choice import every_backend, using
from tests.reference import (
    adjoint,
    array,
    column_coefficients,
    moduli,
    phi,
    row_coefficients,
    unphi,
)
from tests.samples import photograph, randn
from torchquat._selection.registry import METHODS, Method


def leading_vectors(A, rank):
    """Quaternion singular vectors: where values are simple, each column of Φ's U is one."""
    u, _, vh = np.linalg.svd(phi(A))

    def columns(vectors):
        top, bottom = np.split(vectors[:, : 2 * rank : 2], 2)
        return np.stack((top.real, top.imag, -bottom.real, bottom.imag), -1)

    return columns(u), columns(adjoint(vh))


def literal_block_deim(u, block_size, rho):
    rows, k = [], u.shape[1]
    while (j := len(rows)) < k:
        residual = u[:, j:]
        if j:
            residual = residual - unphi(row_coefficients(u, rows, range(j)) @ phi(u[rows, j:]))
        sizes = np.linalg.norm(residual[:, 0], axis=1)
        second, first = np.sort(sizes)[-2:]
        if second < rho * first or j + block_size > k:
            rows.append(int(sizes.argmax()))
        else:
            block = residual[:, :block_size]
            chosen = literal_block_deim(block, 1, 2)  # elimination's pivots start MaxVol
            reference.swap_phase(
                lambda b=block, c=chosen: moduli(row_coefficients(b, c, range(block_size))),
                chosen,
                0.05,
            )
            rows += chosen
    return rows


@pytest.mark.parametrize(
    ("block_size", "rho"), [(1, 0.95), (3, 0.95), (3, 0.0), (4, 0.85), (3, 1.0)]
)
def test_block_deim_is_the_literal_routine(block_size, rho):
    A = randn(4, 40, 30)
    picked = tq.block_deim(A, 10, block_size=block_size, rho=rho)
    for item, rows, cols in zip(A, picked.rows, picked.cols, strict=True):
        for found, vectors in zip((rows, cols), leading_vectors(item, 10), strict=True):
            expected = literal_block_deim(vectors, block_size, rho)
            assert sorted(found.tolist()) == sorted(expected)
            assert block_size > 1 or found.tolist() == expected


@pytest.mark.parametrize("candidates", [1, 4])
def test_gmva_makes_one_swap_a_side_each_sweep(candidates):
    A, rows, cols = randn(30, 25), list(range(5)), list(range(5))
    for sweeps in range(1, 12):
        for chosen, sizes in (
            (rows, lambda: moduli(row_coefficients(array(A), rows, cols))),
            (cols, lambda: moduli(column_coefficients(array(A), rows, cols)).T),
        ):
            p, q = np.unravel_index(sizes().argmax(), sizes().shape)
            if sizes().max() > 1.05:
                chosen[q] = p
        picked = tq.gmva(A, 5, candidates=candidates, init=(range(5), range(5)), max_sweeps=sweeps)
        assert (picked.rows.tolist(), picked.cols.tolist()) == (rows, cols)
    assert picked.converged and picked.swaps > 4


def test_norm_and_leverage_take_the_largest_scores():
    A = randn(30, 20)
    for method, sides in (("norm", (array(A), array(A.mT))), ("leverage", leading_vectors(A, 4))):
        picked = tq.select(A, 4, method=method)
        expected = [np.argsort(-np.linalg.norm(side, axis=(1, 2)))[:4].tolist() for side in sides]
        assert [picked.rows.tolist(), picked.cols.tolist()] == expected


@pytest.mark.parametrize(
    ("method", "shares"), [("random", [1 / 3] * 3), ("tensor_cur", [1 / 14, 4 / 14, 9 / 14])]
)
def test_sampling_has_the_right_odds(method, shares):
    A = (tq.eye(3) * torch.tensor([1.0, 2, 3])).expand(20_000, 3, 3)
    picked = tq.select(A, 2, method=method, generator=torch.Generator().manual_seed(0))
    for indices in (picked.rows, picked.cols):
        assert (indices[:, 0] != indices[:, 1]).all()
        np.testing.assert_allclose(indices[:, 0].bincount() / 20_000, shares, atol=0.015)


def test_sketch_is_maxvol_on_the_leading_subspaces():
    A = randn(50, 5) @ randn(5, 40) + 1e-9 * randn(50, 40)
    picked = tq.select(A, 5, method="sketch")
    for indices, vectors in zip((picked.rows, picked.cols), leading_vectors(A, 5), strict=True):
        assert moduli(row_coefficients(vectors, indices, range(5))).max() <= 1.05


def test_the_better_methods_are_better_on_a_photograph():
    A = tq.from_rgb(photograph("coffee"))

    def psnr(**options):
        return tq.metrics.psnr(A, tq.cur(A, 20, **options).reconstruct(), clamp=True)

    assert (
        psnr(method="residual") > psnr(method="residual", rounds=0) > psnr(method="sketch") > psnr()
    )
    assert psnr(method="rect_maxvol", core="cross") > psnr(core="cross") + 2


@every_backend
def test_the_layer_follows_a_change_of_a_method(backend, monkeypatch):
    def last(source, rank):
        return (torch.arange(-rank, 0)[None] % size for size in source.entries.shape[1:3])

    A = tq.from_rgb(photograph(step=16))
    with using(backend):
        for name in ("maxvol", "residual"):
            layer = tq.nn.CUR(5, method=name)
            assert torch.equal(layer.select(tq.to_rgb(A)).rows, tq.select(A, 5, method=name).rows)
            monkeypatch.setitem(METHODS, name, Method(name, last, (), True, True))
            assert layer.select(A).rows.tolist() == [27, 28, 29, 30, 31]
