"""The rules of ``direct.py`` and the general path both do what torch does to each component.

That holds for functions and methods, and for positional, variadic and keyword arguments.
"""

import itertools
from unittest import mock

import numpy as np
import pytest
import torch

import torchquat as tq
from tests.samples import randn
from torchquat._tensor.dispatch import torch_functions
from torchquat._tensor.functions import direct

DIM = [0, 1, 2, 3, -1, -2, -3, -4, np.int64(-1), torch.tensor(-1)]
FEW = [0, 2, -1, -3]
DIMS = [(), (0,), (-1,), (0, -1), (2, 0), [-1, 1], (0, 0), (0, 3)]
SHAPES = [(), (-1,), (4,), (1, -1), (4, 1), (-1, 1, 1), (2, 1, 4, 1), (0, 2), (-1, -1), (3, -1, 4)]
INDEX = [torch.tensor(0), torch.tensor([0, 0]), torch.tensor([], dtype=torch.int64)]
PADS = [(), (1,), (1, 2), (0, 1, 1, -1), (1,) * 6, (1,) * 8]

# For each name, the values of its parameters in their order. Any number of them may be left out.
PARAMETERS = {
    "view expand broadcast_to": {"size": SHAPES},
    "reshape": {"shape": SHAPES},
    "flatten": {"start_dim": DIM, "end_dim": FEW},
    "ravel t flipud fliplr": {},
    "unsqueeze unbind cumsum": {"dim": DIM},
    "squeeze fft.fftshift fft.ifftshift": {"dim": [*DIM, *DIMS, None]},
    "select": {"dim": DIM, "index": [0, -1, 4]},
    "unflatten": {"dim": DIM, "sizes": [(1, -1), (2, 2), ()]},
    "narrow narrow_copy": {"dim": DIM, "start": [0, -1], "length": [0, 1]},
    "index_select": {"dim": DIM, "index": INDEX},
    "split": {"split_size": [1, 3, [1, 3]], "dim": DIM},
    "chunk": {"chunks": [1, 2], "dim": DIM},
    "transpose swapdims": {"dim0": DIM, "dim1": FEW},
    "swapaxes": {"axis0": DIM, "axis1": FEW},
    "movedim": {"source": [*DIM, (0, 1)], "destination": [*FEW, (-1, 0)]},
    "permute": {"dims": [(), (0,), (1, 0), (-1, 0), (2, 0, 1), (-1, -2, -3), (0, 0, 1), (0, 1, 3)]},
    "diff": {"n": [0, 1, 2], "dim": DIM},
    "nn.functional.pad": {"pad": PADS, "mode": ["constant", "circular"], "value": [None, 0]},
    "constant_pad_nd": {"pad": PADS, "value": [0, 0.0]},
    "sum mean": {"dim": [*DIM, *DIMS, None], "keepdim": [False, True]},
    # These have the general path alone.
    "flip": {"dims": DIMS},
    "roll": {"shifts": [1, (1, 2)], "dims": [*FEW, *DIMS]},
    "repeat": {"repeats": [(), (2,), (1, 2), (2, 1, 1), (1, 1, 0, 2)]},
    "tile": {"dims": [(), (2,), (1, 2), (1, 1, 0, 2)]},
    "repeat_interleave": {"repeats": [2, torch.tensor(2), torch.tensor([2])], "dim": [*FEW, None]},
    "diagonal diag_embed": {"offset": [0, -1], "dim1": FEW, "dim2": [1, -1]},
    "unfold": {"dimension": FEW, "size": [1, 2], "step": [1]},
    "gather": {"dim": FEW, "index": [*INDEX, INDEX[1][None], INDEX[1][None, :, None]]},
}
FUNCTIONS = {name: parameters for names, parameters in PARAMETERS.items() for name in names.split()}


def ways(parameters):
    """Pairs of args and kwargs."""
    names = list(parameters)
    for count in range(len(names) + 1):
        for values in itertools.product(*(parameters[name] for name in names[:count])):
            for cut in range(count + 1):
                yield values[:cut], dict(zip(names[cut:], values[cut:], strict=False))
            if count and isinstance(values[0], tuple):
                yield (*values[0], *values[1:]), {}
    for name in names[1:]:
        yield from (((), {name: value}) for value in parameters[name])
    if "dim" in parameters:
        yield from (((), {"axis": value}) for value in FEW)


def outcome(function, x, args, kwargs):
    """The results, each with whether it is a view of ``x``; or None for an error."""
    try:
        result = function(x, *args, **kwargs)
    except (RuntimeError, IndexError, TypeError, ValueError):
        return None
    storage = getattr(x, "components", x).untyped_storage()
    parts = [getattr(y, "components", y) for y in (result if type(result) is tuple else [result])]
    return [(y, y.numel() > 0 and y.untyped_storage() is storage) for y in parts]


def agree(found, by_component):
    if found is None or by_component[0] is None:
        return found is by_component[0]
    if len(found) != len(by_component[0]):
        return False
    for (ours, is_view), *parts in zip(found, *by_component, strict=True):
        expected = torch.stack([part for part, _ in parts], -1)
        if (ours.shape, is_view) != (expected.shape, parts[0][1]):
            return False
        if not torch.allclose(ours, expected, equal_nan=True):
            return False
    return True


MORE_SHAPES = [pytest.param(shape, marks=pytest.mark.slow) for shape in [(4,), (0, 2), (3, 4)]]


@pytest.mark.parametrize("shape", [(), (1, 4, 1), *MORE_SHAPES], ids=str)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_way_of_calling(name, shape):
    if name == "roll" and 0 in shape:
        pytest.skip("torch doesn't check the dims of an empty tensor, and we do")
    q, wrong = randn(*shape), []
    parts = [part.clone() for part in q.components.unbind(-1)]
    for function, way in itertools.product(torch_functions(name), ways(FUNCTIONS[name])):
        expected = [outcome(function, part, *way) for part in parts]
        if not agree(outcome(function, q, *way), expected):
            wrong.append(("as it is", way))
        with mock.patch.object(direct, "RULES", {}):
            if not agree(outcome(function, q, *way), expected):
                wrong.append(("by the general path", way))
    assert not wrong, str(wrong)


def test_every_rule_is_tested():
    assert set(direct.RULES) <= {each for name in FUNCTIONS for each in torch_functions(name)}


def test_the_input_may_be_a_keyword():
    q = randn(1, 4, 1)
    assert torch.equal(torch.sum(input=q, dim=-1), q[..., 0])
    assert isinstance(torch.squeeze(dim=0, input=q), tq.QuaternionTensor)
