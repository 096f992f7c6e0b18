"""Batches that stay compressed."""

import copy
import io
import itertools
import pickle

import pytest
import torch
from torch.utils.data import DataLoader, StackDataset, Subset, default_collate

import torchquat as tq
from tests.backend_choice import every_backend, using
from tests.reference import array, hamilton
from tests.samples import DEVICES, awkward_images, photograph
from torchquat._compression import batches

pytestmark = pytest.mark.filterwarnings("ignore:at rank .* more than")


def crops():
    """uint8 ``(6, 3, 24, 32)``."""
    return photograph()[:, :48, :96].unfold(1, 24, 24).unfold(2, 32, 32).flatten(1, 2).movedim(1, 0)


def hard_images():
    low_rank = torch.rand(2, 3, 24, 3) @ torch.rand(2, 1, 3, 32) / 3
    return torch.cat(
        (crops() / 255, low_rank, torch.stack([*awkward_images().values()]).clamp(0, 1))
    )


def rounded(images):
    return (images.clamp(0, 1) * 255).round()


def assert_same(found, expected):
    for name in ("C", "U", "R", "rows", "cols"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=0, atol=0)


@every_backend
@pytest.mark.parametrize("core", ["projection", "cross"])
@pytest.mark.parametrize("rank", [1, 8, 24])
def test_each_image_is_as_good_as_the_layers(backend, core, rank):
    pixels, floats = rounded(hard_images()).byte(), 0.999 * hard_images()
    layer = tq.nn.CUR(rank, core=core)
    with using(backend):
        for images, given in ((pixels / 255, pixels), (floats, floats)):
            expected = (
                rounded(layer(images)) / 255 if given is pixels else layer(images).clamp(0, 1)
            )
            found = tq.decompress(tq.compress(given, rank, core=core))
            least = tq.metrics.psnr(images, expected)
            if given is pixels:  # above 60 dB, a few pixels halfway between two levels decide
                least = least.where(least.isinf(), least.clamp_max(60))
            else:  # floats that the layer returns unchanged come back to their own rounding
                least = least.clamp_max(110)
            assert (tq.metrics.psnr(images, found) >= least - 0.3).all()


@pytest.mark.parametrize("device", DEVICES)
def test_the_images_are_the_product_of_their_own_pixels(device):
    images = crops().view(2, 3, 3, 24, 32).to(device)
    compressed = tq.compress(images, 5)
    assert compressed.C.dtype == compressed.R.dtype == torch.uint8
    assert compressed.nbytes == 6 * (3 * 5 * (24 + 32) + 16 * 5**2 + 16 * 5)
    one, pixels = compressed[1, 2].to("cpu"), images[1, 2].movedim(0, 2).cpu()
    assert torch.equal(one.C, pixels[:, one.cols]) and torch.equal(one.R, pixels[one.rows])
    c, r = (array(tq.from_rgb(x.movedim(2, 0).double() / 255)) for x in (one.C, one.R))
    left = hamilton(c[:, :, None], one.U.double().numpy()[None]).sum(1)
    product = torch.tensor(hamilton(left[:, :, None], r[None]).sum(1))[..., 1:].movedim(2, 0)
    restored = tq.decompress(compressed)
    assert restored.shape == images.shape and restored.device == images.device
    assert (restored[1, 2].cpu() - product.clamp(0, 1)).abs().max() <= 0.501 / 255
    assert (restored[1, 2].cpu() - tq.decompress(one)).abs().max() <= 1.001 / 255


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
def test_floats_that_are_pixels_are_kept_as_such(dtype):
    white = torch.iinfo(dtype).max
    pixels = torch.randint(white + 1, (2, 3, 6, 7)).to(dtype)
    from_floats, from_pixels = (tq.compress(x, 6) for x in (pixels.double() / white, pixels))
    assert from_floats.C.dtype == from_pixels[[1, 0]].R.dtype == dtype
    assert torch.equal(tq.decompress(from_floats), pixels.float() / white)


@pytest.mark.parametrize("method", ["residual", "random", "rect_maxvol"])
def test_other_methods_give_what_cur_gives(method):
    images = 0.999 * crops() / 255
    expected = tq.to_rgb(tq.cur(tq.from_rgb(images), 4, method=method).reconstruct()).clamp(0, 1)
    found = tq.decompress(tq.compress(images, 4, method=method))
    assert torch.allclose(found, expected, atol=1e-4)


def test_a_large_set_goes_in_parts_and_an_empty_one_has_its_shapes(monkeypatch):
    whole = tq.compress(crops(), 4)
    monkeypatch.setattr(batches, "_NUMBERS_AT_ONCE", 4 * 3 * 24 * 32)
    assert torch.allclose(tq.decompress(tq.compress(crops(), 4)), tq.decompress(whole), atol=0.004)
    empty = tq.compress(crops()[:0], 4)
    assert not empty and tq.decompress(empty).shape == (0, 3, 24, 32)


