"""How much noise a picture has."""
