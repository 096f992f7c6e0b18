"""References that share no code with the package: NumPy on the paper's Φ, in float64."""

import numpy as np
import torch

import torchquat as tq


def hamilton(p, q):
    """The Hamilton product of component arrays, in its scalar and vector form."""
    p, q = np.broadcast_arrays(p, q)
    scalar = p[..., :1] * q[..., :1] - (p[..., 1:] * q[..., 1:]).sum(-1, keepdims=True)
    vector = p[..., :1] * q[..., 1:] + q[..., :1] * p[..., 1:] + np.cross(p[..., 1:], q[..., 1:])
    return np.concatenate((scalar, vector), -1)


def array(A):
    return A.components.detach().cpu().double().numpy()


def phi(A):
    a = array(A) if isinstance(A, torch.Tensor) else A
    x, y = a[..., 0] + 1j * a[..., 1], a[..., 2] + 1j * a[..., 3]
    return np.block([[x, y], [-y.conj(), x.conj()]])


def unphi(M):
    m, n = M.shape[-2] // 2, M.shape[-1] // 2
    x, y = M[..., :m, :n], M[..., :m, n:]
    return np.stack((x.real, x.imag, y.real, y.imag), -1)


def quaternions(a, dtype=torch.float64, device="cpu"):
    return tq.QuaternionTensor(torch.tensor(a, dtype=dtype, device=device))


def adjoint(M):
    return M.conj().swapaxes(-1, -2)


def moduli(M):
    return np.linalg.norm(unphi(M), axis=-1)


def singular_values(A):
    return np.linalg.svd(phi(A), compute_uv=False)[..., ::2]


def volume(A):
    return singular_values(A).prod(-1)


def distance(M, N):
    """The Frobenius distance of two matrices, relative to the second unless that is zero."""
    scale = np.abs(N).max(initial=0) or 1
    return np.linalg.norm((M - N) / scale) / (np.linalg.norm(N / scale) or 1)


def row_coefficients(a, rows, cols):
    return phi(a[:, cols]) @ np.linalg.pinv(phi(a[np.ix_(rows, cols)]))


def column_coefficients(a, rows, cols):
    return np.linalg.pinv(phi(a[np.ix_(rows, cols)])) @ phi(a[rows])


def swap_phase(coefficients, chosen, eps):
    """An inner loop of Algorithm 1; ``coefficients()`` gives moduli with the candidates as rows."""
    swaps = 0
    while True:
        sizes = coefficients()
        sizes[chosen] = 0
        p, q = np.unravel_index(sizes.argmax(), sizes.shape)
        if sizes[p, q] <= 1 + eps:
            return swaps
        chosen[q] = int(p)
        swaps += 1


def algorithm_1(a, rows, cols, eps):
    rows, cols, total = list(rows), list(cols), 0
    while True:
        swaps = swap_phase(lambda: moduli(row_coefficients(a, rows, cols)), rows, eps)
        swaps += swap_phase(lambda: moduli(column_coefficients(a, rows, cols)).T, cols, eps)
        total += swaps
        if not swaps:
            return rows, cols, total


def algorithm_2(a, rows, cols, tau, max_rows):
    rows = list(rows)
    while len(rows) < max_rows:
        lengths = np.linalg.norm(moduli(row_coefficients(a, rows, cols)), axis=1)
        lengths[rows] = 0
        if lengths.max() <= tau:
            break
        rows.append(int(lengths.argmax()))
    return rows
