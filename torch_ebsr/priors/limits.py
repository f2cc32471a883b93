"""Bounds on what the priors' networks give, which the compiled kernels share with them."""

# They keep the linear systems solvable and the recurrence finite on any input.
LOG_VARIANCE_RANGE = (0.0, 15.0)
MEMORY_LIMIT = 6.0
# In a block with less energy than this the mean fades to zero, so that a flat image stays exactly flat.
FLAT_ENERGY = 0.02
