"""Training the photo network, on simulated cameras."""
