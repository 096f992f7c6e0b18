"""torch's own samples for its complex operators, with each a + bi read as a quaternion.

An operator *agrees* if every sample gives the complex result, is *refused* if some raise a
``TypeError`` and the others agree, and is *wrong* otherwise.
"""

import functools
import itertools
import warnings
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

import torchquat as tq

pytestmark = pytest.mark.xdist_group("operator samples")

AGREEING = Path(__file__).with_name("agreeing_operators.txt")  # in torch 2.14


@functools.cache
def operators():
    # The import would otherwise freeze the flags of torch.backends for every later test.
    with getattr(torch.backends, "__allow_nonbracketed_mutation")():
        from torch.testing._internal.common_methods_invocations import op_db
    return [op for op in op_db if torch.complex128 in op.supported_dtypes("cpu")]


def is_complex(value):
    return isinstance(value, torch.Tensor) and value.is_complex()


def as_quaternions(value):
    if not is_complex(value):
        return value
    parts = torch.view_as_real(value.resolve_conj())
    return tq.QuaternionTensor(torch.cat((parts, torch.zeros_like(parts)), -1))


def as_complex(value):
    if not isinstance(value, tq.QuaternionTensor):
        return value
    w, x, y, z = value.components.double().unbind(-1)
    stray = torch.stack((y, z))[:, w.isfinite() & x.isfinite()]
    assert (stray.abs() < 1e-9).all(), "the result has j or k parts"
    return torch.complex(w, x)


def same(found, expected, tolerance=1e-9):
    for ours, theirs in zip(tree_leaves(found), tree_leaves(expected), strict=True):
        if is_complex(theirs):  # torch has no one rule for which part of an infinity is NaN
            ours, theirs = (z.where(z.isfinite(), torch.nan) for z in (ours, theirs))
        torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance, equal_nan=True)


def same_constant(found, expected, input):
    """A real dtype is that of the components, so the result holds quaternions all the same."""
    same(found, expected.to(found.dtype))


def same_cast(found, expected, input):
    """A real dtype is that of the components, so the imaginary part stays."""
    eps = torch.finfo(expected.dtype).eps
    same(found, input.to(found.device, torch.complex128), 4 * eps)


def same_components(found, expected, input):
    same(found, torch.nn.functional.pad(expected, (0, 2)))


def same_qr(found, expected, A):
    """Up to the phases that make R's diagonal nonnegative."""
    same(found[1].abs(), expected[1].abs())
    assert found[0].shape == expected[0].shape
    if found[0].numel():
        same(found[0] @ found[1], A)


def same_lu(found, expected, A):
    """LAPACK compares |a| + |b| where we compare moduli, so the pivots may differ."""
    P, L, U = found
    assert [part.shape for part in found] == [part.shape for part in expected]
    same((L.tril(), U.triu(), P @ L @ U if P.numel() else L @ U), (L, U, A))


def same_packed_lu(found, expected, A):
    same_lu(torch.lu_unpack(*found), torch.lu_unpack(*expected), A)


def same_svd(found, expected, A):
    (U, S, Vh), k = found, min(A.shape[-2:])
    assert [part.shape for part in found] == [part.shape for part in expected]
    same((S, U[..., :k] * S[..., None, :] @ Vh[..., :k, :]), (expected[1], A))


def same_eigh(found, expected, input):
    same(*((L, V * L[..., None, :] @ V.mH) for L, V in (found, expected)))


def same_eigenvalues(found, expected, input):
    """The standard ones have nonnegative imaginary parts, and their own order."""
    standard = torch.complex(expected.real, expected.imag.abs())
    same(*(L.gather(-1, L.real.argsort(-1)) for L in (found, standard)))


def same_solution(found, expected, input):
    """Which other fields torch fills depends on the driver."""
    same(found[0], expected[0], 1e-7)


# Neither of these two kinds counts as agreeing: random results, and those that follow a convention.
RANDOM = {"empty_like", "new_empty", "rand_like", "randn_like", "normal", "uniform"}
CONVENTIONS = {
    **dict.fromkeys(("zeros_like", "ones_like", "full_like"), same_constant),
    **dict.fromkeys(("new_zeros", "new_ones", "new_full"), same_constant),
    **dict.fromkeys(("to", "half", "bfloat16", "float", "double"), same_cast),
    "view_as_real": same_components,
    "linalg.qr": same_qr,
    "linalg.lu": same_lu,
    "linalg.lu_factor": same_packed_lu,
    "linalg.svd": same_svd,
    "linalg.eigh": same_eigh,
    **dict.fromkeys(("linalg.eig", "linalg.eigvals"), same_eigenvalues),
    "linalg.lstsq": same_solution,
}


def verdict_on_sample(op, arguments):
    input, args, kwargs = tree_map(as_quaternions, arguments)
    try:
        expected = op(arguments[0], *arguments[1], **arguments[2])
    except (RuntimeError, AssertionError):  # torch can't run it here
        return None
    try:
        found = op(input, *args, **kwargs)
    except TypeError as error:
        assert "quaternion" in str(error).lower(), error
        return "refused"
    if op.name in RANDOM:
        assert found.shape == expected.shape
        return "by convention"
    if op.name == "linalg.eig":  # the vector of a conjugated eigenvalue has a factor j
        assert torch.allclose(input @ found[1], found[1] * found[0][..., None, :], atol=1e-9)
        found, expected = found[0], expected[0]
    found = tree_map(as_complex, found)
    if op.name in CONVENTIONS:
        CONVENTIONS[op.name](found, expected, arguments[0])
        return "by convention"
    same(found, expected)
    return "agrees"


def verdict(op, count):
    verdicts = set()
    # op.sample_inputs would inspect the whole stack each time, which is slow under pytest.
    samples = op.sample_inputs_func(op, "cpu", torch.complex128, False)
    for sample in itertools.islice(samples, count):
        arguments = sample.input, sample.args, sample.kwargs
        dense = [t for t in tree_leaves(arguments) if is_complex(t) and t.layout == torch.strided]
        if dense and len(dense) == sum(map(is_complex, tree_leaves(arguments))):
            try:
                verdicts.add(verdict_on_sample(op, arguments))
            except Exception as error:
                return f"wrong: {error!r} for {sample.summary()}"
    return next((v for v in ("refused", "by convention", "agrees") if v in verdicts), "no sample")


@pytest.mark.parametrize("count", [3, pytest.param(None, marks=pytest.mark.slow)])
def test_the_same_operators_agree_and_none_is_wrong(count):
    with warnings.catch_warnings(action="ignore"):
        verdicts = {op.full_name: verdict(op, count) for op in operators()}
    assert {name: text for name, text in verdicts.items() if text.startswith("wrong")} == {}
    agreeing = {name for name, text in verdicts.items() if text == "agrees"}
    pinned = set(AGREEING.read_text(encoding="utf-8").split())
    if torch.__version__ < "2.14":  # an older one has fewer operators
        pinned &= set(verdicts)
    # With few samples, an operator may agree that is refused for others, or have no sample at all.
    assert {
        name for name in pinned - agreeing if not count or verdicts[name] != "no sample"
    } == set()
    if count is None and torch.__version__.startswith("2.14"):
        assert agreeing == pinned
