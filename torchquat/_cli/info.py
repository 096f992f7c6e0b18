"""Say what a compressed file holds."""

import argparse
from pathlib import Path

from ..io import CompressedImage, read_compressed
from ..io._compressed import VERSION
from . import options
from .reporting import Report, show, show_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="FILE.npz")
    options.add_json(parser)


def describe_file(path: Path, compressed: CompressedImage) -> Report:
    return {
        "version": VERSION,
        "width": compressed.size[1],
        "height": compressed.size[0],
        "rank": compressed.rank,
        "row_count": len(compressed.rows),
        "method": compressed.method,
        "core": compressed.core,
        "pixel_type": str(compressed.C.dtype).removeprefix("torch."),
        "bytes": path.stat().st_size,
    }


def run(arguments: argparse.Namespace) -> int:
    report = describe_file(arguments.input, read_compressed(arguments.input))
    if arguments.json:
        show_json(report)
    else:
        show("\n".join(f"{key.replace('_', ' '):<11}{value}" for key, value in report.items()))
    return 0
