"""What docs/compressed-batches.md promises of quality, for every method and depth."""

import functools

import numpy as np
import pytest
import torch
from torch.utils.data import default_collate

import torchquat as tq
from tests.reference import hamilton
from tests.samples import photograph
from torchquat._selection.registry import METHODS

pytestmark = pytest.mark.filterwarnings("ignore:at rank .* more than")

WHITE = {torch.uint8: 255, torch.uint16: 65535, torch.float32: 1}
every_core = pytest.mark.parametrize("core", ["projection", "cross"])
every_depth = pytest.mark.parametrize("dtype", WHITE, ids=str)


@functools.cache
def images():
    """Smooth pictures, in which neighbouring columns are nearly dependent, and a photograph."""
    y, x = torch.meshgrid(torch.linspace(0, 1, 40), torch.linspace(0, 1, 48), indexing="ij")
    fields = [(1 / (1 + k * x * y), (-k * (x - y) ** 2).exp(), x.hypot(y) / 1.5) for k in (1, 8)]
    photo = photograph()[None, :, :40, :48] / 255
    enlarged = torch.nn.functional.interpolate(photo[..., :10, :12], (40, 48), mode="bicubic")
    return 0.999 * torch.cat((torch.stack([*map(torch.stack, fields)]), enlarged, photo)).clamp(
        0, 1
    )


def stored(floats, dtype):
    floats = floats.clamp(0, 1)
    return floats if dtype.is_floating_point else (floats * WHITE[dtype]).round().to(dtype)


def levels(compressed):
    """C U R written out in float64, in the units of the stored pixels."""
    c, r = (
        np.pad(x.double().numpy(), ((0, 0), (0, 0), (1, 0))) for x in (compressed.C, compressed.R)
    )
    left = hamilton(c[:, :, None], compressed.U.double().numpy()[None]).sum(1)
    product = torch.tensor(hamilton(left[:, :, None], r[None]).sum(1))[..., 1:].movedim(2, 0)
    white = WHITE[compressed.C.dtype]
    return (product / white).clamp(0, white)


@every_core
@every_depth
@pytest.mark.parametrize("method", sorted(set(METHODS) - {"rect_maxvol"}))
def test_no_image_is_worse_than_the_layers(method, core, dtype):
    given, white = stored(images(), dtype), WHITE[dtype]
    floats = given.float() / white
    for rank in (4, 16):
        layers = stored(tq.nn.CUR(rank, method=method, core=core)(floats), dtype).float() / white
        least = (tq.metrics.psnr(floats, layers) - 0.3).clamp_max(60 if white == 255 else 80)
        # One by one, since a single hard image gives a whole batch float64 cores.
        parts = [tq.compress(one, rank, method=method, core=core) for one in given.split(1)]
        assert (tq.metrics.psnr(floats, torch.cat([*map(tq.decompress, parts)])) >= least).all()


@every_core
@every_depth
@pytest.mark.parametrize("method", sorted(METHODS))
def test_a_batch_is_restored_within_one_level_of_its_items(tmp_path, method, core, dtype):
    compress = functools.partial(tq.compress, rank=16, method=method, core=core)
    white, level = WHITE[dtype], 1 / 255 if dtype.is_floating_point else 1
    for place, image in enumerate(stored(images(), dtype)):
        for batch in (compress(image[None]), default_collate([compress(image)])):
            item = batch[0]
            if place == 0:  # the smoothest, whose core is the hardest to keep
                tq.io.write_compressed(tmp_path / "item.npz", item)
                item = tq.io.read_compressed(tmp_path / "item.npz")
            together, alone = tq.decompress(batch)[0], tq.decompress(item)
            assert (together - alone).abs().max() * white <= 1.01 * level
            assert (together * white - levels(item)).abs().max() <= level


@pytest.mark.parametrize(
    ("method", "core"), [("leverage", "projection"), ("norm", "projection"), ("random", "cross")]
)
def test_floats_that_the_layer_leaves_unchanged_come_back_to_their_rounding(method, core):
    coarse = 0.25 + torch.rand(24, 3, 2, 2) / 2
    smooth = torch.nn.functional.interpolate(coarse, (32, 32), mode="bicubic")  # of rank 2
    low_rank = torch.cat((smooth, images()[-1:, :, :32, :32]))
    layer, compressed = (
        tq.nn.CUR(4, method=method, core=core),
        tq.compress(low_rank, 4, method=method, core=core),
    )
    is_unchanged = (layer(low_rank) == low_rank).flatten(1).all(1)
    assert is_unchanged.any()
    assert (tq.metrics.psnr(low_rank, tq.decompress(compressed))[is_unchanged] >= 110).all()
    assert torch.equal(compressed.cols[~is_unchanged], layer.select(low_rank).cols[~is_unchanged])
    for image, item in zip(low_rank.movedim(1, 3), compressed, strict=True):
        assert torch.equal(item.C, image[:, item.cols]) and torch.equal(item.R, image[item.rows])
