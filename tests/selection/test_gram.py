"""The methods "gram" and "grid"."""

import numpy as np
import pytest
import torch

import torchquat as tq
from tests.backend_choice import every_backend, using
from tests.backends.cases import LAYOUTS, every_dtype
from tests.samples import photograph, randn
from torchquat._kernels.algebra.sketch import uniform


def rows_by_least_squares(x, count):
    """The longest row, greedy picks and one round of exchanges, with each error computed afresh."""

    def best_beside(others):
        def error(row):
            basis = np.linalg.qr(x[[*others, row]].T)[0]
            return np.linalg.norm(x - x @ basis @ basis.T)

        return min(set(range(len(x))) - set(others), key=error)

    rows = [int(np.linalg.norm(x, axis=1).argmax())]
    while len(rows) < count:
        rows.append(best_beside(rows))
    for slot in range(1, count):
        rows[slot] = best_beside(rows[:slot] + rows[slot + 1 :])
    return rows


def error_of(images, rank, method):
    return (tq.nn.CUR(rank, method=method)(images) - images).norm()


@every_backend
@every_dtype
@pytest.mark.parametrize(("height", "width", "channels"), [(35, 51, 3), (64, 17, 4)])
def test_the_picks_are_those_of_least_squares(backend, dtype, height, width, channels):
    image = photograph(step=8)[:, :height, :width].to(dtype) / 255
    image = torch.cat((image[:1].flip(1), image))[-channels:]
    expected = [
        rows_by_least_squares(image.double().movedim(axis, 0).flatten(1).numpy(), 6)
        for axis in (1, 2)
    ]
    with using(backend):
        for layout in LAYOUTS:
            laid_out = layout(image.movedim(0, -1)[None]).movedim(-1, 1)
            picked = tq.nn.CUR(6, method="gram").select(laid_out)
            assert [picked.rows[0].tolist(), picked.cols[0].tolist()] == expected


def strong_and_faint_blocks(kind, strength):
    """The strong block has rank 2, but rank 8 over the real numbers."""
    A = tq.zeros(40, 50, dtype=torch.float64)
    A[:30, :35] = randn(30, 2) @ randn(2, 35)
    corner = np.s_[20:, 20:] if kind == "overlapping" else np.s_[30:, 35:]
    m, n = A[corner].shape
    if kind == "chromatic":
        left, right = torch.rand(m, 1).double(), torch.rand(1, n).double()
        A[corner] += strength * (left * right) * tq.QuaternionTensor(left.new([0, 1, -1, 0]))
    else:
        A[corner] += strength * randn(m, 1) @ randn(1, n)
    return A


@every_backend
@every_dtype
@pytest.mark.parametrize("strength", [1, 1e-2, 1e-4])
@pytest.mark.parametrize("kind", ["quaternion", "chromatic", "overlapping"])
def test_a_strong_block_leaves_picks_for_a_faint_one(backend, dtype, strength, kind):
    A = strong_and_faint_blocks(kind, strength).to(dtype)
    with using(backend):
        for rank in (3, 5):
            error = abs(tq.nn.CUR(rank, method="gram")(A) - A).max()
            assert error <= 100 * torch.finfo(dtype).eps * abs(A).max()


def _pictures():
    photo = photograph(step=4) / 255
    gray = photo.mean(0).expand(3, -1, -1)
    marked = gray.clone()
    for at in range(6):
        marked[at % 3, 10 + 19 * at : 14 + 19 * at, 5 + 17 * at : 30 + 17 * at] = 1
    seeded = torch.Generator().manual_seed(0)
    ink = (torch.rand(128, 128, generator=seeded) < 0.3) & (torch.arange(128) % 8 < 5)[:, None]
    colours = torch.rand(3, 16, 1, generator=seeded).repeat_interleave(8, 1)
    filters = torch.randn(8, 3, 3, 3, generator=seeded)
    return {
        "photograph": photo,
        "isoluminant": photo - gray + 0.5,
        "marks on gray": marked,
        "screenshot": torch.where(ink, colours, 1.0),
        "feature maps": torch.nn.functional.conv2d(photo - 0.5, filters).relu(),
    }


@every_backend
def test_it_beats_maxvol(backend):
    with using(backend):
        for name, picture in _pictures().items():
            for rank in (4, 16):
                assert error_of(picture, rank, "gram") < error_of(picture, rank, "maxvol"), name


