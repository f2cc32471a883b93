"""Finding the pictures in folders, and naming their outputs."""
