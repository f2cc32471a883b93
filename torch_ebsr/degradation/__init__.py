"""How an image was degraded: the value that says so, finding it, and the observations that it gives the loop."""
