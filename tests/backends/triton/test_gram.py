"""The method "gram" on Triton's interpreter."""

import pytest
import torch

import torchquat as tq
from tests.backends.cases import every_dtype
from tests.hard import FAMILIES, lifted, roundings_off
from tests.interpreter import interpreted
from tests.samples import awkward_images, photograph
from tests.selection.test_gram import (
    adjacent_features,
    folded,
    rows_by_least_squares,
    strong_and_faint_blocks,
    wide_image,
)

pytestmark = pytest.mark.triton


@pytest.mark.parametrize(
    ("dtype", "shape", "rank", "scale"),
    [(torch.float32, (3, 35, 70), 6, 7e30), (torch.float64, (4, 64, 17), 2, 3e-200)],
)
def test_the_picks_are_those_of_least_squares(dtype, shape, rank, scale):
    channels, height, width = shape
    image = photograph(step=4)[:, :height, :width].to(dtype) / 255
    image = torch.cat((image[:1].flip(1), image))[-channels:]
    images = torch.stack((image, image.flip(2).square()))
    with interpreted() as watch:
        picked = tq.nn.CUR(rank, method="gram").select(images * scale)
    assert watch.launches["gram.pick_rows"] == 1
    for each, *found in zip(images.double(), picked.rows, picked.cols, strict=True):
        for axis, indices in enumerate(found, 1):
            expected = rows_by_least_squares(each.movedim(axis, 0).flatten(1).numpy(), rank)
            assert sorted(indices.tolist()) == sorted(expected)


@every_dtype
@pytest.mark.parametrize("kind", ["quaternion", "chromatic", "overlapping"])
def test_a_strong_block_leaves_picks_for_a_faint_one(dtype, kind):
    A = torch.stack([strong_and_faint_blocks(kind, size) for size in (1, 1e-2, 1e-4)]).to(dtype)
    with interpreted():
        picked = tq.select(A, 3, method="gram")
    error = abs(tq.nn.CUR(3)(A, picked) - A).amax((1, 2))
    assert (error <= 100 * torch.finfo(dtype).eps * abs(A).amax((1, 2))).all()


@pytest.mark.parametrize("rank", [1, 3])
def test_awkward_images_come_back_and_nan_stays_in_its_own(rank):
    kinds, layer = awkward_images(6, 8), tq.nn.CUR(rank, method="gram")
    images = torch.stack([kinds[name] for name in ("black", "flat", "one_pixel", "flat")])
    images[3, 1, 2, 3] = torch.nan
    with interpreted():
        picked = layer.select(images)
    assert all(len(set(each)) == rank for each in picked.rows.tolist() + picked.cols.tolist())
    output = layer(images, picked)
    torch.testing.assert_close(output[:3], images[:3])
    assert output[3].isnan().all()


def test_the_hard_matrices():
    A = torch.stack([lifted(family(9, 6), torch.float32, 0) for family in FAMILIES.values()])
    with interpreted():
        picked = tq.select(A, 6, method="gram")
    for found, expected in zip(tq.nn.CUR(6)(A, picked), A, strict=True):
        assert roundings_off(found, expected) < 200


@pytest.mark.parametrize(("channels", "width"), [(3, 129), (4, 300)])
def test_a_wide_image_is_searched_in_its_fold(channels, width):
    image = wide_image(channels, width)
    with interpreted():
        picked = tq.nn.CUR(3).select(image.float())
    assert sorted(picked.rows.tolist()) == sorted(rows_by_least_squares(folded(image, 128), 3))


def test_features_in_adjacent_lines_come_back_exactly():
    image = adjacent_features(True)[:, 190:210, :300].float()
    with interpreted(watched=False):
        picked = tq.nn.CUR(6).select(image)
    assert (tq.nn.CUR(6)(image, picked) - image).abs().max() < 1e-4
