"""The compiled form of the priors' networks. Its modules need Numba."""
