"""How the readers refuse a file, or remark on it."""

import inspect
import warnings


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


def notify(message: str, category: type[Warning] = Notice) -> None:
    """Warn at the line that called into torchquat."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("torchquat."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
