"""Recover a quaternion signal from the moduli of random measurements.

The function that does it is written for complex tensors, and runs on quaternions as it stands.
"""

from collections.abc import Callable

import torch
from torch import Tensor

import torchquat as tq


def retrieve(randn: Callable[..., Tensor], size: int = 32, measurements: int = 512) -> float:
    """The relative error of the signal that is found. ``randn`` makes the tensors."""
    A, truth = randn(measurements, size), randn(size)
    intensities = (A @ truth).abs().square()

    # The leading eigenvector of Aᴴ diag(intensities) A is near the signal.
    leading = torch.linalg.eigh(A.mH @ (intensities[:, None] * A)).eigenvectors[:, -1]
    x = torch.nn.Parameter(leading * intensities.mean().sqrt())

    def closure() -> Tensor:
        x.grad = None
        loss = torch.nn.functional.mse_loss((A @ x).abs().square(), intensities)
        loss.backward()
        return loss

    adam = torch.optim.Adam([x], lr=0.05)
    for _ in range(100):
        adam.step(closure)
    torch.optim.LBFGS([x], max_iter=100, line_search_fn="strong_wolfe").step(closure)

    # Moduli don't change if the signal is multiplied from the right by a unit, so remove that.
    aligned = x.detach() * torch.vdot(x.detach(), truth).sgn()
    return (torch.dist(aligned, truth) / torch.linalg.norm(truth)).item()


def main() -> None:
    torch.manual_seed(0)
    complex_error = retrieve(lambda *shape: torch.randn(shape, dtype=torch.complex128))
    quaternion_error = retrieve(lambda *shape: tq.randn(shape, dtype=torch.float64))
    print(f"relative error on complex numbers: {complex_error:.1e}")
    print(f"relative error on quaternions: {quaternion_error:.1e}")


if __name__ == "__main__":
    main()
