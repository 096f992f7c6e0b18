"""What kernels need of torch: operators, precision, and the choice of back end."""
