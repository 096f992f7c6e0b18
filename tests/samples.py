"""Inputs that many tests share: hard matrices, photographs, devices and optional real data."""

import functools
import os
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch

import torchquat as tq
from tests.reference import adjoint, phi, unphi

ROOT = Path(__file__).parent.parent
DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
DTYPES = [torch.float32, torch.float64]


def data_files(folder, pattern):
    """Real data that isn't part of the project; the test is skipped without it."""
    data = Path(os.environ.get("TORCHQUAT_DATA", ROOT.parent / "shared" / "data"))
    files = sorted((data / folder).glob(pattern))
    if not files:
        pytest.skip(f"no {folder}/{pattern} in the folder that TORCHQUAT_DATA names")
    return files


@functools.cache
def _pixels(name):
    return torch.from_numpy(getattr(skimage.data, name)()).permute(2, 0, 1)


def photograph(name="astronaut", step=4):
    """uint8 (3, H, W)."""
    return _pixels(name)[:, ::step, ::step].clone()


def randn(*shape, dtype=torch.float64, device="cpu", seed=None):
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    components = torch.randn(*shape, 4, dtype=torch.float64, generator=generator)
    return tq.QuaternionTensor(components.to(device, dtype))


def _unitary(rng, n):
    """The polar factor of a Gaussian Φ, which keeps Φ's structure."""
    u, _, vh = np.linalg.svd(phi(rng.standard_normal((n, n, 4))))
    return u @ vh


def with_singular_values(values, m, n, seed=0):
    rng = np.random.default_rng(seed)
    middle = np.zeros((m, n, 4))
    middle[range(len(values)), range(len(values)), 0] = values
    return unphi(_unitary(rng, m) @ phi(middle) @ _unitary(rng, n))


def with_eigenvalues(values, seed=0):
    u = _unitary(np.random.default_rng(seed), len(values))
    return unphi(u @ np.diag([*values, *values]) @ adjoint(u))


def _hard_matrices():
    rng = np.random.default_rng(1)

    def gaussian(m, n):
        return rng.standard_normal((m, n, 4))

    repeated_column, zero_column = gaussian(7, 5), gaussian(6, 6)
    repeated_column[:, 3], zero_column[:, 0] = repeated_column[:, 1], 0
    grading = np.logspace(0, -12, 7)
    return {
        "square": gaussian(6, 6),
        "tall": gaussian(9, 4),
        "wide": gaussian(4, 9),
        "blocked": gaussian(70, 70),
        "blocked_wide": gaussian(37, 50),
        "one_by_one": gaussian(1, 1),
        "column": gaussian(5, 1),
        "row": gaussian(1, 5),
        "empty": gaussian(0, 0),
        "no_rows": gaussian(0, 3),
        "no_columns": gaussian(3, 0),
        "zero": np.zeros((4, 4, 4)),
        "identity": np.eye(5)[..., None] * [1, 0, 0, 0],
        "permutation": np.eye(5)[::-1, :, None] * [0, 0, 1, 0],
        "flat": np.ones((6, 5, 4)),
        "real": gaussian(6, 6) * [1, 0, 0, 0],
        "complex": gaussian(6, 6) * [1, 1, 0, 0],
        "pure": gaussian(6, 6) * [0, 1, 1, 1],
        "unitary": with_singular_values(np.ones(8), 8, 8),
        "repeated": with_singular_values([3, 3, 3, 1, 1, 0.5], 8, 6),
        "clustered": with_singular_values(1 + 1e-13 * np.arange(6), 6, 6),
        "loosely_clustered": with_singular_values(1 + 1e-6 * np.arange(6), 6, 6),
        "low_rank": with_singular_values([2, 1], 7, 7),
        "low_rank_wide": with_singular_values([2, 2, 1], 5, 40),
        "low_rank_blocked": with_singular_values(np.ones(20), 80, 45),
        "repeated_column": repeated_column,
        "zero_column": zero_column,
        "condition_1e4": with_singular_values(np.logspace(0, -4, 12), 12, 12),
        "condition_1e14": with_singular_values(np.logspace(0, -14, 12), 12, 12),
        "graded_rows": gaussian(7, 7) * grading[:, None, None],
        "graded_columns": gaussian(7, 7) * grading[::-1, None],
        "tiny": gaussian(5, 5) * 1e-25,
        "huge": gaussian(5, 5) * 1e25,
        "indefinite": with_eigenvalues([-2, -2, -2, 0, 0, 1, 1 + 1e-12]),
    }


HARD_MATRICES = _hard_matrices()


def awkward_images(height=24, width=32):
    """Float images (3, H, W) of the kinds that break a careless CUR."""
    photo = photograph(step=8)[:, :height, :width] / 255
    letterboxed, one_pixel = photo.clone(), torch.zeros_like(photo)
    letterboxed[:, 3:-3], one_pixel[1, 5, 7] = 0, 1
    ramp = torch.linspace(0, 1, width) * torch.linspace(0.3, 1, height)[:, None]
    x = torch.linspace(0, 1, max(height, width))
    generator = torch.Generator().manual_seed(0)
    return {
        "black": torch.zeros_like(photo),
        "flat": torch.tensor([0.2, 0.5, 0.7])[:, None, None].expand_as(photo).clone(),
        "nearly_flat": 0.5 + 1e-7 * torch.randn(photo.shape, generator=generator),
        "letterboxed": letterboxed,
        "gray": photo[:1].expand_as(photo).clone(),
        "duplicate_rows": photo[:, :3].repeat_interleave(height // 3, 1),
        "ramp": torch.stack((ramp, ramp.square(), 1 - ramp)),
        "smooth": (1 / (1 + x[:height, None] + x[:width])).expand_as(photo).clone(),
        "one_pixel": one_pixel,
        "after_relu": (torch.randn(photo.shape, generator=generator) - 2).relu(),
    }
