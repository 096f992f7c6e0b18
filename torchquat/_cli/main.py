"""The ``torchquat`` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from .._kernels.native.library import LIBRARY
from .._kernels.runtime.backends import choice_for
from .._version import __version__
from . import compress, decompress, info, keyframes
from .reporting import EXPECTED, explain, notices_as_notes, say


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        chosen, obstacle = choice_for("cpu")
        kernels = f"native ({LIBRARY.instruction_set})" if chosen else f"torch, since {obstacle}"
        print(f"torchquat {__version__}\nCPU back end: {kernels}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchquat",
        description="Quaternion CUR of pictures, and keyframes of motion capture.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, help="show the version and the back end"
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (compress, decompress, info, keyframes):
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
    except EXPECTED as error:
        say(f"error: {explain(error)}")
        return 1
