"""One to four channels, and floats in any units."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import default_collate
from torchvision.transforms import v2

import torchquat as tq
from tests.backend_choice import every_backend, using
from tests.reference import phi, unphi
from tests.samples import DEVICES, photograph

pytestmark = pytest.mark.filterwarnings("ignore:at rank .* more than")

UNITS = [
    *((torch.float32, unit) for unit in (1, 1e-9, 1e-30, 1e9, 2e38)),
    *((torch.float64, unit) for unit in (1, 1e-300, 1e300)),
]
every_core = pytest.mark.parametrize("core", ["projection", "cross"])


def field(channels=4):
    """Smooth and signed, float64 ``(channels, 24, 20)``."""
    y, x = torch.linspace(0, 1, 24).double()[:, None], torch.linspace(0, 1, 20).double()
    return torch.stack([(3 * x * y + k).sin() / (1 + (x - y) ** 2) - 0.2 for k in range(channels)])


def psnr(image, found):
    image, found = (x.double() / float(image.abs().max()) for x in (image, found))
    return float(10 * ((image.max() - image.min()) ** 2 / (found - image).square().mean()).log10())


def by_numpy(image, compressed):
    """C C⁺ A R⁺ R or C B⁺ R at the same indices, through the complex embedding."""
    a = F.pad(image.double().movedim(0, 2), (4 - len(image), 0)).numpy()
    rows, cols = compressed.rows.numpy(), compressed.cols.numpy()
    c, r = phi(a[:, cols]), phi(a[rows])
    if compressed.core == "cross":
        u = np.linalg.pinv(phi(a[rows][:, cols]))
    else:
        u = np.linalg.pinv(c) @ phi(a) @ np.linalg.pinv(r)
    return torch.tensor(unphi(c @ u @ r))[..., -len(image) :].movedim(2, 0)


@every_backend
@every_core
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_channels_are_the_last_components_as_in_the_layer(backend, core, channels):
    signed, pixels = 40 * torch.randn(2, channels, 12, 14), torch.rand(2, channels, 12, 14)
    with using(backend):
        for images in (signed, pixels, (255 * pixels).byte()):
            floats, tolerance = (
                (images, 2e-3) if images.is_floating_point() else (images / 255, 0.51 / 255)
            )
            limits = (-torch.inf, torch.inf) if images is signed else (0, 1)
            batch, one = tq.compress(images, 5, core=core), tq.compress(images[1], 5, core=core)
            expected = tq.nn.CUR(5, core=core)(floats).clamp(*limits)
            torch.testing.assert_close(tq.decompress(batch), expected, rtol=0, atol=tolerance)
            assert torch.equal(one.C, images[1][..., one.cols].movedim(0, 2))
            expected = by_numpy(floats[1], one).clamp(*limits).float()
            torch.testing.assert_close(tq.decompress(one), expected, rtol=0, atol=tolerance)


@every_core
@pytest.mark.parametrize(("dtype", "unit"), UNITS, ids=str)
@pytest.mark.parametrize("shift", [0, 1.2], ids=["signed", "positive"])
def test_the_units_do_not_matter(core, dtype, unit, shift):
    image = ((field(2) + shift) * 0.7 * unit).to(dtype)
    for given in (image, image[None]):
        for rank, least in ((4, 55), (12, 110), (20, 110)):
            compressed = tq.compress(given, rank, core=core)
            for found in (tq.decompress(compressed), tq.decompress(compressed, flip=True).flip(-1)):
                assert found.dtype == dtype and psnr(given, found) > least
        columns = given[..., compressed.cols.flatten()].movedim(-3, -1)
        assert torch.equal(compressed.C, columns)


@pytest.mark.parametrize(("dtype", "unit"), UNITS, ids=str)
@pytest.mark.parametrize("target", [45, 115])
def test_a_target_refers_to_the_range(dtype, unit, target):
    image = (field(3) * unit).to(dtype)
    compressed = tq.compress(image, psnr=target)
    assert psnr(image, tq.decompress(compressed)) >= target
    assert compressed.rank == tq.compress(field(3), psnr=target).rank < 9
    assert psnr(image, tq.decompress(tq.compress(image, compressed.rank - 2))) < target


def test_a_large_offset_and_constant_fields():
    pressure = (101_325 + 50 * field(1)).float()
    compressed = tq.compress(pressure, psnr=70)
    assert psnr(pressure, tq.decompress(compressed)) >= 70 and compressed.rank < 9
    assert psnr(pressure, tq.decompress(tq.compress(pressure[None], 7))) >= 70
    for value in (-3.0, 255.0, 1e-44, -torch.finfo(torch.float32).max):
        flat = torch.full((2, 5, 6), value)
        for compressed in (tq.compress(flat, psnr=100), tq.compress(flat[None], 3)[0:1]):
            torch.testing.assert_close(
                tq.decompress(compressed).view_as(flat), flat, rtol=1e-6, atol=0
            )
    with pytest.raises(ValueError, match="scale it up"):
        tq.compress(field() * 1e-307, 12)
    with pytest.raises(TypeError, match="float16 is too narrow"):
        tq.decompress(tq.compress(pressure / 2, 3).to(torch.float16))


def test_a_value_outside_the_stored_rows_and_columns_still_sets_the_units():
    image = torch.zeros(1, 9, 9)
    image[0, 0, 1] = -4
    assert tq.decompress(tq.compress(image, 2, method="grid")).abs().max() == 0
    image = torch.linspace(0.6, 1.1, 9)[:, None] * torch.linspace(0.6, 1.1, 9)[None, None]
    compressed = tq.compress(image, 1, method="grid")
    assert max(compressed.C.max(), compressed.R.max()) < 1
    torch.testing.assert_close(tq.decompress(compressed), image)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_an_overshoot_by_rounding_counts_as_the_unit_range(dtype):
    resized = v2.Resize(37)((photograph() > 99).float()).to(dtype)
    resized[0, 0, 0], resized[0, 0, 1] = 1 + torch.finfo(dtype).eps, -1e-7
    for image in (resized, resized[None]):
        compressed = tq.compress(image, 5)
        assert tq.decompress(compressed).aminmax() == (0, 1)
        assert torch.equal(compressed.U, tq.compress(image.clamp(0, 1), 5).U)


@pytest.mark.parametrize("device", DEVICES)
def test_each_image_keeps_its_own_units_through_batches_and_crops(device):
    signs = torch.randn(3, 2, 12, 14, device=device).sign()
    parts = [(signs > 0).byte() * 255, 1e6 * signs, (signs > 0) * 0.999, 1e-200 * signs.double()]
    batches = [tq.compress(part, 4) for part in parts]
    joined = torch.cat(batches)
    units = torch.tensor([1, 1e6, 1, 1e-200], dtype=torch.float64).repeat_interleave(3)
    expected = torch.cat([tq.decompress(batch).double() for batch in batches]).cpu()
    expected /= (units := units.view(-1, 1, 1, 1))
    assert expected[:3].max() == 1 < expected[3:6].max() and expected[6:9].min() == 0
    mixed = tq.compress(torch.cat(parts[1:3]), 4)
    for compressed, at in (
        (joined, slice(12)),
        (default_collate([item for batch in batches for item in batch]), slice(12)),
        (joined[torch.arange(3, 9)], slice(3, 9)),
        (mixed, slice(3, 9)),
    ):
        found = tq.decompress(compressed).cpu() / units[at]
        torch.testing.assert_close(found, expected[at], rtol=0, atol=0.51 / 255)
    found = tq.decompress(joined, crop=(1, 2, 9, 11), size=(5, 20), flip=True).cpu() / units
    resized = v2.functional.resized_crop(expected, 1, 2, 9, 11, (5, 20)).flip(-1)
    is_own = units.flatten() != 1
    torch.testing.assert_close(found[is_own], resized[is_own], rtol=0, atol=1e-4)
    assert found[~is_own].min() >= 0 and found[~is_own].max() <= 1
