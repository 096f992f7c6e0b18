"""CUR approximations: at a rank, to a target, of a matrix that is never formed, and Tensor-CUR."""
