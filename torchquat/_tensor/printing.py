"""Quaternions as text."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_PREFIX = "quaternion("


def format_quaternions(components: Tensor, spec: str = "") -> str:
    """Like a tensor's ``repr``, with entries like ``1+2i-0.5j+0k``; ``spec`` formats a number."""
    shape = tuple(components.shape[:-1])
    number = spec.lstrip("+") or ".4g"
    details = []
    try:
        array = components.detach().to("cpu", torch.float64).contiguous().numpy() + 0.0  # no -0
    except (RuntimeError, TypeError):  # meta, fake and vmapped tensors have no values
        body, details = "...", [f"size={shape}"]
    else:

        def entry(q: Any) -> str:
            w, x, y, z = np.frombuffer(q.tobytes())
            return f"{w:{number}}{x:+{number}}i{y:+{number}}j{z:+{number}}k"

        records = array.view("V32")[..., 0]  # one item for each quaternion, for NumPy to lay out
        body = np.array2string(
            records, 100, separator=", ", prefix=_PREFIX, formatter={"all": entry}, threshold=200
        )
        if spec and not shape:
            return body
        if not array.size:
            details.append(f"size={shape}")
    if components.device.type != "cpu":
        details.append(f"device='{components.device}'")
    if components.dtype != torch.get_default_dtype():
        details.append(f"dtype={components.dtype}")
    if components.requires_grad:
        details.append("requires_grad=True")
    return f"{_PREFIX}{', '.join([body, *details])})"
