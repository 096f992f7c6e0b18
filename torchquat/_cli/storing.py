"""Between a picture file's own samples and what a compressed file holds."""

import numpy as np
import torch
from torch import Tensor

from .._compression.codec import restore_pixels
from .._kernels.algebra.pixels import to_unit_range
from ..io._compressed import Contents
from ..io._pictures.samples import USUAL_BANDS, Picture, at_depth, has_levels, white_of


def as_image(samples: np.ndarray) -> Tensor:
    """``(C, H, W)``. Integers that aren't levels become floats that hold them."""
    dtype = samples.dtype if has_levels(samples) else np.promote_types(samples.dtype, np.float32)
    return torch.from_numpy(samples.transpose(2, 0, 1).astype(dtype, order="C"))


def as_samples(image: Tensor, dtype: np.dtype) -> np.ndarray:
    """The inverse of ``as_image``."""
    if image.is_floating_point() or not has_levels(np.empty(0, dtype)):
        values = to_unit_range(image).cpu().numpy()
        limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        values = values if dtype.kind == "f" else np.rint(values)
        # As a float, the largest 64-bit integer is rounded up.
        most = np.nextafter(float(limits.max), 0) if limits.bits == 64 else limits.max
        return values.clip(limits.min, most).astype(dtype).transpose(1, 2, 0)
    return at_depth(image.cpu().numpy(), dtype).transpose(1, 2, 0)


def stored_samples(picture: Picture) -> np.ndarray:
    """Without alpha that is opaque throughout, which an approximation would make translucent."""
    samples = picture.samples
    is_opaque = picture.bands[-1] in "Aa" and (samples[..., -1] == white_of(samples)).all()
    samples = samples[..., :-1] if is_opaque else samples
    if samples.shape[2] > 4:
        raise ValueError(
            f"it has {samples.shape[2]} channels, and a compressed file holds at most 4; "
            "split them among several files"
        )
    if count := np.count_nonzero(picture.gaps().any(2)):
        raise ValueError(
            f'{count:,} pixels have "no data", NaN or Inf, which a compressed file can\'t hold; '
            "fill them first with `torchquat inpaint`"
        )
    return samples


def restored_picture(contents: Contents) -> Picture:
    compressed, bands, sample_type, _ = contents
    image = restore_pixels(compressed)
    if not bands:  # the file wasn't made from a picture file, or has version 1
        if len(image) == 3 and image.itemsize > 1 and (image == image[:1]).all():
            image = image[:1]
        is_field = compressed._in_own_units is not None and len(image) != 3
        bands = "LXXX"[: len(image)] if is_field else USUAL_BANDS[len(image)]
    samples = as_samples(image, np.dtype(sample_type or str(image.dtype).removeprefix("torch.")))
    if len(bands) > len(image):
        samples = np.dstack((samples, np.full_like(samples[..., :1], white_of(samples))))
    return Picture(samples, bands)
