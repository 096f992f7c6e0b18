"""Sums of products over labelled axes. Factors multiply in the order of the operands."""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..._kernels.algebra.entrywise import hamilton
from ..core import QuaternionTensor
from ..dispatch import implements
from ..operands import promote
from .products import broadcast_matmul

# A letter of an equation, or a number; those under an ellipsis count back from its end.
Label = str | int

_SUBSCRIPTS = re.compile(r"([a-zA-Z]*)(\.\.\.)?([a-zA-Z]*)")


class _Factor(NamedTuple):
    components: Tensor
    labels: list[Label]

    def summed(self, keep: Collection[Label]) -> "_Factor":
        """Summed over every axis but those to ``keep``."""
        axes = [axis for axis, label in enumerate(self.labels) if label not in keep]
        components = self.components.sum(axes) if axes else self.components
        return _Factor(components, [label for label in self.labels if label in keep])

    def ordered(self, labels: Sequence[Label]) -> Tensor:
        return self.components.permute(*map(self.labels.index, labels), -1)


def _without_repeats(function: str, components: Tensor, labels: list[Label]) -> _Factor:
    """The diagonal, for each label that occurs more than once."""
    for label, count in Counter(labels).items():
        for _ in range(count - 1):
            first = labels.index(label)
            second = labels.index(label, first + 1)
            if components.shape[first] != components.shape[second]:
                raise RuntimeError(f"{function}: the axes {label!r} of one operand differ in size")
            components = components.diagonal(0, first, second).movedim(-1, first)
            labels = labels[:second] + labels[second + 1 :]
    return _Factor(components, labels)


def _common_sizes(function: str, factors: list[_Factor]) -> dict[Label, int]:
    sizes: dict[Label, int] = {}
    for position, (components, labels) in enumerate(factors):
        for label, size in zip(labels, components.shape[:-1], strict=True):
            if sizes.get(label, 1) == 1:
                sizes[label] = size
            elif size not in (1, sizes[label]):
                raise RuntimeError(
                    f"{function}: operand {position}, of shape {tuple(components.shape[:-1])}, has "
                    f"size {size} where an earlier one has {sizes[label]}"
                )
    return sizes


def _multiply(a: _Factor, b: _Factor, keep: set[Label], sizes: dict[Label, int]) -> _Factor:
    """One batched matrix product, which sums over the shared axes that aren't to be kept."""
    a, b = a.summed({*keep, *b.labels}), b.summed({*keep, *a.labels})
    batch = [label for label in a.labels if label in b.labels and label in keep]
    inner = [label for label in a.labels if label not in keep]
    rows = [label for label in a.labels if label not in b.labels]
    columns = [label for label in b.labels if label not in a.labels]

    def matrices(factor: _Factor, *groups: list[Label]) -> Tensor:
        shape = (math.prod(map(sizes.__getitem__, group)) for group in groups)
        return factor.ordered([label for group in groups for label in group]).reshape(*shape, 4)

    multiply = broadcast_matmul if inner else hamilton
    result = multiply(matrices(a, batch, rows, inner), matrices(b, batch, inner, columns))
    labels = batch + rows + columns
    return _Factor(result.reshape(*map(sizes.__getitem__, labels), 4), labels)


def _contract(
    function: str, operands: Sequence[Tensor], inputs: list[list[Label]], output: list[Label]
) -> QuaternionTensor:
    pairs = zip(promote(*operands), inputs, strict=True)
    factors = [_without_repeats(function, components, labels) for components, labels in pairs]
    sizes = _common_sizes(function, factors)
    for at, factor in enumerate(factors):  # an axis that broadcasts is as good as absent
        own = zip(factor.labels, factor.components.shape[:-1], strict=True)
        factors[at] = factor.summed([label for label, size in own if size == sizes[label]])

    def needed(at: int) -> set[Label]:
        """The labels that the product of factors ``at`` and ``at + 1`` has to keep."""
        pair, others = factors[at : at + 2], factors[:at] + factors[at + 2 :]
        later = set(output).union(*(other.labels for other in others))
        return later & {*pair[0].labels, *pair[1].labels}

    while len(factors) > 1:
        # Only neighbours may be multiplied; of those, the pair with the smallest product is first.
        at = min(
            range(len(factors) - 1), key=lambda at: math.prod(map(sizes.__getitem__, needed(at)))
        )
        factors[at : at + 2] = [_multiply(factors[at], factors[at + 1], needed(at), sizes)]
    return QuaternionTensor(factors[0].summed(output).ordered(output))


