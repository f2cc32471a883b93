"""Image and kernel files as people have them."""

from .kernel_file import read_kernel
from .listing import list_images
from .picture import Picture
from .reading import MAX_PIXELS, read_picture
from .writing import write_picture

__all__ = ["MAX_PIXELS", "Picture", "list_images", "read_kernel", "read_picture", "write_picture"]
