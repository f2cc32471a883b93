"""Training the networks that estimate kernels and noise, on simulated pictures."""
