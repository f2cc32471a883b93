import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from torch_ebsr.files import Picture, read_picture

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parent.parent


def pytest_collection_finish():
    """Spares the garbage collector from walking through all that has been imported, again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("TORCH_EBSR_DATA"):
        pytest.skip("set TORCH_EBSR_DATA to the folder of benchmark data")
    return Path(os.environ["TORCH_EBSR_DATA"])


@pytest.fixture(scope="session")
def astronaut():
    """(3, 240, 240) in 0-1."""
    return read_picture(ROOT / "torch_ebsr" / "data" / "astronaut.png").pixels.contiguous() / 255


@pytest.fixture
def photo(astronaut):
    """(3, 72, 72): a face."""
    return astronaut[:, 60:132, 80:152].clone()


@pytest.fixture
def grey(photo):
    return photo.mean(0, keepdim=True)


@pytest.fixture(params=["torch", "fused"])
def backend(request):
    if request.param == "fused":
        pytest.importorskip("numba")
    return request.param


@pytest.fixture
def small(photo):
    """A 32×24 Pillow image."""
    return Picture((255 * photo[:, :24, :32]).round().byte()).to_pil()
