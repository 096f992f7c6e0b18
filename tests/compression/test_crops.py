"""``crop``, ``size`` and ``flip`` of ``decompress``, beside torchvision on the restored image."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torchvision.transforms.v2.functional import horizontal_flip, resized_crop

import torchquat as tq
from tests.samples import DEVICES, photograph
from torchquat._compression import geometry, restoring

H, W = 30, 44
BOXES = torch.tensor(
    [
        [0, 0, H, W],
        [3, 5, 20, 31],
        [H - 1, W - 1, 1, 1],
        [0, 40, H, 4],
        [28, 0, 2, W],
        [7, 9, 11, 13],
    ]
)
FLIPS = torch.tensor([True, False, True, True, False, True])
OUTSIDE = [
    [-1, 0, 5, 5],
    [0, -1, 5, 5],
    [H - 4, 0, 5, 5],
    [0, W - 4, 5, 5],
    [0, 0, 0, 5],
    [9, 9, 5, -5],
    [2**63 - 1, 0, 2**63 - 1, 5],
    [0, 0, 5, -(2**63)],
]


def tiles():
    """Floats ``(6, 3, H, W)``."""
    return (
        photograph()[:, :90, :88].unfold(1, H, H).unfold(2, W, W).flatten(1, 2).movedim(1, 0) / 255
    )


def batch(dtype=torch.uint8):
    """Of low contrast, so that no restored pixel is clamped."""
    images = 0.35 + 0.3 * tiles()
    if not dtype.is_floating_point:
        images = (images * torch.iinfo(dtype).max).round().to(dtype)
    compressed = tq.compress(images, 6)
    restored = tq.decompress(compressed)
    assert compressed.C.dtype == dtype and restored.min() > 0 and restored.max() < 1
    return compressed


def by_torchvision(compressed, boxes, size, flips):
    restored = tq.decompress(compressed).cpu()
    shape = restored.shape[:-3]
    boxes, flips = torch.as_tensor(boxes).expand(*shape, 4), torch.as_tensor(flips).expand(shape)
    result = torch.empty(*shape, 3, *size)
    for at in np.ndindex(shape):
        image = resized_crop(restored[at].double(), *boxes[at].tolist(), size)
        result[at] = horizontal_flip(image) if flips[at] else image
    return result


def assert_agrees(found, expected, dtype=torch.uint8):
    """The reference was rounded to the stored levels before it was resized."""
    rounding = 0 if dtype.is_floating_point else 0.5 / torch.iinfo(dtype).max
    torch.testing.assert_close(found.cpu(), expected, rtol=0, atol=rounding + 2e-5)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("core", [torch.float32, torch.float64, torch.float16], ids=str)
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float32], ids=str)
def test_it_agrees_with_torchvision(dtype, core, device):
    compressed = batch(dtype)
    compressed = dataclasses.replace(compressed, U=compressed.U.to(core)).to(device)
    for size in ((H, W), (7, 9), (64, 101), (5, 90), (1, 2)):
        found = tq.decompress(compressed, crop=BOXES, size=size, flip=FLIPS)
        assert found.is_contiguous() and found.device == compressed.U.device
        assert_agrees(found, by_torchvision(compressed, BOXES, size, FLIPS), dtype)


def test_every_ratio_of_lengths_agrees_with_torchvision():
    one = tq.compress(0.4 + 0.2 * torch.rand(3, 13, 13), 2)
    compressed = torch.utils.data.default_collate([one] * 13)
    boxes = [[(13 - n) // 2, n - 1, n, 14 - n] for n in range(1, 14)]
    for count in range(1, 29):
        size = count, 30 - count
        found = tq.decompress(compressed, crop=boxes, size=size)
        assert_agrees(found, by_torchvision(compressed, boxes, size, False), torch.float32)


def test_one_pixel_is_a_weighted_mean():
    compressed = batch(torch.float32)
    down, across = (1 - ((torch.arange(n) + 0.5) / n - 0.5).abs() for n in (H, W))
    expected = down @ tq.decompress(compressed) @ across / (down.sum() * across.sum())
    assert_agrees(tq.decompress(compressed, size=(1, 1))[..., 0, 0], expected, torch.float32)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float32], ids=str)
def test_without_a_size_the_pixels_are_those_of_the_whole_image(dtype):
    # In float64 no pixel is near enough to the middle of two levels to go either way.
    compressed = batch(dtype).to(torch.float64)
    for given in (compressed, compressed[2]):
        whole = tq.decompress(given)
        for options, expected in (
            ({"flip": False}, whole),
            ({"flip": True}, whole.flip(-1)),
            ({"crop": (3, 5, 20, 31)}, whole[..., 3:23, 5:36]),
            ({"crop": BOXES[1], "flip": True}, whole[..., 3:23, 5:36].flip(-1)),
        ):
            found = tq.decompress(given, **options)
            torch.testing.assert_close(found, expected.float(), rtol=0, atol=1e-7)
    found = tq.decompress(compressed[:2], crop=[[0, 1, 4, 5], [9, 8, 4, 5]])
    assert_agrees(found[1], tq.decompress(compressed)[1, :, 9:13, 8:13], torch.float32)


def test_the_result_is_clamped_after_it_is_resized():
    compressed = tq.compress((tiles() > 0.5).float(), 4)
    found = tq.decompress(compressed, size=(20, 20))
    assert found.min() == 0 and found.max() == 1


def test_boxes_and_flips_broadcast_to_any_batch():
    grid = batch()[torch.arange(6).view(2, 3)]
    boxes = BOXES[1], BOXES[:3], BOXES[:2, None], BOXES.view(2, 3, 4)
    for crop, flip in itertools.product(
        boxes, (True, FLIPS[:3], FLIPS[:2, None], FLIPS.view(2, 3))
    ):
        found = tq.decompress(grid, crop=crop, size=(8, 9), flip=flip)
        assert_agrees(found, by_torchvision(grid, crop, (8, 9), flip))
    found = tq.decompress(grid[1, 1], crop=BOXES[1], size=(8, 9), flip=FLIPS[0])
    assert_agrees(found, by_torchvision(grid[1, 1], BOXES[1], (8, 9), True))
    assert_agrees(tq.decompress(grid, size=(8, 9)), by_torchvision(grid, BOXES[0], (8, 9), False))


def test_an_empty_batch_has_its_shape():
    empty = batch()[:0]
    assert tq.decompress(empty, crop=BOXES[:0], size=(8, 9), flip=FLIPS[:0]).shape == (0, 3, 8, 9)
    assert tq.decompress(empty[None], crop=(1, 2, 3, 4)).shape == (1, 0, 3, 3, 4)
    assert tq.decompress(empty, flip=True).shape == (0, 3, H, W)


def test_every_layout_and_container_gives_the_same(monkeypatch):
    compressed = batch()
    expected = tq.decompress(compressed, crop=BOXES, size=(8, 9), flip=FLIPS)
    backwards = BOXES.flip(0).numpy()[::-1], FLIPS.flip(0).numpy()[::-1]
    for crop, flip in (
        (BOXES.tolist(), FLIPS.tolist()),
        (BOXES.byte(), tuple(FLIPS.tolist())),
        (BOXES.T.contiguous().T.int(), FLIPS.repeat_interleave(2)[::2]),
        backwards,
    ):
        found = tq.decompress(compressed, crop=crop, size=torch.Size((8, 9)), flip=flip)
        assert torch.equal(found, expected)
    monkeypatch.setattr(restoring, "_NUMBERS_IN_CACHE", 4 * 3 * 8 * 9)
    for order in itertools.permutations(range(4)):
        fields = {name: getattr(compressed, name).permute(order).contiguous() for name in "CUR"}
        back = np.argsort(order).tolist()
        strided = dataclasses.replace(compressed, **{k: x.permute(back) for k, x in fields.items()})
        found = tq.decompress(strided, crop=BOXES, size=(8, 9), flip=FLIPS)
        assert_agrees(found, expected, torch.float32)


@pytest.mark.parametrize(
    "options", [{"rank": 1}, {"rank": 4, "method": "rect_maxvol"}, {"rank": 4, "core": "cross"}]
)
def test_other_shapes_of_the_core(options):
    compressed = tq.compress(0.45 + 0.1 * tiles(), **options)
    found = tq.decompress(compressed, crop=BOXES, size=(8, 9), flip=FLIPS)
    assert_agrees(found, by_torchvision(compressed, BOXES, (8, 9), FLIPS), torch.float32)


def test_autocast_and_the_default_dtype_change_nothing():
    compressed, options = batch(), {"crop": BOXES.tolist(), "size": (8, 9), "flip": True}
    expected = tq.decompress(compressed, **options)
    torch.set_default_dtype(torch.bfloat16)
    try:
        with torch.autocast("cpu"), torch.device("meta"):
            assert torch.equal(tq.decompress(compressed, **options), expected)
    finally:
        torch.set_default_dtype(torch.float32)


def test_no_value_is_read_from_the_device():
    """A meta tensor has no values, so any read would raise."""
    compressed, boxes, flips = batch().to("meta"), BOXES.to("meta"), FLIPS.to("meta")
    for crop, flip in ((boxes, flips), (BOXES, FLIPS)):
        assert tq.decompress(compressed, crop=crop, size=(8, 9), flip=flip).shape == (6, 3, 8, 9)
    factors = compressed.C, compressed.U, compressed.R
    kernel = restoring.crops_from_factors.__wrapped__
    assert kernel(*factors, None, boxes, flips, 8, 9, False).shape == (6, 3, 8, 9)
    with pytest.raises(ValueError, match=r"crop needs size=\(height, width\)"):
        tq.decompress(compressed, crop=boxes)


@pytest.mark.parametrize("box", OUTSIDE, ids=str)
def test_a_box_outside_is_an_error_or_makes_its_image_nan(box, monkeypatch):
    black = tq.compress(torch.zeros(1, 3, H, W), 6)
    compressed, boxes = torch.cat((black, batch()[:2])), torch.tensor([box, box, [1, 2, 3, 4]])
    with pytest.raises(
        ValueError, match=rf"within the image, which is 30×44.* of image 1 is \({box[0]},"
    ):
        tq.decompress(compressed, crop=boxes.flip(0), size=(8, 9))
    monkeypatch.setattr(geometry, "is_readable", lambda boxes: False)
    found = tq.decompress(compressed, crop=boxes, size=(8, 9))
    assert found[:2].isnan().all()
    assert_agrees(found[2], by_torchvision(compressed[2], boxes[2], (8, 9), False))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"crop": BOXES}, ValueError, "boxes of different sizes"),
        ({"crop": BOXES.float()}, TypeError, "crop must hold integers"),
        ({"crop": BOXES[:, :3]}, ValueError, "crop must hold 4"),
        ({"crop": BOXES[:5]}, ValueError, r"crop must have shape \(4,\) or \(6, 4\)"),
        ({"crop": BOXES[:, None]}, ValueError, "crop must have shape"),
        ({"crop": "centre"}, TypeError, "crop must be a sequence or tensor"),
        ({"size": 8}, TypeError, r"size must be a pair \(height, width\)"),
        ({"size": (3, 8, 8)}, TypeError, "size must be a pair"),
        ({"size": (8, 0)}, ValueError, "width must be at least 1"),
        ({"size": (10**6, 10**6)}, ValueError, r"size \(1000000, 1000000\) is too large"),
        ({"size": (1, 10**8)}, ValueError, "65,536 pixels a side"),
        ({"size": (2**70, 1)}, ValueError, "too large"),
        ({"size": (60_000, 60_000)}, ValueError, "120,000,000 pixels each"),
        ({"size": (8.0, 8)}, TypeError, "height must be an integer"),
        ({"flip": 0.5}, TypeError, "flip must hold booleans"),
        ({"flip": FLIPS.long()}, TypeError, "flip must hold booleans"),
        ({"flip": "horizontal"}, TypeError, "flip must be a boolean"),
        ({"flip": FLIPS[:5]}, ValueError, r"batch's shape \(6,\), not \(5,\)"),
        ({"flip": FLIPS[:, None]}, ValueError, "batch's shape"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        tq.decompress(batch(), **options)


def test_vmap_and_a_tracer_take_the_boxes_as_inputs():
    compressed = batch()

    def crops(boxes, flips):
        return tq.decompress(compressed, crop=boxes, size=(8, 9), flip=flips)

    expected = torch.stack([*map(crops, BOXES, FLIPS)])
    assert_agrees(torch.vmap(crops, (1, 0))(BOXES.T, FLIPS), expected, torch.float32)
    assert torch.equal(make_fx(crops)(BOXES[0], FLIPS[0])(BOXES[1], FLIPS[1]), expected[1])


def test_vmap_over_pictures():
    compressed = batch()

    def restore(c, u, r):
        return tq.decompress(dataclasses.replace(compressed[0], C=c, U=u, R=r))

    found = torch.vmap(restore)(compressed.C, compressed.U, compressed.R)
    assert torch.equal(found, torch.stack([*map(tq.decompress, compressed)]))


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "dynamic"), [("inductor", None), ("aot_eager", True)])
def test_it_compiles_as_one_graph(backend, dynamic):
    def restore(compressed, boxes, flips):
        return (
            tq.decompress(compressed),
            tq.decompress(compressed, crop=boxes, size=(8, 9), flip=flips),
            tq.decompress(compressed, crop=(1, 2, 3, 4), flip=True),
            tq.decompress(compressed, size=(8, 9)),
        )

    torch.compiler.reset()
    compiled = torch.compile(restore, fullgraph=True, backend=backend, dynamic=dynamic)
    pixels, deep, field = batch(), batch(torch.uint16), tq.compress(tiles()[:, :2] - 0.5, 6)
    cases = (pixels, slice(6)), (pixels, slice(4)), (pixels, 1), (deep, slice(6))
    for compressed, at in (*cases, (field, slice(6)), (field, 1)):
        given = compressed[at], BOXES[at], FLIPS[at]
        torch.testing.assert_close(compiled(*given), restore(*given), rtol=0, atol=0)
    boxes = torch.cat((BOXES[:5], torch.tensor(OUTSIDE[:1])))
    found = compiled(pixels, boxes, FLIPS)[1]
    assert found[5].isnan().all() and found[:5].isfinite().all()


@pytest.mark.slow
def test_a_compiled_step_indexes_the_data_set_and_trains():
    compressed, weight = batch(), torch.ones(3, 1, 1, requires_grad=True)

    def loss(indices):
        images = tq.decompress(compressed[indices], crop=BOXES[indices], size=(8, 9))
        return (weight * images).square().mean()

    torch.compiler.reset()
    compiled, indices = (
        torch.compile(loss, fullgraph=True, backend="aot_eager"),
        torch.tensor([4, 1]),
    )
    torch.testing.assert_close(*(torch.autograd.grad(f(indices), weight) for f in (compiled, loss)))
