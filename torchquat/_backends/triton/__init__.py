"""The Triton back end: fused kernels for CUDA. Only ``device``, their source, imports Triton."""

from . import algebra, factor, greedy_maxvol, selection, skeleton  # noqa: F401  (offer their kernels)