def test_portions_of_any_layout_agree_on_the_types(monkeypatch):
    ramp = torch.linspace(0, 1, 32)
    smooth = (1 / (1 + ramp[:24, None] * ramp)).expand(1, 3, -1, -1)  # whose core needs float64
    images = torch.cat((crops()[:4] / 255, smooth, crops()[:1] - 99.0))
    for count in (4, 5, 6):
        whole = tq.compress(images[:count], 5)
        assert whole.C.dtype == (torch.uint8 if count == 4 else torch.float32)
        with monkeypatch.context() as patch:
            patch.setattr(batches, "_NUMBERS_AT_ONCE", 1)
            found = tq.compress(images[:count].expand(2, -1, -1, -1, -1), 5)[1]
        assert found.U.dtype == whole.U.dtype == (torch.float32 if count == 4 else torch.float64)
        assert torch.equal(found.C, whole.C) and torch.equal(found.R, whole.R)
        torch.testing.assert_close(tq.decompress(found), tq.decompress(whole), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32], ids=str)
def test_the_memory_beside_the_result_does_not_grow_with_the_set(monkeypatch, dtype):
    def peak(count):
        images = (crops() if dtype == torch.uint8 else crops() / 255).expand(count, -1, -1, -1, -1)
        with torch.profiler.profile(profile_memory=True) as profile:
            compressed = tq.compress(images, 8)
        events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
        changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
        return max(itertools.accumulate(changes)) - compressed.nbytes

    monkeypatch.setattr(batches, "_NUMBERS_AT_ONCE", 4 * crops().numel())
    assert 0 < peak(40) < 1.1 * peak(8)


@pytest.mark.parametrize("index", [slice(2), 3, slice(None, None, 50)], ids=str)
def test_a_slice_is_saved_and_copied_without_the_rest(index):
    part, file = tq.compress(crops() - 9.0, 8)[torch.arange(100) % 6][index], io.BytesIO()
    torch.save({"validation": part}, file)
    assert max(file.tell(), len(pickle.dumps(part))) < part.nbytes + 4096
    file.seek(0)
    for found in (torch.load(file, weights_only=True)["validation"], copy.deepcopy(part)):
        assert torch.equal(tq.decompress(found), tq.decompress(part))
        assert found.C.untyped_storage().nbytes() == found.C.nbytes


def test_an_index_selects_as_in_a_tensor_of_the_batchs_shape():
    compressed = tq.compress(crops().view(2, 3, 3, 24, 32), 3)
    numbers, flat = torch.arange(6).view(2, 3), tq.compress(crops(), 3)
    mask = torch.tensor([[True, False, True], [False, False, True]])
    for index in (1, -1, slice(1), (0, 2), (..., 1), [1, 0], (slice(None), [2, 2]), mask, None):
        assert torch.equal(compressed[index].C, flat.C[numbers[index]])
        assert torch.equal(compressed[index].cols, flat.cols[numbers[index]])
    assert [len(each) for each in compressed] == [3, 3]
    for index in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            compressed[index]


def test_one_picture_is_true_and_has_no_items():
    one = tq.compress(crops()[0], 3)
    assert one
    for ask in (len, lambda x: x[0]):
        with pytest.raises(TypeError, match="one picture"):
            ask(one)


def test_a_batch_is_saved_and_moved(tmp_path):
    compressed = tq.compress(crops(), 3)
    torch.save(compressed, tmp_path / "set.pt")
    assert_same(torch.load(tmp_path / "set.pt", weights_only=True), compressed)
    # A meta tensor has no values, so any read from the device would raise.
    assert tq.decompress(compressed.to("meta")[1:]).shape == (5, 3, 24, 32)
    tq.io.write_compressed(tmp_path / "one.npz", compressed[4])
    assert_same(tq.io.read_compressed(tmp_path / "one.npz"), compressed[4])


@pytest.mark.parametrize("workers", [0, 1])
def test_a_data_loader_batches_it_alone_and_with_labels(workers):
    compressed = tq.compress(crops(), 3)
    first, last = DataLoader(Subset(compressed, [5, 0, 3]), batch_size=2, num_workers=workers)
    assert_same(first, compressed[[5, 0]])
    assert_same(last, compressed[[3]])
    labelled = StackDataset(compressed, torch.arange(6))
    for batch, labels in DataLoader(labelled, batch_size=4, shuffle=True, num_workers=workers):
        assert_same(batch, compressed[labels])


def test_pictures_of_different_depths_collate_and_those_of_different_ranks_do_not():
    items = [tq.compress(crops()[0], 3), tq.compress(0.999 * crops()[1] / 255, 3)]
    expected = torch.stack([tq.decompress(item) for item in items])
    assert torch.allclose(tq.decompress(default_collate(items)), expected, atol=0.501 / 255)
    with pytest.raises(ValueError, match="same size, rank"):
        default_collate([items[0], tq.compress(crops()[1], 4)])


