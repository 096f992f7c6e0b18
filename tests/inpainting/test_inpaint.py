import functools
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchquat as tq
from scripts.experiments import inpainting as peers
from tests.reference import adjoint, phi, unphi
from tests.samples import DEVICES, awkward_images, photograph
from torchquat._inpainting import kriging, patches, refinement


def noise(*shape, share=0.5):
    return torch.rand(*shape[:-2], 3, *shape[-2:]), torch.rand(shape) < share


@pytest.mark.parametrize("device", DEVICES)
def test_known_pixels_stay_and_holes_are_never_read(device):
    image, known = (x.to(device) for x in noise(13, 18))
    damaged = torch.where(known, image, torch.nan)
    result = tq.inpaint(damaged, known, rounds=2)
    assert torch.equal(result, tq.inpaint(image, known, rounds=2))
    assert torch.equal(result[:, known], image[:, known]) and damaged[:, ~known].isnan().all()
    assert result.min() >= 0 and result.max() <= 1


def test_progress_rises_to_its_total():
    calls = []
    tq.inpaint(*noise(2, 9, 9), rounds=3, progress=lambda *call: calls.append(call))
    done, totals = zip(*calls, strict=True)
    assert len(set(totals)) == 1 and list(done) == sorted(done) and len(set(done)) > 5
    assert done[0] == 0 and done.index(totals[0]) == len(done) - 1


@pytest.mark.parametrize("damage", [peers.scattered, peers.text, peers.scratches])
def test_it_beats_interpolation_on_a_photograph(damage):
    image = photograph(step=1)[:, 350:398, 130:178] / 255
    known = damage(48, 48, np.random.default_rng(0))
    ours, *theirs = (
        tq.metrics.psnr(image, method(image * known, known))
        for method in (functools.partial(tq.inpaint, rounds=5), peers.linear, peers.biharmonic)
    )
    assert ours > max(theirs) + 0.5


def test_a_prediction_is_the_conditional_mean_under_the_groups_covariance():
    side, reach = 4, patches.REACH
    windows = torch.rand(2, 3, side + 2 * reach, side + 2 * reach, dtype=torch.float64)
    known = torch.rand(2, side**2) < torch.tensor([[0.3], [0.8]])
    predictions = kriging.predict(windows, known)[0]
    prior = kriging._prior(kriging._positions(side, windows)).numpy()
    for window, seen, found in zip(windows.numpy(), known.numpy(), predictions, strict=True):
        every = np.lib.stride_tricks.sliding_window_view(window, (side, side), (1, 2))
        every = np.pad(every.reshape(3, -1, side**2).T, ((0, 0), (0, 0), (1, 0)))
        levels, middle = every.mean(0), every.shape[1] // 2
        distances = ((every - every[:, middle, None]) ** 2).sum(2).mean(0)
        distances -= 0.5 * ((levels - levels[middle]) ** 2).sum(1)
        nearest, centred = distances.argsort()[1:49], every - levels
        own = centred[:, middle, None]
        spread = distances[nearest[:8]].mean() + 1e-3 * (own**2).mean() + 4e-6
        weights = np.exp(-distances[nearest] / (2 * spread))[:, None]
        weights /= weights.sum()
        mean = (centred[:, nearest] * weights).sum(1, keepdims=True)
        d = phi((centred[:, nearest] - mean) * np.sqrt(weights))
        covariance, rows = (
            d @ adjoint(d) + 0.4 * spread * np.kron(np.eye(2), prior),
            np.tile(seen, 2),
        )
        step = covariance[:, rows] @ np.linalg.solve(
            covariance[rows][:, rows], phi(own - mean)[rows]
        )
        assert np.allclose(found.T, (mean + unphi(step) + levels[middle])[:, 0, 1:], atol=1e-10)


def test_awkward_images_in_a_batch():
    images = torch.stack(list(awkward_images(12, 12).values()))
    known = torch.rand(12, 12) < 0.6
    result = tq.inpaint(images, known, rounds=2)
    assert result.isfinite().all() and torch.allclose(result[:3], images[:3], atol=1e-6)
    assert torch.equal(result[4], tq.inpaint(images[4], known, rounds=2))


