"""The exponential of a matrix."""

import torch
from torch import Tensor

from ..algebra.embedding import from_complex, to_complex
from ..algebra.matrices import adjoint
from ..algebra.scaling import scale_of
from ..runtime.backends import replaceable
from ..runtime.precision import full_precision
from ..runtime.shortcuts import shortcut


@replaceable
def matrix_exponential(a: Tensor) -> Tensor:
    # In float32 the repeated squaring costs a digit or more.
    return from_complex(torch.linalg.matrix_exp(to_complex(a.double()))).to(a.dtype)


@full_precision
def _gradient(grad: Tensor, a: Tensor) -> tuple[Tensor]:
    """The upper right block of exp([[Aᴴ, G], [0, Aᴴ]]), which is linear in G."""
    n, diagonal, scale = a.shape[-2], adjoint(a), scale_of(grad)
    upper = torch.cat((diagonal, grad / scale / n), -2)  # a large G would add squarings
    lower = torch.cat((torch.zeros_like(a), diagonal), -2).expand_as(upper)
    return (matrix_exponential(torch.cat((upper, lower), -3))[..., :n, n:, :] * n * scale,)


def exponential(a: Tensor) -> Tensor:
    return shortcut(matrix_exponential, _gradient, a)
