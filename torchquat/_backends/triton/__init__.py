"""The Triton back end: fused kernels for CUDA. Only ``device``, their source, imports Triton."""

# Each of these offers its kernels.
from . import algebra, factor, gram, greedy_maxvol, selection, skeleton  # noqa: F401
