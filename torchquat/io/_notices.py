"""How the readers refuse a file, or remark on it."""

import inspect
import warnings


class FormatError(ValueError):
    """A file can't be read; the message names the file and the cause.

    >>> issubclass(tq.io.FormatError, ValueError)
    True
    """


class Notice(UserWarning):
    """A file was read, but something in it was dropped, converted or set right.

    >>> issubclass(tq.io.Notice, UserWarning)
    True
    """


def notify(message: str, category: type[Warning] = Notice) -> None:
    """Warn at the line that called into torchquat."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("torchquat."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
