"""How the readers refuse a file, or remark on it."""

import contextlib
import contextvars
import inspect
import logging
import warnings
from collections.abc import Iterator

_IS_READING = contextvars.ContextVar("is_reading", default=False)


def _is_shown(record: logging.LogRecord) -> bool:
    if _IS_READING.get() and record.getMessage().endswith("samples) padded"):
        raise ValueError("pixels are missing")  # tifffile would go on with zeros in their place
    return not _IS_READING.get()


for _library in ("tifffile", "imagecodecs"):
    logging.getLogger(_library).addFilter(_is_shown)


class FormatError(ValueError):
    """The error for a file whose content can't be read. Its message names the file and the cause.

    >>> issubclass(tq.io.FormatError, ValueError)
    True
    """


class Notice(UserWarning):
    """The warning that something in a file had to be dropped, converted or corrected.

    >>> issubclass(tq.io.Notice, UserWarning)
    True
    """


@contextlib.contextmanager
def without_logs() -> Iterator[None]:
    """The decoders log flaws that we report, and harmless things. Other callers still get them."""
    token = _IS_READING.set(True)
    try:
        yield
    finally:
        _IS_READING.reset(token)


def notify(message: str, category: type[Warning] = Notice) -> None:
    """Warn at the line that called into torchquat."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("torchquat."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