def folded(image, width):
    """The rows of ``(c, m, n)``, each as so many weighted sums of a run of its columns."""
    count, _, n = image.shape
    signs = 0.25 * np.sign(uniform(n, 4, image).numpy() - 0.5)
    runs = [slice(t * n // width, (t + 1) * n // width) for t in range(width)]
    weights = [signs[run] - signs[run, 1:].mean() + signs[run, 1:].size ** -0.5 for run in runs]
    pairs = zip(runs, weights, strict=True)
    return np.stack(
        [np.einsum("cmj,jc->m", image[:, :, run], w[:, -count:]) for run, w in pairs], 1
    )


def wide_image(channels, width):
    image = photograph(step=1)[:, ::20, :width].double() / 255
    return torch.cat((image[:1].flip(1), image))[-channels:]


@every_backend
@every_dtype
@pytest.mark.parametrize(("channels", "width"), [(3, 129), (4, 200), (3, 500)])
def test_a_wide_image_is_searched_in_its_fold(backend, dtype, channels, width):
    image = wide_image(channels, width)
    expected = rows_by_least_squares(folded(image, 128), 4)
    with using(backend):
        for layout in LAYOUTS:
            laid_out = layout(image.to(dtype).movedim(0, -1)[None]).movedim(-1, 1)
            assert tq.nn.CUR(4).select(laid_out).rows[0].tolist() == expected


def adjacent_features(noisy):
    """Rank 6. In one run of a fold lie three lines each way, on a ground of rank one or none."""
    image = torch.zeros(3, 400, 420, dtype=torch.float64)
    image[2] = noisy * torch.rand(400, 1).double() * torch.rand(420)
    image[:, 201:204] += torch.rand(3, 3, 420)
    image[:, :, 100 : 103 - noisy] += torch.rand(3, 400, 3 - noisy)
    return image


@every_backend
@every_dtype
@pytest.mark.parametrize("noisy", [False, True])
def test_features_in_adjacent_lines_come_back_exactly(backend, dtype, noisy):
    image = adjacent_features(noisy).to(dtype)
    with using(backend):
        for rank in (6, 9):
            error = (tq.nn.CUR(rank)(image) - image).abs().max()
            assert error <= 300 * torch.finfo(dtype).eps


@every_backend
def test_large_pictures_beat_maxvol_too(backend):
    photo = photograph(step=2) / 255
    for picture in (
        photo,
        photo - photo.mean(0) + 0.5,
        torch.cat((photo, photo.mT, photo.flip(1)), 1),
    ):
        with using(backend):
            assert error_of(picture, 12, "gram") < 0.95 * error_of(picture, 12, "maxvol")


def test_a_drawing_keeps_its_lead_on_the_native_kernels():
    drawing = torch.ones(3, 300, 700)
    for line, (top, left, length) in enumerate(torch.randint(20, 280, (24, 3)).tolist()):
        height, width = (1, 2 * length) if line % 2 else (length, 1)
        drawing[:, top : top + height, 2 * left : 2 * left + width] = 0
    with using("native"):
        assert error_of(drawing, 20, "gram") < 0.7 * error_of(drawing, 20, "maxvol")


@every_backend
def test_a_long_thin_image_is_searched_in_groups(backend):
    """One Gram matrix of its rows would take 40 GB. Each mark is in another group."""
    strip = photograph(step=1)[:, :, :6].repeat(1, 200, 1) / 255
    marks = [7, 50_001, 102_399]
    for at, row in enumerate(marks):
        strip[at, row, 2 * at] = 30
    with using(backend):
        picked = tq.nn.CUR(5, method="gram").select(strip)
    assert set(marks) <= set(picked.rows.tolist()) and len(set(picked.rows.tolist())) == 5


@every_backend
def test_nan_affects_only_its_image(backend):
    images, layer = (photograph(step=16) / 255).repeat(3, 1, 1, 1), tq.nn.CUR(5, method="gram")
    images[1, 0, 3, 4] = torch.nan
    with using(backend):
        output = layer(images)
        assert output[1].isnan().all() and torch.equal(output[0], output[2])
        torch.testing.assert_close(output[0], layer(images[0]))


def test_the_grid_takes_the_middles_of_equal_stretches():
    picked = tq.select(randn(2, 12, 4), 4, method="grid")
    assert picked.rows.tolist() == [[1, 4, 7, 10]] * 2
    assert picked.cols.tolist() == [[0, 1, 2, 3]] * 2
