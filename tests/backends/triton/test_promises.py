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
from torchquat._backends.triton import self_check

pytestmark = pytest.mark.triton
both_cores = pytest.mark.parametrize("core", ["projection", "cross"])

# With eight columns or fewer, sixteen rows a tile.
SMALL_TILE = 128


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
    layer, image = tq.nn.CUR(5, swaps=swaps), photograph("coffee", 16).double()
    with interpreted(tile=2 * SMALL_TILE):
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


def test_where_coefficients_grow_the_torch_path_takes_over():
    A = lifted(FAMILIES["kahan"](14, 11), torch.float32, 0)
    with interpreted():
        found = tq.maxvol(A)
    with using("torch"):
        assert torch.equal(found.coefficients, tq.maxvol(A).coefficients)


@every_dtype
def test_a_batch_of_tall_matrices_in_several_parts(dtype):
    A = torch.stack((randn(20, 3), randn(20, 1) @ randn(1, 3))).to(dtype) * 3e-12
    with interpreted(tile=SMALL_TILE):
        picked = tq.rect_maxvol(A, tau=0.7)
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
        assert torch.equal(result.rows, tq.nn.CUR(3).select(A).rows)
    assert roundings_off(result.reconstruct(), A) < 200


def test_the_gradient_where_the_core_is_singular():
    layer, x = tq.nn.CUR(4, core="cross"), torch.rand(3, 9, 10, dtype=torch.float64)
    indices, weights = ([0, 1, 2, 5], [2, 2, 3, 7]), torch.randn_like(x)
    with interpreted():
        (gradient,) = torch.autograd.grad(layer(x.requires_grad_(), indices), x, weights)
    assert_near(gradient, torch.func.vjp(lambda x: layer(x, indices), x)[1](weights)[0], 1e4)
