"""A call of every numerical function of the table and of ``linalg``, for the tests that sweep them.

A call takes any of the operands ``a`` and ``b``, which are batches of square quaternion matrices of
one shape, and ``r``, which is real and has that shape too. ``f`` is the function under test.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch.utils._pytree import tree_leaves

import torchquat as tq
from tests.linalg.operations import OPERATIONS, same
from torchquat._tensor.dispatch import NAMES, torch_functions


def plain(tensor):
    if isinstance(tensor, tq.QuaternionTensor):
        return tensor.components
    return torch.stack((tensor.real, tensor.imag), -1) if tensor.is_complex() else tensor


@dataclass(frozen=True)
class Call:
    """``prepare`` makes ``a`` fit for ``run``. A call of ``linalg`` needs matrices of full rank."""

    name: str
    run: Callable
    operands: tuple
    prepare: Callable = same
    is_linalg: bool = False
    is_alias: bool = False

    def draw(self, batch, n, dtype=torch.float64, seed=0):
        """The operands as plain tensors."""
        generator = torch.Generator().manual_seed(seed)
        a, b, r = torch.randn(3, batch, n, n, 4, dtype=torch.float64, generator=generator) / 2
        a = self.prepare(tq.QuaternionTensor(a)).components
        drawn = {"a": a, "b": b, "r": r[..., 0]}
        return [drawn[name].to(dtype).contiguous() for name in self.operands]

    def __call__(self, *operands):
        """The results as a list of plain tensors."""
        pairs = zip(self.operands, operands, strict=True)
        result = self.run(*(x if name == "r" else tq.QuaternionTensor(x) for name, x in pairs))
        return [
            plain(x) if isinstance(x, torch.Tensor) else torch.tensor(x, device="cpu")
            for x in tree_leaves(result)
        ]


def indices(a, *values):
    return torch.tensor(values, device=a.device)


def mask(a):
    return (torch.arange(a.numel(), device=a.device) % 3 == 1).view(a.shape)


def places(a):
    """Along the last axis, with repeats."""
    return (torch.arange(a.numel(), device=a.device) // 2 % a.shape[-1]).view(a.shape)


def grid(r):
    return torch.stack((r[:1, 0], r[:1, 1]), -1)[None] / 2


def assigned(a, index, value):
    a = a.clone()
    a[index] = value
    return a


def dominant(a):
    """Well conditioned, and so are its triangles."""
    return a / a.shape[-1] + tq.eye(a.shape[-1], dtype=a.dtype, device=a.device) * (2 + 1j)


F = "nn.functional."
# The first name of each group is a function, and those after an = are other names for it.
TABLE = [
    (
        "neg=negative=__neg__ positive=__pos__ conj=conj_physical reciprocal square sgn real "
        "abs=absolute=__abs__ exp exp2 expm1 log log2 log10 log1p sqrt rsqrt sigmoid sinc "
        "sin cos tan sinh cosh tanh asin=arcsin acos=arccos atan=arctan asinh=arcsinh "
        "acosh=arccosh atanh=arctanh isnan isinf isfinite isreal any all nonzero=argwhere "
        "count_nonzero logical_not sum mean var std var_mean std_mean flatten ravel squeeze "
        "clone contiguous resolve_conj=resolve_neg double=cpu view_as_real tril triu fliplr flipud "
        "rot90 diagonal linalg.diagonal mT mH=adjoint unbind diff trapezoid=trapz "
        "cumulative_trapezoid atleast_1d=atleast_2d=atleast_3d zeros_like ones_like norm "
        "fft.fft fft.ifft fft.fft2 fft.ifft2 fft.fftn fft.ifftn fft.fftshift fft.ifftshift "
        f"{F}normalize",
        lambda f, a: f(a),
    ),
    ("t T H diag trace cov corrcoef", lambda f, a: f(a[0])),
    ("diag_embed diagflat combinations", lambda f, a: f(a[0, 0])),
    (
        "add=__add__=__radd__ sub=subtract=__sub__ rsub=__rsub__ mul=multiply=__mul__ __rmul__ "
        "div=divide=true_divide=__truediv__ __rtruediv__ pow=__pow__ __rpow__ "
        "matmul=linalg.matmul=__matmul__=bmm __rmatmul__ linalg.vecdot dist "
        "eq=__eq__ ne=not_equal=__ne__ equal isclose allclose logical_and logical_or logical_xor "
        f"{F}mse_loss {F}l1_loss {F}pairwise_distance",
        lambda f, a, b: f(a, b),
    ),
    ("add mul div pow matmul __rpow__", lambda f, a, r: f(a, r)),
    ("pow", lambda f, a: [f(a, p) for p in (0, 3, -2, 1.7, 0.5 + 1j)]),
    ("mul div", lambda f, a, b: [f(a, b[0, 0, 0]), f(a[:, :1], b[0, :, :1])]),
    ("lerp addcmul addcdiv baddbmm", lambda f, a, b: f(a, b, a.mT)),
    ("lerp", lambda f, a, b, r: f(a, b, r)),
    (f"mm inner tensordot {F}linear", lambda f, a, b: f(a[0], b[0])),
    ("kron", lambda f, a, b: f(a[0], b[0, :2, :2])),
    ("mv", lambda f, a, b: f(a[0], b[0, :, 0])),
    ("dot vdot outer=ger", lambda f, a, b: f(a[0, 0], b[0, :, 0])),
    ("block_diag cartesian_prod meshgrid", lambda f, a, b: f(a[0, 0], b[0, :, 0])),
    ("broadcast_tensors", lambda f, a, b: f(a, b[0, 0])),
    ("addmm", lambda f, a, b: f(a[0], b[0], a[-1], alpha=2j)),
    ("addmv", lambda f, a, b: f(a[0, 0], b[0], a[-1, 1])),
    ("addr", lambda f, a, b: f(a[0], b[0, 0], b[0, :, 1])),
    ("addbmm", lambda f, a, b: f(a[0], b, a)),
    ("einsum", lambda f, a, b: f("bij,bkj,bk->ib", a, b, a[:, 0])),
    (
        "sum mean cumsum prod cumprod unsqueeze roll split chunk tensor_split",
        lambda f, a: f(a, 1),
    ),
    ("gradient", lambda f, a: f(a, dim=1)),
    ("hsplit vsplit dsplit", lambda f, a: f(a, [1])),
    ("split_with_sizes", lambda f, a: f(a, [1, a.shape[1] - 1], 1)),
    ("reshape", lambda f, a: f(a, (-1, a.shape[0]))),
    ("view", lambda f, a: f(a, (1, *a.shape))),
    ("expand=broadcast_to", lambda f, a: f(a, (2, *a.shape))),
    ("view_as reshape_as expand_as", lambda f, a: f(a, a[None])),
    ("sum_to_size", lambda f, a: f(a, (a.shape[1], 1))),
    ("unflatten", lambda f, a: f(a, -1, (1, -1))),
    ("permute", lambda f, a: f(a, (2, 0, 1))),
    ("flip", lambda f, a: f(a, (0, 2))),
    ("repeat tile", lambda f, a: f(a, (1, 2, 1))),
    (
        "transpose=swapaxes=swapdims movedim=moveaxis select repeat_interleave",
        lambda f, a: f(a, 2, 1),
    ),
    ("narrow narrow_copy unfold", lambda f, a: f(a, 1, 1, 1)),
    (
        "cat=concat=concatenate stack hstack vstack=row_stack dstack column_stack",
        lambda f, a, b: f((a, b)),
    ),
    ("__getitem__", lambda f, a: [f(a, 0), f(a, (..., indices(a, 1, 1))), f(a, mask(a))]),
    ("__setitem__", lambda f, a, b: assigned(a, (..., indices(a, 1, 0)), b[..., :2])),
    ("gather", lambda f, a: f(a, 2, places(a))),
    ("take_along_dim", lambda f, a: f(a, places(a), 2)),
    ("take", lambda f, a: f(a, indices(a, 3, 0, 3))),
    ("index_select", lambda f, a: f(a, 1, indices(a, 1, 0, 1))),
    ("masked_select", lambda f, a: f(a, mask(a))),
    ("where", lambda f, a, b: f(mask(a), a, b)),
    ("masked_fill", lambda f, a, b: f(a, mask(a), b[0, 0, 0])),
    ("masked_scatter", lambda f, a, b: f(a, mask(a), b)),
    ("index_fill", lambda f, a, b: f(a, 1, indices(a, 1), b[0, 0, 0])),
    ("index_copy index_add", lambda f, a, b: f(a, 1, indices(a, 1, 0), b[:, :2])),
    ("index_reduce", lambda f, a, b: f(a, 1, indices(a, 1, 1), b[:, :2], "prod")),
    ("index_put", lambda f, a, b: f(a, (indices(a, 0),), b[0])),
    ("put", lambda f, a, b: f(a, indices(a, 3, 0), b[0, 0, :2])),
    ("scatter", lambda f, a, b: f(a, 2, places(a)[..., :1], b[..., :1])),
    ("scatter_add", lambda f, a, b: f(a, 2, places(a), b)),
    ("scatter_reduce", lambda f, a, b: [f(a, 2, places(a), b, how) for how in ("prod", "mean")]),
    ("select_scatter", lambda f, a, b: f(a, b[:, 0], 1, 1)),
    ("slice_scatter", lambda f, a, b: f(a, b[:, :1], 1, 1, 2)),
    ("diagonal_scatter", lambda f, a, b: f(a, b[:, 0], 0, 1, 2)),
    ("fill", lambda f, a, b: f(a, b[0, 0, 0])),
    ("fill_", lambda f, a, b: f(a[0].clone(), b[0, 0, 0])),
    ("fill_diagonal_", lambda f, a: f(a[0].clone(), 2j)),
    ("copy_", lambda f, a, b: f(a.clone(), b[0])),
    ("to", lambda f, a: f(a, torch.float64)),
    (
        f"{F}conv1d {F}conv_transpose1d",
        lambda f, a, b: f(a[:, :2], b[0, :2, :2, None], b[0, 0, :2]),
    ),
    (f"{F}conv2d {F}conv_transpose2d", lambda f, a, b: f(a[:, None], b[None, :1, :2, :2])),
    (f"{F}conv3d {F}conv_transpose3d", lambda f, a, b: f(a[None], b[None, None, :1, :2, :2])),
    (f"{F}conv2d", lambda f, a, r: f(a[:, None], r[None, :1, :2, :2])),
    (
        f"{F}avg_pool1d {F}avg_pool2d {F}adaptive_avg_pool1d {F}adaptive_avg_pool2d {F}unfold",
        lambda f, a: f(a, 2),
    ),
    (f"{F}avg_pool3d {F}adaptive_avg_pool3d", lambda f, a: f(a[None], (1, 2, 2))),
    (f"{F}interpolate", lambda f, a: f(a[None], (4, 5), mode="bilinear")),
    (f"{F}grid_sample", lambda f, a, r: f(a[None], grid(r), align_corners=False)),
    (f"{F}fold", lambda f, a: f(a, (1, a.shape[-1]), 1)),
    (f"{F}pixel_shuffle", lambda f, a: f(a[:, None].expand(-1, 4, -1, -1), 2)),
    (f"{F}pixel_unshuffle {F}channel_shuffle", lambda f, a: f(a[:, :2, :2], 2)),
    (f"{F}pad constant_pad_nd", lambda f, a: [f(a, (1, 0)), f(a, (0, 1, 1, 0), value=2j)]),
    (f"{F}pad", lambda f, a: f(a, (1, 1), "reflect")),
    (f"{F}embedding", lambda f, a: f(indices(a, 1, 0, 1), a[0])),
]
# What tests/linalg/operations.py leaves out, or calls with a constant second operand.
LINALG = [
    ("inverse pinverse matrix_exp volume study_det hessenberg schur geqrf", lambda f, a: f(a)),
    ("matrix_power", lambda f, a: f(a, 3)),
    ("linalg.solve", lambda f, a, b: [f(a, b), f(a[0], b), f(a, b[0, 0])]),
    ("linalg.lstsq", lambda f, a, b: [f(a[..., 1:], b)[:2], f(a[:, 1:], b[:, 1:])[0]]),
    ("linalg.solve_triangular", lambda f, a, b: f(a, b, upper=True)),
    ("cholesky_solve", lambda f, a, b: f(b, a)),
    ("linalg.householder_product", lambda f, a, b: f(a[..., :2], b[:, 0, :2])),
    ("linalg.svdvals log_volume", lambda f, a: [f(a[..., 1:]), f(a[:, 1:])]),
    ("linalg.qr linalg.pinv", lambda f, a: [f(a[..., 1:]), f(a[:, 1:])]),
    ("null_space", lambda f, a: (basis := f(a[:, 1:])) @ basis.mH),
    ("sherman_morrison", lambda f, a, b: f(a, b[:, 0], b[:, 1])),
    ("woodbury", lambda f, a, b: f(a, b[..., :2], b[:, :2, :2], b[:, -2:])),
    ("inv_replace_row inv_replace_column", lambda f, a, b: f(a, 1, b[:, 1])),
    ("pinv_append_row", lambda f, a, b: f(a, b[:, 0])),
]

AT = ([0, 2], [1, 2])
# Public functions with derivatives of their own, beside the table.
OTHERS = {
    "layer": lambda a: [tq.nn.CUR(2, core=core)(a, AT) for core in ("projection", "cross")],
    "layer on images": lambda a: tq.nn.CUR(2)(a.vector.movedim(-1, 1), AT),
    "cur": lambda a: tq.cur(a, 2, method="norm").reconstruct(),
    "maxvol": lambda a: tq.maxvol(a[..., :2]).coefficients,
    "rect_maxvol": lambda a: tq.rect_maxvol(a[..., :1], min_rows=2).coefficients,
    "sparse": lambda a, b: tq.SparseMatrix(places(a[0, :2]), a[0, 0], a.shape[1:]) @ b[0],
    "fft about an axis": lambda a: tq.fft.fft2(a, axis=(1, 2, 3), side="right"),
    "embedding and back": lambda a: tq.from_complex(tq.to_complex(a) * 2),
    "metrics": lambda a, b: [tq.metrics.psnr(a, b), tq.metrics.relative_spectral(a, b)],
}


def _function(name):
    if name not in NAMES:
        return getattr(tq.linalg, name)
    # Operators are looked up on the class, as Python does.
    return getattr(tq.QuaternionTensor, name) if "__" in name else torch_functions(name)[0]


def _calls(rows, **options):
    for names, form in rows:
        operands = tuple(inspect.signature(form).parameters)[1:]
        for group in names.split():
            for position, name in enumerate(group.split("=")):
                run = form.__get__(_function(name))
                yield Call(name, run, operands, is_alias=position > 0, **options)


def _of_operation(op):
    def run(a):
        return op.invariant(op.run(a if op.batched else a[0]))

    def prepare(a):
        return op.smooth(dominant(a) if "triangular" in op.name or "chol" in op.name else a)

    return Call(f"linalg.{op.name}", run, ("a",), prepare, is_linalg=True)


CALLS = [
    *_calls(TABLE),
    *_calls(LINALG, prepare=dominant, is_linalg=True),
    *(_of_operation(op) for op in OPERATIONS if op.name != "null_space"),
    *(
        Call(name, run, tuple(inspect.signature(run).parameters), is_linalg=True)
        for name, run in OTHERS.items()
    ),
]
