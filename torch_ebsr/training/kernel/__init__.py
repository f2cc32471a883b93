"""Training the network behind the estimated kernels."""
