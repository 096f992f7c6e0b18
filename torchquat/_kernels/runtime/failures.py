"""Raising an error that depends on a tensor's values, in eager code and in a compiled graph."""

from contextvars import ContextVar

import torch
from torch import Tensor

from .graphs import is_capturing
from .internals import is_fake
from .operators import operator

# Set while a node of a compiled graph is traced. Other tracers, such as export, get no checks.
checks_in_graph = ContextVar("checks_in_graph", default=False)


def raise_where(failed: Tensor, function: str, cause: str) -> None:
    """Raise ``LinAlgError`` for the first matrix whose entry of ``failed`` isn't zero."""
    # Under vmap, look at the whole batch, since a single item has no truth value.
    failed = torch.func.debug_unwrap(failed) if type(failed) is Tensor else failed
    if type(failed) is not Tensor or failed.is_meta:
        if checks_in_graph.get() and is_fake(failed):
            raise_in_graph(failed, function, cause)
    elif failed.any():
        item = f" (batch element {int(failed.flatten().nonzero()[0])})" if failed.ndim else ""
        raise torch.linalg.LinAlgError(f"linalg.{function}:{item} {cause}")


raise_in_graph = torch.library.custom_op(
    "torchquat::raise_where", raise_where, mutates_args=(), tags=[torch.Tag.cudagraph_unsafe]
)
raise_in_graph.register_fake(lambda *_: None)


def may_hold(condition: Tensor) -> bool:
    """Whether it holds anywhere, also in a batch of vmap; or true, if its values are unknown."""
    condition = torch.func.debug_unwrap(condition) if type(condition) is Tensor else condition
    return type(condition) is not Tensor or condition.is_meta or bool(condition.any())


@operator(lambda failed, reason: failed.new_empty(failed.shape), reads_device=True)
def refuse_derivative(failed: Tensor, reason: str) -> Tensor:
    """The compiler keeps this check in a backward pass, since the gradient uses its result."""
    if not is_capturing(failed) and failed.any():
        raise torch.linalg.LinAlgError(reason)
    return failed.clone()


def unless(failed: Tensor, reason: str, like: Tensor) -> Tensor:
    """A factor of one for a derivative's matrices, unless one has ``failed``, which raises.

    A CUDA graph can't raise, so there that matrix gets NaN.
    """
    failed = refuse_derivative(failed, reason)[..., None, None, None]
    return torch.where(failed, torch.nan, like.new_ones(()))
