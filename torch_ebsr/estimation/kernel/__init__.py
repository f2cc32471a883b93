"""The blur of a picture: smooth, or from camera shake."""
