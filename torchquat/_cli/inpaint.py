"""Fill the holes in pictures, using similar patches of the same picture."""

import time
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from .._inpainting.inpaint import inpaint
from ..io._pictures.colour import without_inks
from ..io._pictures.samples import MORE_FRAMES, Picture, in_range, white_of
from . import folders, options, pictures, storing
from .masks import Holes, by_alpha, find_holes, grown
from .reporting import Progress, Report, for_each_file, say


def add_arguments(parser: ArgumentParser) -> None:
    folders.add_inputs(parser, "IMAGE", "pictures")
    parser.add_argument(
        "--mask",
        type=Path,
        metavar="IMAGE",
        help="a black image of the same size as the picture, with white or any other colour at "
        "the holes (default: the holes are each picture's pixels with no data, or else its "
        "transparent ones)",
    )
    parser.add_argument(
        "--holes",
        choices=("white", "black"),
        default="white",
        help="the colour that marks the holes; black reverses any mask (default: white)",
    )
    pictures.add_output(parser)
    options.add_device(parser)
    options.add_json(parser)
    options.add_force_or_skip(parser)


def _read_mask(path: Path) -> Picture:
    mask = pictures.read_picture(path)
    if mask.loss == MORE_FRAMES:
        raise ValueError(f"{path}: a mask must have one frame; save the right one by itself")
    return without_inks(in_range(mask, str(path)))


def _holes(path: Path, picture: Picture, mask: Picture | None, arguments: Namespace) -> Holes:
    if mask is None and (gaps := picture.gaps().max(2)).any():
        return gaps, "the pixels with no data"
    if mask is None or (picture.alpha is not None and path.samefile(arguments.mask)):
        if picture.alpha is None:
            raise ValueError("the picture has no transparency, so --mask must mark the holes")
        return by_alpha(picture.alpha, arguments.holes == "black")
    is_turned = 2 <= picture.orientation <= 8 and picture.orientation != mask.orientation
    turn = f"EXIF orientation {picture.orientation} turns the picture, but not the mask"
    size, other = ("{1}x{0}".format(*each.samples.shape) for each in (picture, mask))
    if size != other:
        why = turn if is_turned else "they must be of one size"
        raise ValueError(f"the picture is {size}, but the mask {arguments.mask} is {other}; {why}")
    if is_turned:
        say(f"note: {path}: {turn}, which is laid over the upright picture")
    return find_holes(mask, arguments.holes == "black")


def _has_field_for_alpha(picture: Picture, known: np.ndarray) -> bool:
    """Writers mark any fourth channel as alpha, but an opacity lies between zero and white."""
    if (place := picture.bands.upper().find("A")) < 0:
        return False
    values = picture.samples[known & ~picture.gaps()[..., place], place] / white_of(picture.samples)
    return bool(((values < -0.01) | (values > 1.01)).any())


def _filled(
    picture: Picture, holes: np.ndarray, device: torch.device, progress: Progress
) -> Picture:
    """Three colours are filled together, and every other channel but alpha by itself."""
    samples, bands, known = picture.samples.copy(), picture.bands.upper(), ~holes
    if _has_field_for_alpha(picture, known):
        bands = bands.replace("A", "X")
    elif (alpha := picture.alpha) is not None:
        visible = known & ~(grown(holes, 8) & (alpha[..., 0] == 0))
        known = visible if visible.any() else known  # a hidden colour must not bleed into a hole
        if (alpha[~holes] == 1).all():  # the transparency was the damage
            samples[holes, bands.index("A")] = white_of(samples)
    first, gaps = min(3, len(picture.space)), picture.gaps()
    others = (slice(at, at + 1) for at in range(first, len(bands)) if bands[at] != "A")
    for place, channels in enumerate(groups := [slice(first), *others]):

        def report(done: int, total: int, place: int = place) -> None:
            progress((place + done / total) / len(groups), "filling")

        image = storing.as_image(samples[..., channels]).to(device)
        usable = torch.from_numpy(known & ~gaps[..., channels].any(2)).to(device)
        filled = inpaint(image.expand(3, -1, -1), usable, progress=report)[: len(image)]
        samples[holes, channels] = storing.as_samples(filled, samples.dtype)[holes]
    return replace(picture, samples=samples, missing=picture.missing & ~holes[..., None])


def _describe(report: Report) -> list[str]:
    share = report["filled"] / (report["width"] * report["height"])
    line = "{input} -> {output}: {width}x{height}, {filled:,} pixels filled ({0:.1%}): {rule}"
    return [f"{line.format(share, **report)}; time {report['seconds']:.2f} s"]


def run(arguments: Namespace) -> int:
    device, masks = options.device(arguments.device), [arguments.mask] if arguments.mask else []
    mask, mask_files = _read_mask(*masks) if masks else None, [path.resolve() for path in masks]
    inputs = folders.find_inputs(
        arguments,
        lambda path: folders.may_be_picture(path) and path.resolve() not in mask_files,
        "picture",
    )
    outputs = pictures.PictureOutputs(arguments, inputs, *masks)

    def fill(path: Path, progress: Progress) -> Report:
        outputs.check(path)
        picture, marker = pictures.read_whole(path), arguments.mask or path
        holes, rule = _holes(path, picture, mask, arguments)
        if holes.all():
            raise ValueError(f"{marker}: the mask leaves nothing known (see --holes)")
        if not holes.any():
            say(f"note: {marker}: nothing is marked, so there is no hole to fill (see --holes)")
        output, start = outputs.claim(path, picture), time.perf_counter()
        picture = _filled(picture, holes, device, progress)
        seconds, (height, width) = time.perf_counter() - start, holes.shape
        outputs.write(output, picture, "the known pixels as they are")
        figures = {"width": width, "height": height, "filled": int(holes.sum()), "rule": rule}
        return {"output": str(output), **figures, "seconds": seconds}

    return for_each_file(inputs.files, fill, _describe, many=inputs.many, as_json=arguments.json)
