"""What CUDA graphs need, as far as it shows without one."""

import threading

import pytest
import torch

import torchquat as tq
from torchquat._kernels.runtime import constants
from torchquat._kernels.runtime.graphs import outside_graph_pools


def test_a_constant_first_used_in_a_capture_is_neither_copied_nor_kept(monkeypatch):
    constant, like = constants.Constant([[1, -0.5], [0, 2]]), torch.zeros(1, dtype=torch.float64)
    with monkeypatch.context() as patch:
        patch.setattr(constants, "is_capturing", lambda tensor: True)
        patch.delattr(torch, "tensor")
        captured = constant.like(like)
    kept = constant.like(like)
    assert kept is not captured and kept is constant.like(like) and torch.equal(kept, captured)


def test_a_lasting_tensor_is_made_by_another_thread():
    assert outside_graph_pools(threading.get_ident) != threading.get_ident()


@pytest.mark.parametrize(
    ("options", "unsafe"),
    [
        ({"method": "maxvol"}, ["select_in_images"]),
        ({"method": "leverage"}, ["select_in_images"]),
        ({"swaps": 3}, []),
        ({}, []),
        ({"method": "grid"}, []),
    ],
)
def test_only_a_selection_that_may_read_the_device_is_kept_out_of_graphs(options, unsafe):
    program = torch.export.export(tq.nn.CUR(2, **options), (torch.rand(2, 3, 8, 8),))
    ours = [node.target for node in program.graph.nodes if "torchquat" in str(node.target)]
    tagged = [op.name().split("::")[1] for op in ours if torch.Tag.cudagraph_unsafe in op.tags]
    assert len(ours) > 1 and tagged == unsafe
