"""The samples of a picture: their range, their transparency, and which way is up."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._notices import notify

# An EXIF orientation may mirror the picture, and then turns it left by some quarters.
_MIRRORED, _QUARTERS = (2, 4, 5, 7), {3: 2, 4: 2, 5: 1, 6: 3, 7: 3, 8: 1}


@dataclass
class Picture:
    colours: np.ndarray  # (H, W, 1 or 3) of uint8, uint16 or float32, not premultiplied
    alpha: np.ndarray | None = None  # (H, W, 1) in [0, 1]
    indices: np.ndarray | None = None  # (H, W, 1), into a palette
    info: dict[Any, Any] = field(default_factory=dict)  # metadata, under Pillow's names
    orientation: int = 0
    noise: float = 0  # how far lossy compression may have moved a sample, as a share of white

    def upright(self) -> "Picture":
        step = -1 if self.orientation in _MIRRORED else 1
        for name in ("colours", "alpha", "indices"):
            if (array := getattr(self, name)) is not None:
                setattr(self, name, np.rot90(array[:, ::step], _QUARTERS.get(self.orientation, 0)))
        return self


def white_of(samples: np.ndarray) -> int:
    return 1 if samples.dtype.kind == "f" else int(np.iinfo(samples.dtype).max)


def _stretched(samples: np.ndarray, name: str, missing: np.ndarray | bool) -> np.ndarray:
    """Signed, wide or floating samples as float32 in [0, 1]. Those ``missing`` set no range."""
    known = np.isfinite(samples) & np.logical_not(missing)
    if count := np.count_nonzero(~(known | missing)):
        notify(f"{name}: {count:,} samples have no finite value; +Inf is white, the others black")
    values = samples if known.all() else samples[known]
    low, high = (float(values.min()), float(values.max())) if values.size else (0, 0)
    if samples.dtype.kind == "f" and low >= 0 and high <= 1:
        low, high = 0, 1
    else:
        if low == high:
            low, high = min(low, 0), max(high, 0 if low else 1)
        notify(f"{name}: its samples are scaled linearly, {low:.9g} to black, {high:.9g} to white")
    result, size = np.empty(samples.shape, np.float32), max(-low, high)
    with np.errstate(all="ignore"):  # of the samples that are set below
        for row in range(0, len(samples), 256):
            strip = samples[row : row + 256].astype(np.float64) / size  # high − low may overflow
            result[row : row + 256] = (strip - low / size) / (high / size - low / size)
    result[~known] = samples[~known] == np.inf
    return result


def in_range(
    samples: np.ndarray, name: str, *, white: int | None = None, missing: np.ndarray | bool = False
) -> np.ndarray:
    """Samples as uint8, uint16 or float32. Unsigned ones may have a ``white`` below their limit."""
    if samples.dtype.kind != "u" or samples.itemsize > 2:
        return _stretched(samples, name, missing)
    return at_depth(samples, samples.dtype.newbyteorder("="), white)


def black_where(missing: np.ndarray | bool, colours: np.ndarray, name: str) -> np.ndarray:
    if not np.any(missing):
        return colours
    notify(f'{name}: {np.any(missing, 2).sum():,} pixels have "no data", which is shown black')
    return np.where(missing, 0, colours)


def at_depth(samples: np.ndarray, dtype: Any, white: int | None = None) -> np.ndarray:
    """Samples from 0 to ``white``, by default that of their type, in the range of another type."""
    top = white_of(np.empty(0, dtype))
    if top == (white or white_of(samples)) > 1:
        return samples.astype(dtype, copy=False)
    scaled = samples / np.float32((white or white_of(samples)) / top)
    np.nan_to_num(scaled, copy=False).clip(0, top, out=scaled)
    return (scaled if top == 1 else np.rint(scaled, out=scaled)).astype(dtype, copy=False)


def unmultiplied(colours: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    return at_depth(at_depth(colours, np.float32) / np.where(alpha > 0, alpha, 1), colours.dtype)


def over_white(colours: np.ndarray, alpha: np.ndarray | None, name: str) -> np.ndarray:
    if alpha is None or alpha.min(initial=1) == 1:
        return colours
    notify(f"{name}: transparency dropped; the picture is shown over white")
    return at_depth(at_depth(colours, np.float32) * alpha + (1 - alpha), colours.dtype)
