"""Reading ``.npz`` arrays whose declared sizes can't be trusted."""

import math
import zipfile
from typing import NamedTuple

import numpy as np


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran_order: bool
    offset: int

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Archive:
    """Unlike ``numpy.load``, it shows each array's shape before any memory is set aside for it."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._archive.namelist()

    def header(self, name: str) -> Header:
        if name not in self:
            raise ValueError(f"it has no array {name!r}")
        entry = self._archive.getinfo(f"{name}.npy")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name!r} is packed by a method other than deflate")
        with self._archive.open(entry) as member:
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError(f"{name!r} is not in version 1.0 of the .npy format")
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(member)
            header = Header(shape, dtype, fortran_order, member.tell())
        if dtype.hasobject:
            raise ValueError(f"{name!r} holds pickled objects")
        if min(shape, default=0) < 0 or header.offset + header.size != entry.file_size:
            raise ValueError(f"{name!r} declares the size {shape}, which its data doesn't have")
        return header

    def array(self, name: str) -> np.ndarray:
        header, data = self.header(name), bytearray()
        with self._archive.open(f"{name}.npy") as member:
            member.read(header.offset)
            while chunk := member.read(2**20):  # memory follows the data that is really there
                data += chunk
        order = "F" if header.fortran_order else "C"
        array = np.frombuffer(data, header.dtype).reshape(header.shape, order=order)  # type: ignore[call-overload]
        return array.astype(header.dtype.newbyteorder("="), order="C", copy=False)

    def scalar(self, name: str, kinds: str) -> int | str:
        header = self.header(name)
        if header.shape != () or header.dtype.kind not in kinds or header.size > 1024:
            kind = {"U": "short text", "b": "boolean"}.get(kinds, "integer")
            raise ValueError(f"{name!r} is not a single {kind}")
        return self.array(name).item()