@pytest.mark.parametrize("dtype", [None, torch.float64, torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("depths", [(0, 1), (0, 2), (1, 2), (2, 1, 0), (2, 2)], ids=str)
def test_every_item_of_a_collated_batch_is_written_and_read_back(tmp_path, depths, dtype):
    floats = 0.999 * crops() / 255
    pictures = crops()[0], (floats[1] * 65535).round().to(torch.uint16), floats[2]
    items = [tq.compress(pictures[depth], 5) for depth in depths]
    batch = default_collate(items)
    assert batch.C.dtype == batch.R.dtype == (torch.float32 if 2 in depths else torch.uint16)
    for found, item in zip(tq.decompress(batch), items, strict=True):
        assert torch.allclose(found, tq.decompress(item), atol=0.51 / 255, rtol=0)
    for item in batch.to(dtype) if dtype else batch:
        tq.io.write_compressed(tmp_path / "item.npz", item)
        again = tq.io.read_compressed(tmp_path / "item.npz")
        assert_same(again.to(dtype) if dtype else again, item)


@pytest.mark.parametrize("cat", [torch.cat, torch.concat, torch.concatenate])
def test_batches_are_joined_as_tensors_of_their_shapes(cat):
    flat, numbers = tq.compress(crops(), 3), torch.arange(6).view(2, 3)
    assert_same(cat([flat[:2], flat[:0], flat[2:]]), flat)
    for dim in (0, 1, -1, -2):
        parts = numbers, numbers.flip(0, 1)
        expected = flat[torch.cat(parts, dim)]
        assert_same(cat(tuple(flat[part] for part in parts), dim), expected)
        assert_same(cat(tensors=[flat[part] for part in parts], axis=dim), expected)


def test_batches_of_different_depths_are_joined_without_loss():
    floats = 0.999 * crops() / 255
    deep = tq.compress((floats * 65535).round().to(torch.uint16), 3).to(torch.float64)
    shallow = tq.compress(crops(), 3)
    for parts in ((shallow, deep), (deep, deep), (tq.compress(floats, 3), shallow, deep)):
        joined = torch.cat(parts)
        assert joined.U.dtype == torch.float64 and joined.C.dtype == joined.R.dtype
        expected = torch.cat([*map(tq.decompress, parts)])
        assert torch.allclose(tq.decompress(joined), expected, atol=0.51 / 255, rtol=0)


def test_what_cannot_be_joined_says_why():
    batch = tq.compress(crops(), 3)
    for other, message in (
        (tq.compress(crops()[..., :20], 3), r"sizes differ: \(24, 32\) and \(24, 20\)"),
        (tq.compress(crops()[:, :1], 3), "channels differ: 3 and 1"),
        (tq.compress(crops(), 4), "ranks differ: 3 and 4"),
        (tq.compress(crops(), 3, method="grid"), "methods differ: 'gram' and 'grid'"),
        (tq.compress(crops(), 3, method="gram", core="cross"), "cores differ"),
        (batch[0], "single picture"),
        (batch[None], r"differ only in dim 0, but they are \[\(6,\), \(1, 6\)\]"),
    ):
        with pytest.raises(ValueError, match=message):
            torch.cat([batch, other])
    with pytest.raises(ValueError, match="dim must be from -1 to 0"):
        torch.cat([batch, batch], 1)
    for call, message in (
        (lambda: torch.cat([crops(), batch]), "with a Tensor"),
        (lambda: torch.cat([batch], out=torch.empty(0)), "no out="),
        (lambda: torch.cat(batch), "cat"),
        (lambda: torch.stack([batch, batch]), "stack doesn't take a CompressedImage"),
    ):
        with pytest.raises(TypeError, match=message):
            call()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_result_larger_than_the_pixels_is_warned_of(shape):
    pixels = torch.randint(256, (*shape, 3, 224, 224), dtype=torch.uint8)
    for image in (pixels, pixels / 255):
        assert tq.compress(image, 63, method="grid").nbytes < pixels.nbytes
        with pytest.warns(UserWarning, match="more than the 150,528 of its 8-bit") as warnings:
            compressed = tq.compress(image, 64, method="grid")
        assert warnings[0].filename == __file__
        assert f"takes {compressed.nbytes // max((1, *shape)):,} bytes" in str(warnings[0].message)
    assert tq.compress(0.999 * pixels / 255, 64, method="grid").C.dtype == torch.float32
    assert not tq.compress(pixels[None][:0], 64, method="grid")
    with pytest.warns(UserWarning, match="more than the"):
        tq.compress(crops()[0], psnr=99)


def test_what_is_for_one_picture_says_so(tmp_path):
    with pytest.raises(ValueError, match="psnr= is for one picture"):
        tq.compress(crops(), psnr=30)
    with pytest.raises(ValueError, match="holds one picture, but compressed is a batch of 6"):
        tq.io.write_compressed(tmp_path / "set.npz", tq.compress(crops(), 3))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("images", "rank", "message"),
    [
        (torch.rand(2, 3, 5, 6), 6, "shorter side of the images"),
        (torch.rand(2, 5, 6, 3), 2, r"\(\.\.\., C, H, W\) with C from 1 to 4"),
        (torch.full((2, 3, 5, 6), torch.nan), 2, "without NaN"),
        (torch.full((3, 5, 6), -torch.inf), 2, "without NaN and Inf"),
        (torch.ones(2, 3, 5, 6, dtype=torch.int64), 2, "uint8 or uint16"),
    ],
)
def test_bad_batches_are_refused(images, rank, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tq.compress(images, rank)
