"""Finding and reading the images of a benchmark."""
