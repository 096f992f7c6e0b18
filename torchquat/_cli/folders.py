"""From the files and folders that a command is given to its inputs, and to their outputs."""

import argparse
import collections
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from PIL import EpsImagePlugin, Image, ImageFile

from ..io._pictures.formats import fits
from .reporting import say

# No other kind of file has these, unlike .fit or .pcd.
PICTURE_EXTENSIONS = {
    ".avif", ".bmp", ".gif", ".heic", ".heif", ".hif", ".ico", ".j2k", ".jfif", ".jp2", ".jpe",
    ".jpeg", ".jpg", ".jxl", ".mpo", ".pbm", ".pfm", ".pgm", ".png", ".pnm", ".ppm", ".psd", ".qoi",
    ".tga", ".tif", ".tiff", ".webp",
}  # fmt: skip


def may_be_picture(path: Path) -> bool:
    """By its extension; and where that is a rare one, by its header too."""
    suffix = path.suffix.lower()
    if suffix in PICTURE_EXTENSIONS or suffix not in Image.registered_extensions():
        return suffix in PICTURE_EXTENSIONS
    try:
        with open(path, "rb") as file:
            if re.match(fits.SIGNATURE, file.read(48)):
                return fits.has_picture(path)
            picture = Image.open(file)
    except (Image.DecompressionBombError, ModuleNotFoundError, PermissionError):
        return True  # reading it will name the cause
    except Exception:
        return False
    is_data = isinstance(picture, ImageFile.StubImageFile)  # such as HDF5, which Pillow only names
    lacks_ghostscript = picture.format == "EPS" and not EpsImagePlugin.has_ghostscript()
    return not (is_data or lacks_ghostscript or picture.format in ("MPEG", "FLI"))


def add_inputs(parser: argparse.ArgumentParser, metavar: str, plural: str) -> None:
    parser.add_argument(
        "inputs", nargs="+", type=Path, metavar=metavar, help=f"{plural}, or folders of them"
    )
    parser.add_argument("-r", "--recursive", action="store_true", help="also look in subfolders")


def _counted(names: list[str], noun: str) -> str:
    kinds = list(dict.fromkeys(names))
    listed = ", ".join(kinds[:5] + ["..."] * (len(kinds) > 5))
    return f"{len(names)} {noun}{'s' * (len(names) > 1)} ({listed})"


def _search(
    top: Path, is_wanted: Callable[[Path], bool], recursive: bool
) -> tuple[list[Path], str]:
    """The wanted files, and what was passed over. Hidden ones don't count."""
    found, others, subfolders, folders = [], [], [], [top]
    for folder in folders:
        for path in sorted(p for p in folder.iterdir() if not p.name.startswith(".")):
            if not os.path.isdir(path):
                is_special = os.path.exists(path) and not path.is_file()  # a pipe would block
                if not is_special and is_wanted(path):
                    found.append(path)
                else:
                    others.append(path.suffix.lower() or path.name)
            elif recursive and not path.is_symlink() and os.access(path, os.R_OK | os.X_OK):
                folders.append(path)
            else:
                subfolders.append(str(path.relative_to(top)))
    passed = [_counted(others, "other file")] if others else []
    if subfolders and recursive:
        passed.append(_counted(subfolders, "linked or unreadable subfolder"))
    elif subfolders:
        passed.append(f"{_counted(subfolders, 'subfolder')}, which --recursive takes in")
    return sorted(found), f"passed over {' and '.join(passed)}" if passed else ""


@dataclass(frozen=True)
class Inputs:
    """Each of the ``files`` with the subfolder that it was found in."""

    files: dict[Path, Path]
    many: bool

    def is_one_file(self, output: str) -> bool:
        """Whether ``-o`` names a file, and not a folder."""
        return not (self.many or os.path.isdir(output) or output.endswith(("/", "\\")))

    def outputs(self, folder: Path | None, suffix: str) -> dict[Path, Path]:
        """NAME + ``suffix``, beside each file or under ``folder``; if two share it, NAME.EXT."""

        def place(file: Path, name: str) -> Path:
            return (folder / self.files[file] if folder else file.parent) / (name + suffix)

        def claims(outputs: dict[Path, Path]) -> collections.Counter[str]:
            return collections.Counter(str(output).lower() for output in outputs.values())

        short = {file: place(file, file.stem) for file in self.files}
        shared = claims(short)
        outputs = {
            f: place(f, f.name) if shared[str(o).lower()] > 1 else o for f, o in short.items()
        }
        shared = claims(outputs)
        for output in outputs.values():
            if shared[str(output).lower()] > 1:
                raise ValueError(f"several files would be written to {output}; take them apart")
        if folder:
            if not folder.is_dir() and (folder.exists() or _names_a_file(folder)):
                raise ValueError(f"-o must be a folder for several files, not the file {folder}")
            for subfolder in set(self.files.values()):
                (folder / subfolder).mkdir(parents=True, exist_ok=True)
        return outputs


def _names_a_file(path: Path) -> bool:
    return path.suffix.lower() in {".npz", *PICTURE_EXTENSIONS}


def find_inputs(
    arguments: argparse.Namespace, is_wanted: Callable[[Path], bool], noun: str
) -> Inputs:
    """A file that is named is always taken; of a folder, only those that are wanted."""
    files: dict[Path, Path] = {}
    remarks = []
    for path in arguments.inputs:
        if not path.is_dir():
            files.setdefault(path, Path())
            continue
        found, passed = _search(path, is_wanted, arguments.recursive)
        for file in found:
            files.setdefault(file, file.parent.relative_to(path))
        parts = [] if found else [f"there is no {noun} in this folder"]
        if remark := "; ".join(filter(None, [*parts, passed])):
            remarks.append(f"{path}: {remark}")
    if not files:
        raise ValueError("; ".join(remarks))
    for remark in remarks:
        say(f"note: {remark}")
    return Inputs(files, len(arguments.inputs) > 1 or arguments.inputs[0].is_dir())
