"""Every function gives on any layout the value and the gradient that it gives on a dense copy."""

import functools
import random

import pytest
import torch

import torchquat as tq
from tests.backend_choice import using
from tests.samples import DTYPES
from tests.tensor.calls import CALLS
from torchquat._tensor.dispatch import NAMES, torch_functions

pytestmark = pytest.mark.filterwarnings("ignore")


def permuted(x, *axes):
    """The same values, with ``axes`` slowest in memory."""
    front = tuple(range(len(axes)))
    return x.movedim(axes, front).contiguous().movedim(front, axes)


# They act on the first three axes and the last, so they suit real operands too.
LAYOUTS = {
    "transposed": lambda x: permuted(x, 0, 2),
    "batch last": lambda x: permuted(x, 1, 2),
    "components first": lambda x: permuted(x, -1),
    "planes": lambda x: permuted(x, 0, -1),
    "sliced": lambda x: x.repeat_interleave(2, 0).repeat_interleave(2, 2)[::2, :, ::2],
    "sliced components": lambda x: x.repeat_interleave(2, -1)[..., ::2],
    "padded": lambda x: torch.cat((x, x[..., :1]), -1)[..., :-1],
    "offset": lambda x: torch.cat((x.new_zeros(1), x.flatten()))[1:].view(x.shape),
    "expanded": lambda x: x[:1].expand_as(x),
}
# (batch, n). Kernels change at 8 matrices; at sides of 4, 6, 8, 16 and 160; at 2¹³ numbers; and at
# 2¹⁶ quaternions in a matrix.
SMALL = [(1, 3), (7, 4), (8, 4), (8, 5), (9, 6), (9, 7), (8, 8), (8, 9), (17, 16), (8, 17)]
LARGE = {"mm": (159, 160), "mv": (256, 257), "matrix_exp": (160,), "inverse": (160,)}


def laid_out(layout, x):
    """Results may have too few axes for a layout."""
    return layout(x) if x.ndim >= 3 else layout(x[(None,) * (3 - x.ndim)]).squeeze().view_as(x)


NO_GRADIENT = {"hessenberg", "schur", "geqrf"}
if torch.__version__ < "2.14":
    NO_GRADIENT.add("narrow_copy")  # torch 2.9 has none for plain tensors either


def value_and_gradients(call, operands, arrange):
    """Without autograd and with it, since they take different kernels."""
    leaves = [x.detach().requires_grad_() for x in operands]
    outputs = [y for y in call(*leaves) if y.requires_grad]
    found = [*call(*operands), *outputs]
    if outputs and call.name not in NO_GRADIENT:
        seeds = [torch.arange(y.numel(), dtype=y.dtype, device=y.device).cos() for y in outputs]
        seeds = [arrange(seed.view(y.shape)) for seed, y in zip(seeds, outputs, strict=True)]
        found += torch.autograd.grad(outputs, leaves, seeds, materialize_grads=True)
    return [x.detach() for x in found]


