"""Which pixels a mask marks as holes. docs/command-line.md states the rules."""

import numpy as np
import torch

from ..io._pictures.samples import Picture, at_depth

Holes = tuple[np.ndarray, str]  # boolean (H, W), and the rule that chose them


def grown(region: np.ndarray, radius: int) -> np.ndarray:
    plane = torch.from_numpy(region.astype(np.float32))[None]
    return torch.max_pool2d(plane, 2 * radius + 1, 1, radius)[0].numpy() > 0


def by_alpha(alpha: np.ndarray, opaque: bool) -> Holes:
    holes = alpha > 0 if opaque else alpha < 1
    return holes[..., 0], f"the {'opaque' if opaque else 'transparent'} pixels"


def _codes(colours: np.ndarray) -> np.ndarray:
    """One number for each colour, and 0 for black."""
    return colours @ 65536.0 ** np.arange(colours.shape[-1])


def _marks(colours: np.ndarray, indices: np.ndarray | None, noise: float) -> Holes:
    level, is_gray = colours.max(2), np.ptp(colours, axis=2).max() <= noise / 8
    ripples = np.count_nonzero(np.diff(level[level < 1 / 8]))  # of a scan's background, for example
    if not noise and level.max() > 0.5 and ripples > (level == level.min()).sum():
        noise, is_gray = 1 / 8, True
    if noise:
        holes = level > min(noise if is_gray else 1, level.max() / 2)  # colours bleed further
        return holes, "the marks above the mask's noise"
    classes = _codes(colours) if indices is None else indices[..., 0]
    values, counts = np.unique(classes, return_counts=True)
    is_first_class = indices is not None and len(values) > 2 and counts.argmax() == 0
    is_colour_map = not is_gray and (level.min() > 1 / 8 or is_first_class)
    background = values[counts.argmax()] if is_colour_map else classes[level == level.min()].min()
    return classes != background if len(values) > 1 else level > 0, "all but the mask's background"


def find_holes(mask: Picture, reverse: bool) -> Holes:
    """Of a mask that is ``in_range``, and gray or RGB."""
    colours, alpha, indices = at_depth(mask.colours, np.float32), mask.alpha, mask.indices
    if alpha is not None and (np.ptp(alpha) or not alpha.any()):
        solid = at_depth(mask.colours[alpha[..., 0] == alpha.max()], np.uint8)
        codes, counts = np.unique(_codes(solid // (32 if mask.noise else 1)), return_counts=True)
        is_photograph = np.sort(counts)[-16:].sum() < 0.9 * len(solid)  # a drawing has few colours
        if alpha.any() and (is_photograph or not codes.any()):
            return by_alpha(alpha, reverse)
        if codes[0] or 2 * counts[0] < len(solid) or not alpha.any():  # not mostly black
            are_strokes = (alpha > 0).sum() < (alpha < 1).sum()
            reverse &= not (are_strokes and 0 < solid.max() < 128)  # dark strokes count as black
            holes, rule = by_alpha(alpha, are_strokes != reverse)
            return holes, f"{rule}, which are the {'larger' if reverse else 'smaller'} region"
        colours, indices = 1 - alpha * (1 - colours), None
    if reverse and colours.min(2).max() <= 0.5:  # there is no white to draw on
        return ~_marks(colours, indices, mask.noise)[0], "the mask's background"
    return _marks(1 - colours if reverse else colours, indices, mask.noise)
