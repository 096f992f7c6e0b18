"""The table from torch functions to their quaternion implementations."""

import inspect
import operator
import re
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

F = TypeVar("F", bound=Callable[..., Any])

TABLE: dict[Any, Callable[..., Any]] = {}
NAMES: set[str] = set()
# Given a list, some Python functions of torch go straight to an unlisted builtin of their name.
BUILTINS: dict[str, Callable[..., Any]] = {}

# torch's orthogonal parametrization suits quaternions, if it is told two things. They are complex,
# since its map for real matrices is wrong for them. And its transpose is the adjoint, since only
# that turns orthonormal columns of quaternions into orthonormal rows.
ORTHOGONAL = "torch.nn.utils.parametrizations"

PLAIN_ROUTE = (
    "call torchquat.nn.real_parameters(module) first, which stores the quaternions as real "
    "tensors, and pass plain tensors in and out"
)
OTHER_ENTRIES = (
    "use torchquat.as_quaternion for real or complex entries, from_vectors for 3-D vectors "
    "(..., 3), or from_rgb for an image"
)
# What to call in place of a function that torchquat has under another name.
_INSTEAD = {
    "svd_lowrank": "torchquat.linalg.svd_lowrank, which returns Vh in place of V",
    "pca_lowrank": "torchquat.linalg.svd_lowrank on A - A.mean(-2, keepdim=True)",
    "svd": "torch.linalg.svd, which returns Vh in place of V",
    "lobpcg": "torch.linalg.eigh",
    "lu": "torch.linalg.lu_factor",
    "lu_solve": "torch.linalg.lu_solve",
    "lu_unpack": "torch.linalg.lu",
    "triangular_solve": "torch.linalg.solve_triangular",
    "_sparse_mm": "torchquat.SparseMatrix and the operator @",
    **dict.fromkeys(
        ("to_sparse", "to_sparse_coo", "to_sparse_csr", "to_sparse_csc"),
        "torchquat.SparseMatrix.from_dense",
    ),
}
# Operators, private functions and questions about memory.
_CALLED_BY_TOOLS = re.compile(r"^(aten|c10d)\.|(^|\.)_[a-z]|storage|stride")


def torch_functions(name: str) -> list[Any]:
    """What ``name`` stands for in torch: a function, a method, a property's getter and setter."""
    if "." in name:
        return [operator.attrgetter(name)(torch)]
    function, member = getattr(torch, name, None), getattr(Tensor, name, None)
    found: list[Any] = [function] if inspect.isroutine(function) and "__" not in name else []
    if inspect.isdatadescriptor(member):
        found += [member.__get__, member.__set__]  # type: ignore[union-attr]
    elif member is not None:
        found.append(member)
    is_private = name.startswith("_") and "__" not in name  # any release may drop it
    if not found and not is_private:
        raise AttributeError(f"torch has no function or method {name!r}")
    return found


def implements(*names: str) -> Callable[[F], F]:
    """Register the decorated function under names such as ``"add"`` or ``"linalg.inv"``."""

    def register(implementation: F) -> F:
        for name in names:
            NAMES.add(name)
            TABLE.update(dict.fromkeys(torch_functions(name), implementation))
        return implementation

    return register


def forwards(*names: str) -> Callable[[F], F]:
    """Like ``implements``, for a function that is told first which torch function was called."""

    def register(implementation: F) -> F:
        for name in names:
            NAMES.add(name)
            for function in torch_functions(name):
                TABLE[function] = implementation.__get__(function)
        return implementation

    return register


def builtin(function: Any) -> Callable[..., Any]:
    """The implementation of a function that isn't in the table, or the refusal."""
    if inspect.isbuiltin(function) and function.__name__ in BUILTINS:
        return BUILTINS[function.__name__]
    raise unsupported(function)


def name_of(function: Any) -> str:
    name = torch.overrides.resolve_name(function) or getattr(function, "__name__", function)
    return str(name).removesuffix(".__get__")


def not_for_func_transforms() -> RuntimeError:
    """Not a TypeError, which torch's operators would replace with one of their own."""
    return RuntimeError(
        "torch.func's transforms can't take or return a QuaternionTensor; pass its .components, "
        "and wrap them in QuaternionTensor inside the function"
    )


def unsupported(function: Any) -> TypeError:
    name = name_of(function)
    if instead := _INSTEAD.get(name.rpartition(".")[2]):
        return TypeError(f"{name} doesn't take quaternions; use {instead}")
    message = (
        f"{name} has no quaternion meaning in torchquat. To apply it "
        "to the real numbers inside a QuaternionTensor, call it on .components"
    )
    if _CALLED_BY_TOOLS.search(name):
        message += (
            f". If it was called by DDP, torch.export, safetensors or the like: {PLAIN_ROUTE}"
        )
    return TypeError(message)
