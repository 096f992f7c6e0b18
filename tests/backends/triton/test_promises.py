"""The promises of the other back ends, on Triton's interpreter and at sizes that it can bear."""

import pytest
import torch

import torchquat as tq
from tests.backend_choice import using
from tests.backends.cases import LAYOUTS, assert_near, every_dtype
from tests.hard import FAMILIES, assert_interpolates, lifted, roundings_off
from tests.interpreter import interpreted
from tests.nn import test_low_rank
from tests.reference import array, column_coefficients, hamilton, moduli, row_coefficients
from tests.samples import awkward_images, photograph, randn
from torchquat._backends.triton import selection, self_check
from torchquat._kernels.algebra.scaling import finite_scale
from torchquat._kernels.select.passes import equilibrating_scales

pytestmark = pytest.mark.triton
both_cores = pytest.mark.parametrize("core", ["projection", "cross"])

# Sixteen rows and columns a tile.
SMALL_TILE = 256


@every_dtype
def test_entrywise_products_broadcast_in_any_layout(dtype):
    p, q = randn(3, 400, dtype=dtype), randn(400, dtype=dtype)
    for layout in LAYOUTS:
        left = tq.QuaternionTensor(layout(p.components))
        for x, y in ((left, q), (q[7], left), (left[:, :1], left)):
            with interpreted():
                found = x * y
            assert_near(found, torch.tensor(hamilton(array(x), array(y)), dtype=dtype), 4)


@both_cores
@pytest.mark.parametrize(
    ("dtype", "channels", "scale"), [(torch.float32, 3, 7e30), (torch.float64, 4, 3e-200)]
)
def test_both_passes_are_the_formulas(core, dtype, channels, scale):
    layer = tq.nn.CUR(3, core=core)
    images, weights = torch.randn(2, 1, channels, 34, 18, dtype=dtype)
    images, weights = (images * scale).requires_grad_(), weights.mT.contiguous().mT
    with interpreted(tile=SMALL_TILE):
        output, indices = layer(images, return_indices=True)
        (gradient,) = torch.autograd.grad(output, images, weights)
    expected, pull_back = torch.func.vjp(lambda x: layer(x, indices), images.detach().double())
    assert_near(output, expected.to(dtype), 200)
    assert_near(gradient, pull_back(weights.double())[0].to(dtype), 400)


@pytest.mark.parametrize("swaps", [None, 0, 3])
def test_the_layer_picks_what_torch_picks(swaps):
    layer, image = tq.nn.CUR(5, method="maxvol", swaps=swaps), photograph("coffee", 16).double()
    with interpreted(tile=SMALL_TILE):
        found = layer.select(image)
    with using("torch"):
        expected, start = layer.select(image), tq.nn.CUR(5, swaps=0).select(image)
    rows, cols = found.rows.tolist(), found.cols.tolist()
    assert (set(rows), set(cols)) == (set(expected.rows.tolist()), set(expected.cols.tolist()))
    assert (swaps == 0) == ((rows, cols) == (start.rows.tolist(), start.cols.tolist()))
    if swaps is None:
        for side in (row_coefficients, column_coefficients):
            assert moduli(side(array(tq.from_rgb(image)), rows, cols)).max() <= 1.05


@both_cores
def test_at_low_rank_the_layer_is_the_identity(core):
    with interpreted():
        test_low_rank.test_a_direction_that_keeps_the_rank_within_k_is_its_own_derivative(
            test_low_rank.ROUTES["layer"], 6, 4, 3, core, torch.float32
        )
        test_low_rank.test_indices_that_miss_the_image_are_no_identity(core, torch.float32)


@both_cores
def test_awkward_images_come_back_and_nan_stays_in_its_own(core):
    kinds = awkward_images(6, 8)
    images = torch.stack([kinds[name] for name in ("black", "flat", "one_pixel", "ramp", "ramp")])
    images[4, 1, 2, 3] = torch.inf
    with interpreted():
        output, indices = tq.nn.CUR(3, core=core)(images.requires_grad_(), return_indices=True)
        (gradient,) = torch.autograd.grad(output, images, torch.ones_like(images))
    assert all(len(set(each)) == 3 for each in indices.rows.tolist() + indices.cols.tolist())
    assert_near(output[:4], images[:4], 100)
    assert output[4].isnan().all() and gradient[4].isnan().all() and gradient[:4].isfinite().all()


@pytest.mark.parametrize("family", FAMILIES)
def test_the_hard_matrices(family):
    A = lifted(FAMILIES[family](9, 6), torch.float32, 0)
    with interpreted():
        assert_interpolates(tq.maxvol(A), A)
        assert_interpolates(tq.rect_maxvol(A), A)
        for core in ("cross", "projection"):
            assert roundings_off(tq.nn.CUR(6, core=core)(A.mH).mH, A) < 200


def test_where_coefficients_grow_the_torch_path_takes_over(monkeypatch):
    monkeypatch.setattr(selection, "_SAFE_PEAK", 0.5)
    A = randn(14, 3)
    with interpreted() as watch:
        assert_interpolates(tq.maxvol(A), A)
    assert watch.launches["bases.householder_qr"] == 1  # the reference's basis


@every_dtype
@pytest.mark.parametrize("start", [None, [4, 17]])
def test_a_batch_of_tall_matrices_in_several_parts(dtype, start, monkeypatch):
    monkeypatch.setattr(selection, "_TILES_OF_ONE_PROGRAM", 0)
    A = torch.stack((randn(20, 3), randn(20, 1) @ randn(1, 3))).to(dtype) * 3e-12
    with interpreted(tile=SMALL_TILE):
        picked = tq.rect_maxvol(A, tau=0.7, rows=start)
    assert picked.converged.all() and picked.rank.tolist() == [3, 1]
    for a, coefficients, rows, count in zip(
        A, picked.coefficients, picked.rows, picked.count, strict=True
    ):
        assert roundings_off(coefficients[:, :count] @ a[rows[:count]], a) < 100
        lengths = torch.linalg.vector_norm(coefficients, dim=1).index_fill(0, rows[:count], 0)
        assert lengths.max() <= 0.7 and len(set(rows[:count].tolist())) == count


