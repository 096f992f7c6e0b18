"""Fill the holes in pictures, using similar patches of the same picture."""

import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
import torch

from .._inpainting.inpaint import inpaint
from ..io._pictures.masks import Holes, by_alpha, find_holes, grown
from ..io._pictures.reading import may_be_picture, read_picture
from ..io._pictures.samples import Picture
from . import folders, options, pictures
from .reporting import Progress, Report, for_each_file, say


def add_arguments(parser: ArgumentParser) -> None:
    folders.add_inputs(parser, "IMAGE", "pictures")
    parser.add_argument(
        "--mask",
        type=Path,
        metavar="IMAGE",
        help="a black image of the same size as the picture, with white or any other colour at "
        "the holes (default: the holes are each picture's transparent pixels)",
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


def _holes(path: Path, picture: Picture, mask: Picture | None, arguments: Namespace) -> Holes:
    if mask is None or (picture.alpha is not None and path.samefile(arguments.mask)):
        if picture.alpha is None:
            raise ValueError("the picture has no transparency, so --mask must mark the holes")
        return by_alpha(picture.alpha, arguments.holes == "black")
    is_turned = 2 <= picture.orientation <= 8 and picture.orientation != mask.orientation
    turn = f"EXIF orientation {picture.orientation} turns the picture, but not the mask"
    size, other = ("{1}x{0}".format(*each.colours.shape) for each in (picture, mask))
    if size != other:
        why = turn if is_turned else "they must be of one size"
        raise ValueError(f"the picture is {size}, but the mask {arguments.mask} is {other}; {why}")
    if is_turned:
        say(f"note: {path}: {turn}, which is laid over the upright picture")
    return find_holes(mask, arguments.holes == "black")


def _fill(picture: Picture, holes: np.ndarray, device: torch.device, progress: Progress) -> None:
    known = ~holes
    if picture.alpha is not None:
        visible = known & ~(grown(holes, 8) & (picture.alpha[..., 0] == 0))
        known = visible if visible.any() else known  # a hidden colour must not bleed into a hole
        if (picture.alpha[~holes] == 1).all():  # the transparency was the damage
            picture.alpha = np.ones_like(picture.alpha)
    image = torch.from_numpy(picture.colours.copy()).movedim(2, 0).to(device)
    filled = inpaint(
        image.expand(3, -1, -1),
        torch.from_numpy(known).to(device),
        progress=lambda done, total: progress(done / total, "filling"),
    )
    colours = filled[: len(image)].movedim(0, 2).cpu().numpy()
    picture.colours = np.where(holes[..., None], colours, picture.colours)


def _describe(report: Report) -> list[str]:
    share = report["filled"] / (report["width"] * report["height"])
    line = "{input} -> {output}: {width}x{height}, {filled:,} pixels filled ({0:.1%}): {rule}"
    return [f"{line.format(share, **report)}; time {report['seconds']:.2f} s"]


def run(arguments: Namespace) -> int:
    device, masks = options.device(arguments.device), [arguments.mask] if arguments.mask else []
    mask, mask_files = read_picture(*masks) if masks else None, [path.resolve() for path in masks]
    inputs = folders.find_inputs(
        arguments, lambda path: may_be_picture(path) and path.resolve() not in mask_files, "picture"
    )
    outputs = pictures.PictureOutputs(arguments, inputs, *masks)

    def fill(path: Path, progress: Progress) -> Report:
        outputs.check(path)
        picture, marker = read_picture(path), arguments.mask or path
        holes, rule = _holes(path, picture, mask, arguments)
        if holes.all():
            raise ValueError(f"{marker}: the mask leaves nothing known (see --holes)")
        if not holes.any():
            say(f"note: {marker}: nothing is marked, so there is no hole to fill (see --holes)")
        output, start = outputs.claim(path, picture), time.perf_counter()
        _fill(picture, holes, device, progress)
        seconds, (height, width) = time.perf_counter() - start, holes.shape
        pictures.write(output, picture, "the known pixels as they are")
        figures = {"width": width, "height": height, "filled": int(holes.sum()), "rule": rule}
        return {"output": str(output), **figures, "seconds": seconds}

    return for_each_file(inputs.files, fill, _describe, many=inputs.many, as_json=arguments.json)
