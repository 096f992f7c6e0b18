"""Arrays, tables and lists as plain tensors, and what to say to a sparse matrix."""

import mmap
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor


def require_unmasked(value: Any, name: str) -> None:
    """NumPy and torch both drop a mask in silence, and keep the values that lie under it."""
    if isinstance(value, (list, tuple)):
        # A masked element among numbers becomes NaN, with NumPy's own warning.
        for item in () if value and isinstance(value[0], numbers.Number) else value:
            require_unmasked(item, name)
    elif hasattr(value, "_mask") and np.ma.is_masked(value):  # the compiler can't trace the second
        raise ValueError(
            f"{name} has masked entries, whose values would be taken for data; "
            "drop them, or choose their values with .filled(...)"
        )


def as_numpy(value: Any, name: str) -> np.ndarray:
    """Whatever NumPy can read as an array, without a copy where there need be none."""
    if type(value) is not np.ndarray:
        require_dense(value, name)
        require_unmasked(value, name)
        value = np.asanyarray(value)
        require_unmasked(value, name)  # a variable of a file has its mask only once it is read
        value = np.asarray(value)
    # A table whose columns differ in type holds its numbers as objects.
    return np.array(value.tolist()) if value.dtype.kind == "O" else value


def is_shareable(array: np.ndarray) -> bool:
    size = array.itemsize or 1
    for stride in array.strides:
        if stride < 0 or stride % size:
            return False
    return array.dtype.isnative and array.flags.writeable


def shareable_copy(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), order="C")


def is_mapped(array: Any) -> bool:
    while isinstance(array, (np.ndarray, memoryview)):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """``torch.as_tensor`` for any array or table. The result may share the memory of ``value``."""
    if isinstance(value, Tensor):
        require_dense(value, name)
        return value if device is None else value.to(device)
    data = value
    if hasattr(value, "__array__") and not hasattr(value, "__cuda_array_interface__"):
        array = as_numpy(value, name)
        data = array if is_shareable(array) else shareable_copy(array)
    else:
        require_unmasked(value, name)
    try:
        return torch.as_tensor(data, device=device)
    except (TypeError, RuntimeError):
        require_dense(value, name)
        if isinstance(data, np.ndarray):
            fix = f"it holds {data.dtype}, so convert or drop what isn't a number"
        else:
            fix = "to join QuaternionTensors, use torch.stack"
        raise TypeError(
            f"{name} must be a tensor, an array or numbers, not this {type(value).__name__}; {fix}"
        ) from None


def sparse_conversions(value: Any) -> tuple[str, str] | None:
    """For a sparse matrix S, the calls that make it dense, and that make it a ``SparseMatrix``."""
    if isinstance(value, Tensor):
        if value.layout is torch.strided:
            return None
        ours = "torchquat.SparseMatrix(S.indices(), S.values(), S.shape) of a coalesced COO tensor"
        return "torchquat.as_quaternion(S.to_dense())", ours
    if hasattr(type(value), "tocoo"):
        return "torchquat.as_quaternion(S.toarray())", "torchquat.SparseMatrix.from_scipy(S)"
    # That class lies in a layer above this one.
    return ("S.to_dense()", "S as it is") if hasattr(type(value), "from_scipy") else None


def require_dense(value: Any, name: str) -> None:
    if conversions := sparse_conversions(value):
        dense, ours = conversions
        raise TypeError(
            f"{name} must be dense, not a sparse matrix S; use {dense}, or torchquat.cross to "
            "select from a matrix that is too large for that. "
            f"The operator @, torchquat.gmres and torchquat.lsqr take {ours}"
        )
