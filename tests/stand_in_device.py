"""A device that refuses what Apple's MPS refuses, and computes the rest on the CPU.

Its tensors are plain ones, whose storage is the CPU's memory under another name. A process can't
unregister a device, so only one that is started for the purpose should call ``install``.
"""

import ast
import functools
import re
from pathlib import Path

import torch
import torchgen
import yaml
from torch.utils._pytree import tree_leaves, tree_map_only

from torchquat._kernels.runtime.hosting import HOSTED_DEVICES

aten = torch.ops.aten
NAME = "standin"
_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_alive = []  # the libraries, and the storages whose memory the device's tensors use


@functools.cache
def _operations_of_mps():
    """The operators for which torch's own table names an MPS kernel."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(table.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    kernels = {entry["func"].partition("(")[0]: entry.get("dispatch", {}) for entry in entries}
    return {name for name, keys in kernels.items() if "MPS" in ", ".join(keys).split(", ")}


@functools.cache
def _takes_complex(name):
    """Whether torch's tests expect it to. Their list can be imported only on a Mac."""
    source = (Path(torch.__file__).parent / "testing/_internal/common_mps.py").read_text("utf-8")
    # Later releases list the operations that fail, and earlier ones those that work.
    fail, listed = re.search(r"(UN)?SUPPORTED_COMPLEX_OPS = (\{.*?\})", source, re.DOTALL).groups()
    names = {n.replace(".", "_").removesuffix("no_rounding_mode") for n in ast.literal_eval(listed)}
    return name not in names if fail else name in {*names, "resize"}


def _point(tensor, device, like):
    """Make ``tensor``, which is on ``device``, a view of the memory of ``like``."""
    memory = like.untyped_storage()
    _alive.append(memory)
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), torch.device(device), memory.nbytes()
    )
    layout = like.storage_offset(), like.shape, like.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_CPU, tensor, storage, *layout)
    return tensor


def _on_cpu(x):
    if x.is_cpu:
        return x
    if x.numel() == 0:
        return torch.empty(x.shape, dtype=x.dtype)
    view = _point(torch.empty(0, dtype=x.dtype), "cpu", x)
    view = view.conj() if x.is_conj() else view
    return torch._neg_view(view) if x.is_neg() else view


def _on_device(x):
    if x.dtype in (torch.float64, torch.complex128):
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
    return _point(torch._C._acc.create_empty_tensor((0,), x.dtype), f"{NAME}:0", x)


def _copy(target, source, non_blocking=False):
    _on_cpu(target).copy_(_on_cpu(source))
    return target


def _run(operation, *args, **kwargs):
    name = operation.name().removeprefix("aten::")
    if name not in _operations_of_mps():
        raise NotImplementedError(f"MPS has no kernel for {name}")
    if operation.is_view or name.startswith("set_"):
        return operation.redispatch(_CPU, *args, **kwargs)
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    is_complex = any(x.is_complex() for x in tensors)
    if is_complex and not _takes_complex(name.partition(".")[0].strip("_")):
        raise NotImplementedError(f"MPS has no complex {name}")
    if "index" not in name and any(x.is_cpu and x.ndim for x in tensors):
        raise RuntimeError(f"{name} expected all tensors to be on the same device")
    views = {id(x): _on_cpu(x) for x in tensors}
    if name == "resize_":
        views[id(args[0])] = views[id(args[0])].clone()  # borrowed memory can't grow
    args, kwargs = tree_map_only(torch.Tensor, lambda x: views[id(x)], (args, kwargs))
    # A number in the place of a tensor arrives as a number, so the overload is chosen again.
    result = operation.overloadpacket(
        *args, **kwargs | ({"device": "cpu"} if "device" in kwargs else {})
    )
    given = {id(views[id(x)]): x for x in tensors}

    def returned(x):
        return _point(given[id(x)], f"{NAME}:0", x) if id(x) in given else _on_device(x)

    return tree_map_only(torch.Tensor, returned, result)


def install():
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    _alive.extend(torch.library.Library(namespace, "IMPL") for namespace in ("_", "aten"))
    _alive[-2].fallback(_run, "PrivateUse1")
    _alive[-1].impl("copy_", _copy, "PrivateUse1")
    HOSTED_DEVICES.add(NAME)
    return torch.device(NAME, 0)
