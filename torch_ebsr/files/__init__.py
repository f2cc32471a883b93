"""Image and kernel files as people have them."""

from .folders.listing import list_images
from .intensity import IntensityRange
from .kernels.storage import read_kernel
from .metadata import Metadata
from .picture import Picture
from .reading import MAX_PIXELS, Stack, read_picture
from .writing import write_picture, write_stack

__all__ = [
    "MAX_PIXELS",
    "IntensityRange",
    "Metadata",
    "Picture",
    "Stack",
    "list_images",
    "read_kernel",
    "read_picture",
    "write_picture",
    "write_stack",
]
