"""How a picture was stored as a JPEG, and the size of the errors that this left."""