def test_a_pattern_that_repeats_exactly_is_restored():
    image = torch.rand(3, 4, 4).repeat(1, 10, 10)
    known = torch.ones(40, 40, dtype=torch.bool)
    known[18:21, 18:21] = False
    assert (tq.inpaint(image * known, known) - image).abs().max() < 0.02


@pytest.mark.parametrize("size", [(1, 2), (1, 9), (7, 1), (3, 40)])
def test_one_known_pixel_fills_an_image_of_any_size(size):
    image, known = noise(*size, share=0)
    known[-1, -1] = True
    assert torch.equal(tq.inpaint(image, known, rounds=1), image[:, -1:, -1:].expand_as(image))


def test_a_wide_hole_in_a_corner_is_bridged_smoothly():
    image = torch.linspace(0, 1, 64).expand(3, 64, 64)
    known = torch.ones(64, 64, dtype=torch.bool)
    known[:30, 20:50] = False
    assert (tq.inpaint(image * known, known, rounds=3) - image).abs().max() < 0.05


@pytest.mark.parametrize(
    ("dtype", "unit"),
    [(torch.uint8, 255), (torch.uint16, 65535), (torch.float16, 1), (torch.float32, 2.0**-100)],
)
def test_dtypes_and_units(dtype, unit):
    image, known = noise(9, 9)
    given = (image * unit).to(dtype)
    expected = tq.inpaint(given.float() / unit, known, rounds=1) * unit
    with torch.autocast("cpu"):
        result = tq.inpaint(given.requires_grad_(dtype.is_floating_point), known, rounds=1)
    assert result.dtype == dtype
    assert torch.equal(result.double()[:, known], given.double()[:, known])
    assert torch.equal(
        result, (expected if dtype.is_floating_point else expected.round()).to(dtype)
    )


def test_nothing_to_fill():
    image, known = noise(2, 5, 6, share=1)
    result = tq.inpaint(image, known)
    assert torch.equal(result, image) and result.data_ptr() != image.data_ptr()
    assert tq.inpaint(image[:0], known[0]).shape == (0, 3, 5, 6)


def test_errors():
    image, known = noise(2, 5, 6)
    for arguments, options, kind, message in (
        ((image, known.float()), {}, TypeError, "known must be boolean"),
        ((image, known.mT), {}, ValueError, r"known must have shape \(5, 6\) or \(2, 5, 6\)"),
        ((image[0], known), {}, ValueError, r"known must have shape \(5, 6\)"),
        ((image, known & torch.tensor([True, False])[:, None, None]), {}, ValueError, "no pixel"),
        ((image / 0, known), {}, ValueError, "among its known pixels"),
        ((image[:, :1], known), {}, ValueError, r"shape \(\.\.\., 3, H, W\)"),
        ((image.long(), known), {}, TypeError, "uint8 or uint16"),
        ((tq.from_rgb(image), known), {}, TypeError, "plain tensor"),
        ((image, known), {"rounds": 0}, ValueError, "rounds must be at least 1"),
        ((image, known), {"progress": True}, TypeError, "progress must be a function"),
    ):
        with pytest.raises(kind, match=message):
            tq.inpaint(*arguments, **options)


def test_a_gpu_gets_blocks_that_suit_its_memory(monkeypatch):
    def block(gibibytes, itemsize=4):
        properties = SimpleNamespace(total_memory=gibibytes * 2**30)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)
        return refinement.patches_at_once(
            SimpleNamespace(is_cuda=True, device=0, itemsize=itemsize)
        )

    assert [block(8), block(8, 8), block(40), block(180)] == [1024, 512, 5120, 8192]


def test_the_size_of_the_blocks_changes_only_the_rounding(monkeypatch):
    image, known = noise(70, 70)
    expected = tq.inpaint(image.double(), known, rounds=1)
    monkeypatch.setattr(refinement, "patches_at_once", lambda like: 8192)
    assert torch.allclose(tq.inpaint(image.double(), known, rounds=1), expected, atol=1e-9)