def differ(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        if (ours.shape, ours.dtype, ours.device) != (theirs.shape, theirs.dtype, theirs.device):
            return True
        if not ours.is_floating_point() or ours.numel() == 0:
            is_near = torch.equal(ours, theirs)
        else:  # sums may run in another order, and a misread layout is wrong in every digit
            allowed = torch.finfo(ours.dtype).eps ** 0.5 * theirs.abs().max().clamp_min(1e-2)
            is_near = (ours - theirs).abs().max() <= allowed
        if not is_near:
            return True
    return False


def check(call, batch, n, dtype, names):
    operands, wrong = call.draw(batch, n, dtype), []

    @functools.cache
    def on_dense_copies(is_expanded):
        def dense(x):
            return laid_out(LAYOUTS["expanded"], x).contiguous() if is_expanded else x

        return value_and_gradients(call, [*map(dense, operands)], dense)

    for name in names:
        strided = functools.partial(laid_out, LAYOUTS[name])
        found = value_and_gradients(call, [*map(strided, operands)], strided)
        if differ(found, on_dense_copies(name == "expanded")):
            wrong.append(name)
    assert not wrong, (batch, n, dtype, wrong)


def each(calls):
    return pytest.mark.parametrize("call", calls, ids=lambda call: call.name)


@each([call for call in CALLS if not call.is_alias])
def test_many_small_matrices(call):
    check(call, 8, 3, torch.float64, ["transposed", "components first", "offset", "expanded"])
    check(call, 2, 4, torch.float32, ["sliced", "planes"])


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "torch"])
@each(CALLS)
def test_both_sides_of_each_threshold(call, backend):
    sizes = SMALL if call.is_linalg or "mul" in call.name else [(1, 3), (8, 17)]
    if backend == "torch" or call.is_alias:  # these treat all small sizes alike
        sizes = [(3, 5)]
    with using(backend):
        for batch, n in sizes + [(1, n) for n in LARGE.get(call.name, ())]:
            for dtype in DTYPES:
                # A sample of the layouts, which is another one for each size.
                names = random.Random(f"{batch} {n} {dtype}").sample(list(LAYOUTS), 4)
                check(call, batch, n, dtype, LAYOUTS if n < 6 else names)


IN_PLACE = [call for call in CALLS if f"{call.name}_" in NAMES and call.operands[0] == "a"]


@each([call for call in IN_PLACE if not call.is_alias])
def test_an_in_place_form_writes_through_any_layout(call):
    form, method = call.run.__func__, torch_functions(f"{call.name}_")[-1]

    def both_forms(target, *args, **kwargs):
        expected = call.run.__self__(target, *args, **kwargs)
        if expected.shape == target.shape:
            for name in LAYOUTS.keys() - {"expanded"}:
                strided = tq.QuaternionTensor(laid_out(LAYOUTS[name], target.components.clone()))
                assert method(strided, *args, **kwargs) is strided
                assert not differ([strided.components], [expected.components]), name

    pairs = zip(call.operands, call.draw(8, 3), strict=True)
    form(both_forms, *(x if name == "r" else tq.QuaternionTensor(x) for name, x in pairs))


@each([call for call in CALLS if not call.is_alias])
def test_the_default_dtype_and_device_change_nothing(call):
    operands, before = call.draw(8, 3, torch.float32), torch.get_default_dtype()
    expected = value_and_gradients(call, operands, lambda x: x)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            found = value_and_gradients(call, operands, lambda x: x)
    finally:
        torch.set_default_dtype(before)
    assert not differ(found, expected)


# These describe or make a tensor, or concern autograd, and compute nothing from the entries.
NOT_NUMERICAL = """
    __bool__ __dir__ __len__ autograd.backward autograd.grad backward bfloat16 cuda data data_ptr
    det detach detach_ device dim dtype element_size empty_like float full_like get_device grad
    grad_fn half itemsize layout linalg.det linalg.slogdet logdet nbytes ndim ndimension nelement
    new_empty new_full new_ones new_zeros nn.init.constant_ nn.init.kaiming_uniform_
    nn.init.normal_ nn.init.uniform_ normal_ numel pin_memory rand_like randn_like register_hook
    requires_grad requires_grad_ retain_grad retains_grad shape share_memory_ size slogdet type_as
    module_load type
    uniform_ zero_ __iadd__ __imul__ __ipow__ __isub__ __itruediv__
"""


def test_the_calls_cover_the_table_and_linalg():
    called = {call.name.partition("-")[0] for call in CALLS}
    called |= {f"{name}_" for name in called} | {name.removeprefix("linalg.") for name in called}
    called |= {"lu_factor", "linalg.lu_factor"}  # as a step of lu_solve
    ours = {name for name in tq.linalg.__all__ if name.islower()}
    missing = (NAMES | ours) - called - set(NOT_NUMERICAL.split())
    assert {name for name in missing if not name.startswith(("is_", "_")) or "__" in name} == set()
