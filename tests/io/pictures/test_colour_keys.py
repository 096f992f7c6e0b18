"""In a PNG with a transparent colour, exactly the pixels of that colour turn white."""

import itertools
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

import torchquat as tq
from tests.io.pictures.files import chunk, read

pytestmark = pytest.mark.filterwarnings("ignore::torchquat.io.Notice")

# Adam7: the first row and column of each pass, and its steps down and across.
PASSES = [
    (0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1)
]  # fmt: skip


def scanlines(samples, depth):
    """Each row is stored as its difference from the one above."""
    bits = samples.reshape(len(samples), -1, 1) >> np.arange(depth)[::-1] & 1
    rows = np.packbits(bits.reshape(len(samples), -1), axis=1)
    return b"".join(b"\2" + row.tobytes() for row in np.diff(rows, axis=0, prepend=np.uint8(0)))


def keyed_png(samples, depth, key, is_interlaced):
    height, width, channels = samples.shape
    passes = PASSES if is_interlaced else [(0, 0, 1, 1)]
    rows = b"".join(scanlines(samples[y::down, x::across], depth) for y, x, down, across in passes)
    header = struct.pack(">IIBBBBB", width, height, depth, channels - 1, 0, 0, is_interlaced)
    chunks = {b"IHDR": header, b"tRNS": key.astype(">u2").tobytes(), b"IDAT": zlib.compress(rows)}
    return (
        b"\x89PNG\r\n\x1a\n"
        + b"".join(itertools.starmap(chunk, chunks.items()))
        + chunk(b"IEND", b"")
    )


@pytest.mark.parametrize("is_interlaced", [False, True])
@pytest.mark.parametrize("key", [(0, 0, 0), (0x1235, 0x0156, 0x9A00), (0x8080,) * 3])
@pytest.mark.parametrize(
    ("depth", "channels"), [(1, 1), (2, 1), (4, 1), (8, 1), (16, 1), (8, 3), (16, 3)]
)
def test_only_the_key_is_transparent(tmp_path, depth, channels, key, is_interlaced):
    white, key, path = 2**depth - 1, np.array(key[:channels]), tmp_path / "keyed.png"
    changes = np.random.default_rng(0).choice([0, 0, 0, 1, 0x80, 0x100], (9, 11, channels))
    samples = (key ^ changes) & white
    is_clear = (samples == key & white).all(2, keepdims=True)  # higher bits of a key don't count
    assert 0 < is_clear.mean() < 1
    expected = np.where(is_clear, 1, samples / white) * np.ones(3)
    path.write_bytes(keyed_png(samples, depth, key, is_interlaced))
    np.testing.assert_allclose(read(path), expected, atol=1e-7)
    path.write_bytes(keyed_png(samples, depth, key & white, is_interlaced))
    with Image.open(path) as picture:
        np.testing.assert_allclose(tq.from_rgb(picture).components[..., 1:], expected, atol=1e-7)
