"""Numerical kernels on plain tensors whose last axis holds the components w, x, y, z.

Shapes in this package name that axis: a batch of m×n matrices is ``(b, m, n, 4)``.
Nothing here knows of ``QuaternionTensor``, checks users' input, or touches a file.
"""
