"""Making ``torch.fx`` record a layer as one call, as it records torch's own layers."""

from typing import Any

import torch
from torch.fx.proxy import TraceError


class Leaf(torch.nn.Module):
    """A layer that looks at its input's type and shape, which ``torch.fx`` doesn't know.

    A tracer steps into every module unless the instance's ``__module__`` starts with "torch.nn",
    and the layer has no other say in that. So the instances carry that name. Their classes, which
    pickles and the compiler go by, keep their own. Recording the call from inside ``forward``
    would be too late: the hooks would be traced, and then run a second time with the graph.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.__module__ = "torch.nn"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "__module__": "torch.nn"})  # older pickles lack it


def refuse_proxy(input: object) -> None:
    if isinstance(input, torch.fx.Proxy):
        raise TraceError(
            "torch.fx can't trace the inside of a torchquat layer; call it as layer(x) from "
            "another module, such as torch.nn.Sequential(layer)"
        )