def test_a_spent_budget_is_not_converged():
    A = self_check.sample(torch.zeros(1), 2, 300, 5, 4)  # the trial's, which has to need swaps
    A = tq.QuaternionTensor(A)
    with interpreted(tile=2**12):
        free, bound = tq.maxvol(A, eps=0), tq.maxvol(A, eps=0, max_swaps=0)
    assert free.converged.all() and free.swaps.any() and not bound.swaps.any()
    assert torch.equal(bound.converged, free.swaps == 0)


@both_cores
def test_cur_selects_as_the_layer_does(core):
    A = randn(18, 2) @ randn(2, 20)
    with interpreted(tile=SMALL_TILE) as watch:
        result = tq.cur(A, 3, core=core)
        assert watch.launches["cross.greedy_maxvol"] == 1
        assert torch.equal(result.rows, tq.nn.CUR(3, method="maxvol").select(A).rows)
    assert roundings_off(result.reconstruct(), A) < 200


def test_the_gradient_where_the_core_is_singular():
    layer, x = tq.nn.CUR(4, core="cross"), torch.rand(3, 9, 10, dtype=torch.float64)
    indices, weights = ([0, 1, 2, 5], [2, 2, 3, 7]), torch.randn_like(x)
    with interpreted():
        (gradient,) = torch.autograd.grad(layer(x.requires_grad_(), indices), x, weights)
    assert_near(gradient, torch.func.vjp(lambda x: layer(x, indices), x)[1](weights)[0], 1e4)


@pytest.mark.parametrize("init", ["qr", "norm"])
def test_greedy_maxvol_is_dominant_on_both_sides(init):
    A = torch.stack((randn(19, 18), randn(19, 2) @ randn(2, 18))).float()
    with interpreted(tile=SMALL_TILE) as watch:
        found = tq.greedy_maxvol(A, 4, eps=0.01, init=init)
    assert watch.launches["cross.coefficients"] and found.converged.all()
    assert found.rank.tolist() == [4, 2]
    for a, rows, cols, rank in zip(A, found.rows, found.cols, found.rank, strict=True):
        for side in (row_coefficients, column_coefficients):
            assert moduli(side(array(a), rows[:rank].tolist(), cols[:rank].tolist())).max() <= 1.01


def test_a_start_that_is_dominant_keeps_its_order_and_a_poor_one_is_not_converged():
    A = randn(12, 10)
    best = tq.greedy_maxvol(A, 3)
    start = best.rows.flip(0), best.cols.roll(1)
    with interpreted():
        kept = tq.greedy_maxvol(A, 3, init=start)
        poor = tq.greedy_maxvol(A, 3, init=([0, 1, 2], [0, 1, 2]), max_sweeps=0)
    assert torch.equal(kept.rows, start[0]) and torch.equal(kept.cols, start[1])
    assert kept.converged and kept.swaps == 0 and not poor.converged


@pytest.mark.parametrize("shape", [(1, 1), (19, 4), (3, 20)])
@pytest.mark.parametrize("mode", ["reduced", "complete", "r"])
def test_qr_of_graded_and_dependent_columns(shape, mode):
    m, n = shape
    sizes = 2.0 ** torch.linspace(-120, 120, n).round()
    A = torch.stack((randn(m, n), randn(m, 1) @ randn(1, n), 0 * randn(m, n))).float()
    with interpreted(tile=SMALL_TILE):
        Q, R = torch.linalg.qr(A * sizes, mode)
    assert_near(R[0] / sizes, torch.linalg.qr(A[0].double(), mode).R.float(), 50)
    diagonal = R.diagonal(dim1=1, dim2=2).components
    assert (diagonal[..., 0] >= 0).all() and not diagonal[..., 1:].any()
    assert not R.tril(-1).components.any()
    if mode != "r":
        assert_near(Q @ (R / sizes), A, 20)
        assert_near(Q.mH @ Q, tq.eye(Q.shape[-1]).expand(3, -1, -1), 20)


@every_dtype
def test_scales_are_those_of_the_torch_kernel(dtype):
    limits = torch.finfo(dtype)
    sizes = [0, limits.tiny / 8, limits.tiny, -0.75, 1, limits.max, torch.inf, torch.nan]
    items = torch.zeros(8, 3, 5, 7, dtype=dtype)
    items[:, 2, 4, 6] = torch.tensor(sizes, dtype=dtype)
    with interpreted():
        found = finite_scale(items.contiguous(memory_format=torch.channels_last))
    with using("torch"):
        torch.testing.assert_close(found, finite_scale(items), rtol=0, atol=0, equal_nan=True)
    columns = items.permute(1, 3, 0, 2)[..., 1:]
    with interpreted():
        found = equilibrating_scales(columns, None)
    with using("torch"):
        expected = equilibrating_scales(columns, None)
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@both_cores
def test_images_that_start_anywhere_in_memory(core):
    layer, images = tq.nn.CUR(2, core=core), torch.rand(2, 3, 5, 7)[1:].requires_grad_()
    assert images.data_ptr() % 16
    with interpreted():
        output, indices = layer(images, return_indices=True)
        (gradient,) = torch.autograd.grad(output, images, images)
    expected, pull_back = torch.func.vjp(lambda x: layer(x, indices), images.detach().double())
    assert_near(output, expected.float(), 200)
    assert_near(gradient, pull_back(images.double())[0].float(), 400)
