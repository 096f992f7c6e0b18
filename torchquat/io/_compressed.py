"""The ``.npz`` file of a compressed image. docs/files.md describes the format."""

import dataclasses
import io
import os
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ._atomic import FilePath, write_whole
from ._compressed_image import CompressedImage
from ._notices import FormatError
from ._npz import Archive
from ._pictures.samples import MAX_PIXELS

FORMAT = "torchquat-cur"
VERSION = 2

_PIXELS = ("uint8", "uint16", "float32", "float64")
_DTYPES = {
    "C": _PIXELS,
    "U": ("float32", "float64"),
    "R": _PIXELS,
    "rows": ("int64",),
    "cols": ("int64",),
}
_BANDS = re.compile("(L|W|RGB|CMYK)[Aa]?X*")
_SAMPLE_TYPES = re.compile("u?int(8|16|32|64)|float(16|32|64)")


class Contents(NamedTuple):
    """What a file holds. The command also records the picture's ``bands`` and ``sample_type``."""

    compressed: CompressedImage
    bands: str = ""
    sample_type: str = ""
    version: int = VERSION


def _check_layout(arrays: Mapping[str, Any]) -> None:
    """Check shapes and dtypes, of arrays or of their headers."""
    for name, allowed in _DTYPES.items():
        if arrays[name].dtype.name not in allowed:
            raise ValueError(f"{name} is {arrays[name].dtype}, not {' or '.join(allowed)}")
    shapes = {name: tuple(arrays[name].shape) for name in _DTYPES}
    height, k, count, *_ = (*shapes["C"], 0, 0, 0)
    r, width, *_ = (*shapes["R"], 0, 0)
    fitting = [(height, k, count), (k, r, 4), (r, width, count), (r,), (k,)]
    is_within = 1 <= k <= min(height, width) and 1 <= r <= height and 1 <= count <= 4
    if [*shapes.values()] != fitting or not is_within:
        raise ValueError(f"the arrays' shapes are inconsistent: {shapes}")
    if arrays["C"].dtype.name != arrays["R"].dtype.name:
        raise ValueError("C and R are inconsistent: their pixels have different types")
    if height * width > MAX_PIXELS:
        raise ValueError(f"its size {width}×{height} is above the limit of {MAX_PIXELS:,} pixels")


def _check_values(arrays: Mapping[str, np.ndarray]) -> None:
    for name, size in (("rows", arrays["C"].shape[0]), ("cols", arrays["R"].shape[1])):
        indices = arrays[name]
        if indices.min() < 0 or indices.max() >= size or len(np.unique(indices)) < len(indices):
            raise ValueError(f"{name} is inconsistent: it must hold distinct indices below {size}")
    for name in "CUR":
        if not np.isfinite(arrays[name]).all():
            raise ValueError(f"{name} has NaN or Inf in it")
    if not np.array_equal(arrays["C"][arrays["rows"]], arrays["R"][:, arrays["cols"]]):
        raise ValueError("C and R are inconsistent: they differ where they cross")


def _array(compressed: CompressedImage, name: str) -> np.ndarray:
    """Floats of a type that the format lacks, as ``to(dtype)`` makes them, become float32."""
    tensor = getattr(compressed, name)
    is_stored = str(tensor.dtype).removeprefix("torch.") in _DTYPES[name]
    return (tensor.float() if tensor.is_floating_point() and not is_stored else tensor).numpy(
        force=True
    )


def write_contents(path: FilePath, contents: Contents, *, replace: bool = True) -> None:
    compressed, bands, sample_type, version = contents
    arrays: dict[str, Any] = {name: _array(compressed, name) for name in _DTYPES}
    _check_layout(arrays)
    _check_values(arrays)
    arrays |= {"format": FORMAT, "version": version, "bands": bands, "sample_type": sample_type}
    arrays |= {"method": compressed.method, "core": compressed.core}
    np.savez_compressed(file := io.BytesIO(), own_units=bool(compressed._in_own_units), **arrays)
    write_whole(path, file.getvalue(), replace=replace)


