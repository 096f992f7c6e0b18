"""The samples of a picture: their number, their range, their transparency, and which way is up."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._notices import FormatError, notify

MAX_PIXELS = 120_000_000
USUAL_BANDS = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}  # of so many channels
MORE_FRAMES = "only the first of its frames is read"

# An EXIF orientation may mirror the picture, and then turns it left by some quarters.
_MIRRORED, _QUARTERS = (2, 4, 5, 7), {3: 2, 4: 2, 5: 1, 6: 3, 7: 3, 8: 1}


@dataclass(frozen=True)
class Picture:
    """What a file holds, in its own units.

    ``bands`` has a letter for each channel: RGB, CMYK, L for gray or W for gray whose zero is
    white; then A for alpha, or a if the colours are premultiplied by it; then X for each other one.
    """

    samples: np.ndarray  # (H, W, channels)
    bands: str
    info: dict[Any, Any] = field(default_factory=dict)  # metadata, under Pillow's names
    orientation: int = 0
    noise: float = 0  # how far lossy compression may have moved a sample, as a share of white
    indices: np.ndarray | None = None  # (H, W, 1), into a palette
    missing: np.ndarray | bool = False  # (H, W, 1 or channels), where the file says "no data"
    loss: str = ""  # what the file holds beyond this

    @property
    def space(self) -> str:
        return self.bands.rstrip("AaX")

    @property
    def colours(self) -> np.ndarray:
        return self.samples[..., : len(self.space)]

    @property
    def alpha(self) -> np.ndarray | None:
        """``(H, W, 1)`` in [0, 1]."""
        place = self.bands.upper().find("A")
        return at_depth(self.samples[..., place, None], np.float32) if place > 0 else None

    def gaps(self) -> np.ndarray:
        """``(H, W, channels)``: the samples that are missing or not finite."""
        return ~np.isfinite(self.samples) | self.missing

    def recoloured(self, colours: np.ndarray, space: str, **changes: Any) -> "Picture":
        """With these colours, its own alpha, and no other channel."""
        if (alpha := self.alpha) is not None:
            colours, space = np.dstack((colours, at_depth(alpha, colours.dtype))), space + "A"
        return replace(self, samples=colours, bands=space, missing=False, **changes)

    def upright(self) -> "Picture":
        step, turns = -1 if self.orientation in _MIRRORED else 1, _QUARTERS.get(self.orientation, 0)
        arrays = {name: a for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        turned: Any = {name: np.rot90(array[:, ::step], turns) for name, array in arrays.items()}
        return replace(self, **turned)


def check_size(size: tuple[int, int], name: str, channels: int = 1) -> None:
    """To be called before memory is set aside. More than four channels count as more pixels."""
    if min(*size, channels) < 1:
        raise ValueError("it has no pixels")
    if size[0] * size[1] * max(4, channels) > 4 * MAX_PIXELS:
        raise FormatError(f"{name}: the picture is above the limit of {MAX_PIXELS:,} pixels")


def white_of(samples: np.ndarray) -> int:
    return 1 if samples.dtype.kind == "f" else int(np.iinfo(samples.dtype).max)


def has_levels(samples: np.ndarray) -> bool:
    """Whether their type says what is black and what is white."""
    return samples.dtype.kind == "u" and samples.itemsize <= 2


def at_depth(samples: np.ndarray, dtype: Any, white: int | None = None) -> np.ndarray:
    """Samples from 0 to ``white``, by default that of their type, in the range of another type."""
    top = white_of(np.empty(0, dtype))
    if top == (white or white_of(samples)) > 1:
        return samples.astype(dtype, copy=False)
    scaled = samples / np.float32((white or white_of(samples)) / top)
    np.nan_to_num(scaled, copy=False).clip(0, top, out=scaled)
    return (scaled if top == 1 else np.rint(scaled, out=scaled)).astype(dtype, copy=False)


def _stretched(samples: np.ndarray, name: str, missing: np.ndarray) -> np.ndarray:
    """Signed, wide or floating samples as float32 in [0, 1]. Those ``missing`` set no range."""
    known = np.isfinite(samples) & ~missing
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


def in_range(picture: Picture, name: str) -> Picture:
    """As L, RGB or CMYK from black to white, in uint8, uint16 or float32, with plain alpha."""
    colours, space, bands = picture.colours, picture.space, picture.bands
    if has_levels(colours) and not np.any(picture.missing) and not {*bands} & {*"WaX"}:
        return picture
    if "X" in bands:
        notify(f"{name}: only the first {bands.index('X')} of its {len(bands)} channels count")
    missing = np.atleast_3d(picture.missing)[..., : len(space)]
    colours = colours if has_levels(colours) else _stretched(colours, name, missing)
    if space == "W":
        colours, space = white_of(colours) - colours, "L"
    if "a" in bands and (alpha := picture.alpha) is not None:
        plain = at_depth(colours, np.float32) / np.where(alpha > 0, alpha, 1)
        colours = at_depth(plain, colours.dtype)
    if np.any(missing):
        notify(f'{name}: {np.any(missing, 2).sum():,} pixels have "no data", which is shown black')
        colours = np.where(missing, 0, colours)
    return picture.recoloured(colours, space)


def over_white(picture: Picture, name: str) -> Picture:
    """Of gray or RGB that is ``in_range``."""
    colours, alpha = picture.colours, picture.alpha
    if alpha is not None and alpha.min() < 1:
        notify(f"{name}: transparency dropped; the picture is shown over white")
        colours = at_depth(at_depth(colours, np.float32) * alpha + (1 - alpha), colours.dtype)
    return replace(picture, samples=colours, bands=picture.space)
