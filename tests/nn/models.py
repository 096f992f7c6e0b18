"""Small models for the tests of other tools. Each takes plain images ``(N, 4, 6, 6)``."""

import torch
from torch import nn

import torchquat as tq


def every_layer():
    torch.manual_seed(0)
    return nn.Sequential(
        tq.nn.Conv2d(1, 2, 3, padding=1),
        tq.nn.BatchNorm2d(2),
        tq.nn.Componentwise(nn.PReLU(2)),
        tq.nn.CUR(3, method="gram"),
        tq.nn.MaxPool2d(2),
        tq.nn.spectral_norm(tq.nn.ConvTranspose2d(2, 2, 2)),
        tq.nn.Dropout(0.3),
        nn.Flatten(2),
        tq.nn.Conv1d(2, 1, 3),
        tq.nn.Componentwise(nn.Flatten(), dim=1),
        tq.nn.Linear(14, 3),
        tq.nn.BatchNorm1d(3),
    )


def without_cur():
    return nn.Sequential(*(layer for layer in every_layer() if not isinstance(layer, tq.nn.CUR)))


def only_cur():
    return nn.Sequential(nn.Conv2d(4, 4, 1), tq.nn.CUR(3, method="gram"))


class InQuaternions(nn.Module):
    """The layers of ``model``, with a ``QuaternionTensor`` from each to the next."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x):
        return self.model(tq.QuaternionTensor(x.movedim(1, -1))[:, None]).components


class Product(nn.Module):
    def __init__(self, *, quaternion_parameter=False):
        super().__init__()
        weight, self.is_quaternion = tq.randn(6, 6), quaternion_parameter
        self.weight = nn.Parameter(weight if quaternion_parameter else weight.components)

    def forward(self, x):
        weight = self.weight if self.is_quaternion else tq.QuaternionTensor(self.weight)
        return (tq.QuaternionTensor(x.movedim(1, -1)) @ weight).components.movedim(-1, 1)