def _labels(subscripts: str, ndim: int | None, ellipsis: int = 0) -> list[Label]:
    """An operand's labels; or, without ``ndim``, the output's, whose ellipsis has that length."""
    match = _SUBSCRIPTS.fullmatch(subscripts)
    if match is None:
        raise RuntimeError(f"einsum: {subscripts!r} must be letters, with at most one '...'")
    before, dots, after = match.groups()
    if ndim is not None:
        ellipsis = ndim - len(before) - len(after)
        if ellipsis < 0 or (ellipsis and not dots):
            raise RuntimeError(f"einsum: {subscripts!r} doesn't fit a {ndim}-D operand")
    return [*before, *(range(-ellipsis, 0) if dots else ()), *after]


@implements("einsum")
def _einsum(equation: str, *operands: Tensor) -> QuaternionTensor:
    left, arrow, right = equation.replace(" ", "").partition("->")
    terms = left.split(",")
    if len(terms) != len(operands):
        raise RuntimeError(f"einsum: {equation!r} has {len(terms)} operands, not {len(operands)}")
    inputs = [_labels(term, q.ndim) for term, q in zip(terms, operands, strict=True)]
    counts = Counter(label for labels in inputs for label in labels)
    if not arrow:
        once = [label for label, count in counts.items() if count == 1 and isinstance(label, str)]
        right = "..." + "".join(sorted(once))
    output = _labels(right, None, sum(isinstance(label, int) for label in counts))
    if len(set(output) & set(counts)) != len(output):
        raise RuntimeError(f"einsum: each letter of {right!r} must occur once, and in an operand")
    return _contract("einsum", operands, inputs, output)


def _axes(q: Tensor, dims: Sequence[int]) -> list[int]:
    if not all(-q.ndim <= dim < q.ndim for dim in dims):
        raise IndexError(f"tensordot: dims {list(dims)} are out of range for a {q.ndim}-D tensor")
    axes = [dim % q.ndim for dim in dims]
    if len(set(axes)) < len(axes):
        raise RuntimeError(f"tensordot: dims {list(dims)} name an axis twice")
    return axes


def _over_axes(function: str, a: Tensor, b: Tensor, of_a: list[int], of_b: list[int]) -> Tensor:
    partners = dict(zip(of_b, of_a, strict=True))
    left: list[Label] = [*range(a.ndim)]
    right: list[Label] = [partners.get(axis, a.ndim + axis) for axis in range(b.ndim)]
    free = [label for label in left + right if label not in of_a]
    return _contract(function, (a, b), [left, right], free)


@implements("tensordot")
def _tensordot(a: Tensor, b: Tensor, dims: Any = 2) -> Tensor:
    if isinstance(dims, Tensor):
        dims = dims.item() if dims.numel() == 1 else dims.tolist()
    if isinstance(dims, int):
        if not 0 <= dims <= min(a.ndim, b.ndim):
            raise RuntimeError(f"tensordot: dims must be in 0..{min(a.ndim, b.ndim)}, not {dims}")
        dims = range(-dims, 0), range(dims)
    if len(dims) != 2 or len(dims[0]) != len(dims[1]):
        raise RuntimeError(f"tensordot: dims must be a number or two lists of one length: {dims}")
    return _over_axes("tensordot", a, b, _axes(a, dims[0]), _axes(b, dims[1]))


@implements("inner")
def _inner(input: Tensor, other: Tensor) -> Tensor:
    if input.ndim == 0 or other.ndim == 0:
        return input * other
    if input.shape[-1] != other.shape[-1]:
        raise RuntimeError(
            f"inner: the last sizes of {tuple(input.shape)} and {tuple(other.shape)} must be equal"
        )
    return _over_axes("inner", input, other, [input.ndim - 1], [other.ndim - 1])
