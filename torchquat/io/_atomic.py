"""Writing a file completely or not at all."""

import contextlib
import functools
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]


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


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` only if the block ends without an exception.

    It gets the permissions of the file that it replaces, and is private until then.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is not a regular file, so it can't be written")
    temporary = target.with_name(f".torchquat-{secrets.token_hex(6)}.tmp")
    opener = functools.partial(os.open, mode=0o600 if target.exists() else 0o666)
    try:
        with open(temporary, "x+b", opener=opener) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            _copy_access(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.filename == str(temporary):
            error.filename = os.fspath(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
