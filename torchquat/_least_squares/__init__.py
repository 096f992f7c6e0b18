"""Overdetermined least squares: the paper's right preconditioners, and LSQR."""
