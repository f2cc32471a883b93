"""The "fused" backend: compiled, vectorised CPU kernels. Its modules need Numba."""
