"""Bounds on what the priors' networks give, which the compiled kernels share with them."""

# They keep the linear systems solvable and the recurrence finite on any input.
LOG_VARIANCE_RANGE = (0.0, 15.0)
MEMORY_LIMIT = 6.0
