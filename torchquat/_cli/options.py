"""Flags that several commands share, and the rules that keep users' files safe."""

import argparse
import math
import os
from collections.abc import Iterable
from pathlib import Path

import torch

from .reporting import Skipped


def positive_integer(text: str) -> int:
    if not (text.isascii() and text.isdigit()) or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def positive_number(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number above 0, not {text!r}")


def add_force(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--force", action="store_true", help="replace existing output files")


def add_force_or_skip(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    add_force(choice)
    choice.add_argument(
        "--skip-existing", action="store_true", help="skip each input whose output already exists"
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", default="cpu", help="the device to compute on, such as cuda (default: cpu)"
    )


def device(name: str) -> torch.device:
    try:
        probe = torch.zeros(1, dtype=torch.float64, device=name)
        probe.item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0][:120]
        raise ValueError(
            f"--device {name} can't be used here ({cause}); try --device cpu"
        ) from None
    return probe.device


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
    """What tells these files from all others, by whatever name or link they are reached."""
    return {_identity(path) for path in paths if os.path.exists(path)}


def check_output(
    output: Path, inputs: set[tuple[int, int]], force: bool, skip: bool | None = None
) -> None:
    """Refuse an output that can't or mustn't be written, before any work is done.

    ``skip`` is ``--skip-existing``, or None for an output that this flag doesn't cover.
    """
    if output.is_dir():
        raise ValueError(f"{output} is a folder; give the name of a file")
    if output.exists():
        if _identity(output) in inputs:
            raise ValueError(
                f"{output} is an input, which is never overwritten; choose another name"
            )
        if skip:
            raise Skipped(output)
        if not force:
            other_way = "" if skip is None else ", or --skip-existing to keep it"
            raise ValueError(f"{output} exists; use --force to replace it{other_way}")
    if not output.parent.is_dir():
        raise ValueError(f"the folder {output.parent} does not exist")
    if not os.access(output.parent, os.W_OK):
        raise ValueError(f"the folder {output.parent} is not writable")
