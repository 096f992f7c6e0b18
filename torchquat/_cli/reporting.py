"""What the commands print: results on stdout; notes, errors and progress on stderr."""

import contextlib
import json
import math
import re
import shutil
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import torch
from PIL.Image import DecompressionBombWarning

Report = dict[str, Any]
Progress = Callable[[float, str], None]  # the share of a file's work that is done, and the step

_CLEAR_LINE = "\r\x1b[K"
# What a terminal acts on, what breaks or reverses a line, and bytes of a name that are no letters.
_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# On the CPU torch has no type of error for it.
_NO_MEMORY = re.compile("can't allocate memory|not enough memory|bad_alloc|out of memory")


class Skipped(Exception):
    """A file needs no work, since its output, which is the argument, exists."""


def escaped(text: str) -> str:
    """File and joint names come from outside, and may hold anything."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def _printable(text: str, stream: Any) -> str:
    encoding = stream.encoding or "utf-8"
    return escaped(text).encode(encoding, "backslashreplace").decode(encoding)


def clear_progress() -> None:
    if sys.stderr.isatty():
        print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)


def say(message: str) -> None:
    clear_progress()
    print(_printable(f"torchquat: {message}", sys.stderr), file=sys.stderr)


def show(*lines: str) -> None:
    clear_progress()
    print(*(_printable(line, sys.stdout) for line in lines), sep="\n", flush=True)


def show_json(value: Report | list[Report]) -> None:
    def finite(report: Report) -> Report:  # JSON has no infinity
        return {k: None if isinstance(v, float) and math.isinf(v) else v for k, v in report.items()}

    show(json.dumps([finite(v) for v in value] if isinstance(value, list) else finite(value)))


def show_progress(share: float, label: str) -> None:
    if sys.stderr.isatty():
        line = f"[{'#' * round(24 * share):.<24}] {share:4.0%} {_printable(label, sys.stderr)}"
        width = shutil.get_terminal_size().columns - 1
        print(_CLEAR_LINE + line[:width], end="", file=sys.stderr, flush=True)


def explain(error: Exception) -> str | None:
    """The cause, if it lies in a user's files, flags or machine. Any other is a bug."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error))
    ):
        return "out of memory"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) if isinstance(error, OSError | ValueError | ImportError) else None


@contextlib.contextmanager
def notices_as_notes() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", DecompressionBombWarning)  # we have a limit of our own
        warnings.showwarning = lambda message, *place: say(f"note: {message}")
        yield


def for_each_file(
    paths: Collection[Path],
    work: Callable[[Path, Progress], Report],
    describe: Callable[[Report], list[str]],
    *,
    many: bool,
    as_json: bool,
) -> int:
    """Do ``work`` on each file, carry on past those that fail, and return the exit code."""
    reports, failures = [], []
    for place, path in enumerate(paths):

        def progress(share: float, step: str, place: int = place, name: str = path.name) -> None:
            show_progress((place + share) / len(paths), f"{name}: {step}")

        try:
            progress(0, "reading")
            reports.append({"input": str(path), **work(path, progress)})
        except Skipped as output:
            reports.append({"input": str(path), "output": str(output), "skipped": True})
            if not as_json:
                show(f"{path}: skipped, since {output} exists")
        except Exception as error:
            if (cause := explain(error)) is None:
                raise
            failures.append(cause if cause.startswith(str(path)) else f"{path}: {cause}")
            reports.append({"input": str(path), "error": failures[-1]})
        else:
            if not as_json:
                show(*describe(reports[-1]))
    if as_json and (many or not failures):
        show_json(reports if many else reports[0])
    if many and failures:
        say(f"{len(failures)} of {len(paths)} files failed:")
    for failure in failures:
        say(f"error: {failure}")
    return 1 if failures else 0
