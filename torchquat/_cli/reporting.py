"""What the commands print: results on stdout; notes, errors and progress on stderr."""

import contextlib
import json
import math
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

# The errors that a user's files, flags or machine can cause. Any other is a bug, and shows as one.
EXPECTED = (OSError, ValueError, ImportError, MemoryError, torch.OutOfMemoryError)

Report = dict[str, Any]

_CLEAR_LINE = "\r\x1b[K"


def _printable(text: str, stream: Any) -> str:
    """File and joint names may hold letters that the terminal's encoding lacks."""
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def clear_progress() -> None:
    if sys.stderr.isatty():
        print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)


def say(message: str) -> None:
    clear_progress()
    print(f"torchquat: {' '.join(message.splitlines())}", file=sys.stderr)


def show(text: str) -> None:
    clear_progress()
    print(_printable(text, sys.stdout), flush=True)


def show_json(value: Report | list[Report]) -> None:
    def finite(report: Report) -> Report:  # JSON has no infinity
        return {k: None if isinstance(v, float) and math.isinf(v) else v for k, v in report.items()}

    show(json.dumps([finite(v) for v in value] if isinstance(value, list) else finite(value)))


def show_progress(share: float, label: str) -> None:
    if sys.stderr.isatty():
        line = f"[{'#' * round(24 * share):.<24}] {share:4.0%} {label}"
        width = shutil.get_terminal_size().columns - 1
        print(_CLEAR_LINE + line[:width], end="", file=sys.stderr, flush=True)


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return "out of memory" if isinstance(error, MemoryError) else str(error)


@contextlib.contextmanager
def notices_as_notes() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *place: say(f"note: {message}")
        yield


def for_each_file(
    paths: Sequence[Path],
    work: Callable[[Path], Report],
    describe: Callable[[Report], str],
    *,
    many: bool,
    as_json: bool,
) -> int:
    """Do ``work`` on each file, carry on past those that fail, and return the exit code."""
    reports, failures = [], []
    for path in paths:
        try:
            reports.append(work(path))
        except EXPECTED as error:
            cause = explain(error)
            failures.append(cause if cause.startswith(str(path)) else f"{path}: {cause}")
            reports.append({"input": str(path), "error": failures[-1]})
        else:
            if not as_json:
                show(describe(reports[-1]))
    if as_json and (many or not failures):
        show_json(reports if many else reports[0])
    if many and failures:
        say(f"{len(failures)} of {len(paths)} files failed:")
    for failure in failures:
        say(f"error: {failure}")
    return 1 if failures else 0