def write_compressed(path: FilePath, compressed: CompressedImage) -> None:
    """Write one compressed picture to a file, in the ``.npz`` format.

    The file is written completely or not at all, and it replaces an existing file. No extension is
    added to ``path``. To save a whole batch, use ``torch.save``.

    >>> tq.io.write_compressed("image.npz", tq.compress(torch.rand(3, 8, 8), 2))
    """
    if not isinstance(compressed, CompressedImage):
        found = type(compressed).__name__
        raise TypeError(f"compressed must be the result of torchquat.compress, not {found}")
    if compressed.cols.ndim > 1:
        raise ValueError(
            f"a file holds one picture, but compressed is a batch of {len(compressed)}; "
            "write compressed[i], or save the batch with torch.save"
        )
    write_contents(path, Contents(compressed))


def _is_ours(archive: Archive) -> bool:
    return (
        "format" in archive
        and archive.header("format").dtype.kind == "U"
        and archive.scalar("format", "U") == FORMAT
    )


def may_be_compressed(path: Path) -> bool:
    """Whether an ``.npz`` file is ours, or too damaged to tell."""
    if path.suffix.lower() != ".npz":
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return _is_ours(Archive(archive))
    except Exception:  # reading it will name the cause
        return True


def _read(archive: Archive, name: str) -> Contents:
    if not _is_ours(archive):
        raise FormatError(f"{name}: an archive, but not a torchquat compressed image")
    version = int(archive.scalar("version", "iu"))
    if version > VERSION:
        raise FormatError(
            f"{name}: its format version {version} is newer than this torchquat reads "
            f"({VERSION}); upgrade torchquat"
        )
    if version < 1:
        raise ValueError(f"there is no format version {version}")
    _check_layout({array: archive.header(array) for array in _DTYPES})
    arrays = {array: archive.array(array) for array in _DTYPES}
    _check_values(arrays)
    compressed = CompressedImage(
        **{array: torch.from_numpy(values) for array, values in arrays.items()},
        method=str(archive.scalar("method", "U")),
        core=str(archive.scalar("core", "U")),
    )
    if version == 1:
        return Contents(compressed, version=1)
    if archive.scalar("own_units", "b"):
        if not compressed.C.is_floating_point():
            raise ValueError("integer pixels have no units of their own")
        compressed = dataclasses.replace(compressed, _in_own_units=torch.tensor(True, device="cpu"))
    bands, sample_type = (str(archive.scalar(label, "U")) for label in ("bands", "sample_type"))
    counts = len(bands), len(bands.rstrip("Aa"))  # opaque alpha isn't stored
    has_bands = _BANDS.fullmatch(bands) and compressed.C.shape[2] in counts
    if (bands or sample_type) and not (has_bands and _SAMPLE_TYPES.fullmatch(sample_type)):
        raise ValueError(f"its pixels can't be {bands!r} of {sample_type!r}")
    return Contents(compressed, bands, sample_type)


def read_contents(path: FilePath) -> Contents:
    name = os.fspath(path)
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise FormatError(f"{name}: not a torchquat compressed image (.npz)")
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(Archive(archive), name)
        except (FormatError, MemoryError):
            raise
        except Exception as error:  # zipfile, zlib and numpy's header parser share no error type
            raise FormatError(f"{name}: the file is damaged or truncated: {error}") from error


def read_compressed(path: FilePath) -> CompressedImage:
    """Read a compressed picture from an ``.npz`` file. ``torchquat.decompress`` restores it.

    It raises ``FormatError`` if the file is damaged, is some other kind of file, or has a newer
    version of the format.

    >>> tq.io.write_compressed("image.npz", tq.compress(torch.rand(3, 8, 10), 2))
    >>> tq.decompress(tq.io.read_compressed("image.npz")).shape
    torch.Size([3, 8, 10])
    """
    return read_contents(path).compressed
