"""Show what compressed files hold, such as the picture's size and the rank."""

import argparse
from pathlib import Path

from ..io._compressed import Contents, may_be_compressed, read_contents
from . import folders, options
from .reporting import Progress, Report, for_each_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    folders.add_inputs(parser, "FILE.npz", "compressed files")
    options.add_json(parser)


def describe_file(path: Path, contents: Contents) -> Report:
    compressed = contents.compressed
    return {
        "version": contents.version,
        "width": compressed.size[1],
        "height": compressed.size[0],
        "channels": compressed.C.shape[-1],
        "rank": compressed.rank,
        "row_count": len(compressed.rows),
        "method": compressed.method,
        "core": compressed.core,
        "pixel_type": str(compressed.C.dtype).removeprefix("torch."),
        "bytes": path.stat().st_size,
    }


def run(arguments: argparse.Namespace) -> int:
    inputs = folders.find_inputs(arguments, may_be_compressed, "compressed picture")

    def inspect(path: Path, progress: Progress) -> Report:
        return describe_file(path, read_contents(path))

    def describe(report: Report) -> list[str]:
        lines = [f"{key.replace('_', ' '):<11}{value}" for key, value in report.items()]
        return [*lines, ""] if inputs.many else lines[1:]  # the first is the input

    return for_each_file(inputs.files, inspect, describe, many=inputs.many, as_json=arguments.json)
