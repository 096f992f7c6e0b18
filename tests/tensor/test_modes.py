"""Every function has the derivatives of finite differences, in each mode and each pair of modes."""

import itertools

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional

from tests.tensor.calls import CALLS

pytestmark = pytest.mark.filterwarnings("ignore")


# A mode turns a function of one real number into its derivative.


def backward(function, again=True):
    def derivative(t):
        t = t if t.requires_grad else t.clone().requires_grad_()
        if not (value := function(t)).requires_grad:
            return torch.zeros_like(t)
        return torch.autograd.grad(value, t, create_graph=again, materialize_grads=True)[0]

    return derivative


def last_backward(function):
    """Without a graph of its own, it takes the closed forms."""
    return backward(function, again=False)


def dual(function):
    def derivative(t):
        with forward_ad.dual_level():
            value = function(forward_ad.make_dual(t, torch.ones_like(t)))
            tangent = forward_ad.unpack_dual(value).tangent
        return torch.zeros_like(t) if tangent is None else tangent

    return derivative


def jvp(function):
    return lambda t: func.jvp(function, (t,), (torch.ones_like(t),))[1]


def vectorized(function, **options):
    def of_two(t):
        return function(t[0] + 2 * t[1]) * torch.tensor([1, 3])

    return lambda t: (
        functional.jacobian(of_two, t * torch.tensor([1, 0]), vectorize=True, **options)[1, 1] / 6
    )


def vectorized_with_graph(function):
    return vectorized(function, create_graph=True)


def vectorized_forward(function):
    return vectorized(function, strategy="forward-mode")


FIRST = [last_backward, backward, dual, func.grad, jvp, vectorized]
MORE_FIRST = [func.jacrev, func.jacfwd, vectorized_with_graph, vectorized_forward]
# (outer, inner). torch can't nest forward_ad in itself.
SECOND = [
    *((last_backward, backward), (last_backward, dual), (dual, last_backward)),
    *itertools.product((func.grad, jvp), repeat=2),
]
MORE_SECOND = [
    *((dual, backward), (dual, func.grad), (last_backward, func.grad), (last_backward, jvp)),
    *((vectorized, backward), (vectorized_forward, backward)),
    (last_backward, vectorized_with_graph),
    *itertools.product((func.jacrev, func.jacfwd), repeat=2),
]


def differences(function, step=1e-4):
    def central(t, h):
        return (function(t + h) - function(t - h)) / (2 * h)

    return lambda t: (4 * central(t, step) - central(t, 2 * step)) / 3


def check(call, operands, first, second, inner_moves, outer_moves):
    """``inner_moves`` and ``outer_moves`` list the operands that each derivative changes."""
    us, vs = (call.draw(*operands[0].shape[:2], seed=seed) for seed in (1, 2))

    def loss(s, t):
        moved = list(operands)
        for at in inner_moves:
            moved[at] = moved[at] + s * us[at]
        for at in outer_moves:
            moved[at] = moved[at] + t * vs[at]
        parts = [y.reshape(-1) for y in call(*moved) if y.is_floating_point()]
        numbers = torch.cat((*parts, s.new_zeros(1)))
        return (numbers + torch.arange(len(numbers)).cos()).square().add(1).sqrt().sum()

    def slope(mode):
        return mode(lambda s: loss(s, zero))(zero)

    def curvature(outer, inner):
        return outer(lambda t: inner(lambda s: loss(s, t))(zero))(zero)

    zero, wrong = torch.zeros((), dtype=torch.float64), {}
    cases = [(slope, (mode,)) for mode in first] + [(curvature, pair) for pair in second]
    expected = {slope: slope(differences), curvature: curvature(differences, differences)}
    for derivative, modes in cases:
        name = " of ".join(mode.__name__ for mode in modes)
        try:
            found = derivative(*modes).item()
        except RuntimeError as error:
            is_named = any(refusal in str(error) for refusal in REFUSALS.get(call.name, ()))
            if not is_named and vectorized_forward not in modes:
                wrong[name] = str(error)[:150]
        else:
            if found != pytest.approx(expected[derivative].item(), rel=1e-4, abs=1e-4):
                wrong[name] = found, expected[derivative].item()
    assert not wrong, str(wrong)


# docs/tensor.md names each of these, and says that torch's vectorized forward mode often raises.
REFUSALS = {
    **dict.fromkeys(("hessenberg", "schur", "geqrf"), ("has no derivative",)),
    **dict.fromkeys(("index_reduce", "nn.functional.grid_sample"), ("forward AD with",)),
    "nn.functional.mse_loss": ("ZeroTensors are immutable",),
}
if torch.__version__ < "2.14":  # torch 2.9 lacks these for plain tensors too
    REFUSALS["nn.functional.grid_sample"] += ("derivative for aten::grid_sampler_2d_backward",)
    REFUSALS["narrow_copy"] = ("aten::narrow_copy",)


def each(calls):
    return pytest.mark.parametrize("call", calls, ids=lambda call: call.name)


@each([call for call in CALLS if not call.is_alias])
def test_each_mode_and_each_pair(call):
    every = range(len(call.operands))
    check(call, call.draw(1, 3), FIRST, SECOND, every, every)


@pytest.mark.slow
@each([call for call in CALLS if not call.is_alias])
def test_batched_modes_and_mixed_ones(call):
    every = range(len(call.operands))
    check(call, call.draw(2, 3), MORE_FIRST, MORE_SECOND, every, every)


@pytest.mark.slow
@each([call for call in CALLS if len(call.operands) > 1 and not call.is_alias])
def test_one_operand_at_a_time(call):
    for inner, outer in itertools.product(range(len(call.operands)), repeat=2):
        first = FIRST if inner == outer else []
        check(call, call.draw(1, 3), first, SECOND, [inner], [outer])


NOT_UNDER_VMAP = {
    *("nonzero", "equal", "allclose", "cov", "corrcoef"),  # these look at the values
    *("null_space", "linalg.newton_schulz_pinv", "cur", "maxvol", "rect_maxvol"),
    *("column_stack", "__setitem__", "fill", "fill_", "copy_"),  # torch refuses these too
}


@each([call for call in CALLS if not call.is_alias and call.name not in NOT_UNDER_VMAP])
def test_vmap_over_any_operand_is_a_loop(call):
    operands = call.draw(1, 3)
    for at, items in enumerate(zip(operands, call.draw(1, 3, seed=1), strict=True)):

        def of_item(item, at=at):
            return call(*operands[:at], item, *operands[at + 1 :])

        expected = [*map(torch.stack, zip(*map(of_item, items), strict=True))]
        torch.testing.assert_close(func.vmap(of_item)(torch.stack(items)), expected)
