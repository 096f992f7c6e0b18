"""Iterative solvers: GMRES, LSQR and low-rank completion; sparse matrices and preconditioners."""
