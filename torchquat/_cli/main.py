"""The ``torchquat`` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import torch

from .._backends.native.library import LIBRARY
from .._kernels.runtime.backends import choice_for
from .._version import __version__
from . import compress, decompress, info, inpaint, keyframes
from .reporting import escaped, explain, notices_as_notes, say


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {escaped(message)} (see --help)\n")


def _back_end(device_type: str) -> str:
    chosen, reason = choice_for(device_type)
    if chosen is None:
        return f"torch, since {reason}" if reason else "torch"
    return f"{chosen.name} ({LIBRARY.instruction_set})" if device_type == "cpu" else chosen.name


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        print(f"torchquat {__version__}\nCPU back end: {_back_end('cpu')}")
        if torch.cuda.is_available():
            print(f"CUDA back end: {_back_end('cuda')}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchquat",
        description="Compress pictures, fill holes in them, and pick the keyframes of motion "
        "capture clips, using quaternion linear algebra.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, help="show the version and the back ends in use"
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (compress, decompress, info, inpaint, keyframes):
        name = module.__name__.rpartition(".")[2]
        # An abbreviated flag would stop working as soon as a later one began the same.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Exit codes: 0 success, 1 a file failed, 2 wrong arguments, 130 interrupted."""
    try:
        arguments = _parser().parse_args(argv)
        with notices_as_notes():
            return arguments.run(arguments)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if (cause := explain(error)) is None:
            raise
        say(f"error: {cause}")
        return 1
