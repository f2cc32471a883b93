"""The kernel and the noise of a photograph, read together by one network."""
