"""Inference on single planes, with intensities on the 0–255 scale."""
