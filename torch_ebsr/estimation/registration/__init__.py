"""How the frames of a burst moved."""
