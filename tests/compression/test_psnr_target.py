import re

import numpy as np
import pytest
import torch

import torchquat as tq
from tests.samples import DEVICES, awkward_images, photograph

pytestmark = pytest.mark.filterwarnings("error", "ignore:at rank .* more than")


def psnr(image, compressed):
    error = np.mean((image.cpu().double() - tq.decompress(compressed).cpu()).numpy() ** 2)
    return -10 * np.log10(error) if error else np.inf


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    ("method", "target"), [("maxvol", 21), ("maxvol", 33), ("rect_maxvol", 38)]
)
def test_the_target_is_met_with_little_to_spare(device, method, target):
    image = (photograph(step=3)[..., :120] / 255).to(device)
    compressed = tq.compress(image, psnr=target, method=method)
    assert target <= psnr(image, compressed) < target + 0.6
    assert psnr(image, tq.compress(image, int(0.8 * compressed.rank), method=method)) < target


@pytest.mark.parametrize("core", ["projection", "cross"])
def test_degenerate_and_faint_pictures(core):
    images = {name: image.clamp(0, 1) for name, image in awkward_images().items()}
    for name, image in images.items():
        compressed = tq.compress(image, psnr=70, core=core)
        assert psnr(image, compressed) >= 70, name
        assert compressed.rank <= {"black": 1, "flat": 1, "duplicate_rows": 3}.get(name, 24), name
    faint = 1e-5 * photograph(step=16) / 255
    assert 120 <= psnr(faint, tq.compress(faint, psnr=120, core=core)) < 126
    for shape in ((3, 1, 1), (3, 1, 200), (3, 200, 2)):
        image = torch.rand(shape)
        assert psnr(image, tq.compress(image, psnr=90, core=core)) >= 90


def test_a_missed_target_raises():
    image = photograph(step=8) / 255
    with pytest.raises(ValueError, match=r"isn't met at rank 9.*give a rank") as refusal:
        tq.compress(image, 9, psnr=99)
    reached = float(re.search(r"gives (\S+) dB", str(refusal.value))[1]) - 5e-4
    assert reached == pytest.approx(psnr(image, tq.compress(image, 9, psnr=reached)), abs=2e-3)
    with pytest.raises(ValueError, match="isn't met at rank 9"):  # float32 rounds these
        tq.compress(torch.rand(1, 9, 9, dtype=torch.float64), psnr=170)
    assert tq.compress(image, 9, psnr=reached).rank == 9
    deep = torch.randint(65536, (3, 40, 40)).to(torch.uint16)
    assert torch.equal(tq.decompress(tq.compress(deep, psnr=300)), deep / 65535)
