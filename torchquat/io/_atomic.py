"""Writing a file completely or not at all."""

import contextlib
import errno
import functools
import os
import secrets
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

FilePath = str | os.PathLike[str]

# By default these end Python without running any ``finally``.
_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def _removed_afterwards(path: Path) -> Iterator[None]:
    """Also where a signal ends the process. A program's own handlers are left alone."""

    def remove() -> None:
        with contextlib.suppress(OSError):
            path.unlink()

    def terminate(number: int, _: object) -> None:
        remove()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        raise SystemExit(128 + number)  # a container's first process survives the default action

    may_handle = threading.current_thread() is threading.main_thread()
    unhandled = [n for n in _TERMINATING if may_handle and signal.getsignal(n) == signal.SIG_DFL]
    try:
        for number in unhandled:
            signal.signal(number, terminate)
        yield
    finally:
        remove()
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)


def _copy_access(source: Path, copy: Path) -> None:
    status = source.stat()
    if hasattr(os, "chown"):
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):  # only root may give a file away
                os.chown(copy, owner, group)
    mode = status.st_mode & 0o777
    if copy.stat().st_gid != status.st_gid:  # another group gets no more than everyone had
        mode &= 0o707 | (mode & 0o007) << 3
    with contextlib.suppress(OSError):  # some file systems have no modes
        copy.chmod(mode)


def _publish(temporary: Path, target: Path, replace: bool) -> None:
    if not replace:
        with contextlib.suppress(OSError):  # the name is taken, or the file system has no links
            return os.link(temporary, target)
        if target.exists():
            raise FileExistsError(errno.EEXIST, "it has appeared during the work, and is kept")
    elif target.exists():
        _copy_access(target, temporary)
    os.replace(temporary, target)


def write_whole(path: FilePath, data: bytes, *, replace: bool = True) -> None:
    """It takes bytes, since encoders that write to a file themselves overlook a full disk.

    The new file gets the permissions of the one that it replaces, and is private until then.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is not a regular file, so it can't be written")
    temporary = target.with_name(f".torchquat-{secrets.token_hex(6)}.tmp")
    opener = functools.partial(os.open, mode=0o600 if target.exists() else 0o666)
    try:
        with _removed_afterwards(temporary):
            with open(temporary, "xb", opener=opener) as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            _publish(temporary, target, replace)
    except OSError as error:
        error.filename = os.fspath(path)
        del error.filename2
        raise
