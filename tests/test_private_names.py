"""A release of torch that lacks a private name loses what uses it, and no more."""

import subprocess
import sys

import pytest

from tests.samples import ROOT

pytestmark = pytest.mark.slow

# Each is taken away after torch has imported its own modules.
START = """
import importlib, pkgutil, sys, torch, torch.utils.data, pytest
def remove(name):
    owner, _, last = name.rpartition(".")
    if name in sys.modules:
        sys.modules[name] = None
    delattr(pkgutil.resolve_name(owner), last)
for name in sys.argv[1:]:
    remove(name)
import torchquat as tq
for name in ("linalg", "nn", "fft", "io", "metrics", "motion", "distributed"):
    importlib.import_module("torchquat." + name)
"""
PRODUCT = """
i, j, k = tq.QuaternionTensor(torch.eye(4)[1:])
assert torch.equal(i * j, k) and k.shape == ()
"""
OF_ONE_FEATURE = [
    *("torch._make_dual", "torch._unpack_dual", "torch._has_compatible_shallow_copy_type"),
    *("torch._amp_foreach_non_finite_check_and_unscale_", "torch._foreach_add_"),
    *("torch._C._functorch.is_legacy_batchedtensor", "torch._C.DisableTorchFunctionSubclass"),
    *("torch._C._are_functorch_transforms_active", "torch.utils.data._utils.collate"),
    "torch._subclasses.functional_tensor.FunctionalTensor",
    "torch._subclasses.fake_tensor.FakeTensor",
]


def run(program, *names):
    subprocess.run([sys.executable, "-c", START + program, *names], check=True, cwd=ROOT)


def test_the_rest_works_without_the_names_of_single_features():
    run(PRODUCT, *OF_ONE_FEATURE)


def test_a_feature_says_which_name_it_lacks():
    refusal = """
with pytest.raises(RuntimeError, match="needs torch.utils._pytree.tree_leaves"):
    torch.mul(i, j, out=k)
"""
    run(PRODUCT + refusal, "torch.utils._pytree.tree_leaves")
