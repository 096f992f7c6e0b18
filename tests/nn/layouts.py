"""The two kinds of input of the layers."""

import pytest
import torch

import torchquat as tq


def plain(A, axis):
    """The plain layout, written out, for channels on a negative ``axis``."""
    channels = [part for channel in A.unbind(axis) for part in channel.components.unbind(-1)]
    return torch.stack(channels, axis)


def on_quaternions(layer, A, axis):
    return layer(A)


def on_plain(layer, A, axis):
    """As ``layer(A)``, by way of the plain layout."""
    y = layer(plain(A, axis))
    assert type(y) is torch.Tensor
    channels = y.movedim(axis, -1)
    components = torch.stack([channels[..., part::4] for part in range(4)], -1)
    return tq.QuaternionTensor(components).movedim(-1, axis)


both_kinds = pytest.mark.parametrize("call", [on_quaternions, on_plain])
