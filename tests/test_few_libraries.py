"""What a bare GPU machine has is enough for all but the rarer file formats."""

import subprocess
import sys

from conftest import ROOT

from torch_ebsr.files import Picture

ABSENT = "astropy av deepinv h5py imagecodecs llvmlite matplotlib netpbmfile numba pillow_heif pyiqa skimage"
ABSENT += " safetensors spandrel tifffile"
PROGRAM = f"""
import sys

sys.modules.update(dict.fromkeys({ABSENT.split()}))
sys.path[:0] = [{str(ROOT)!r}, {str(ROOT / "scripts")!r}]

import benchmark
from PIL import Image
from torch_ebsr.cli import gpu_check, main
from torch_ebsr.training import calibration, fit
from torch_ebsr.transforms import RandomDegrade, SuperResolve

assert SuperResolve(2)(RandomDegrade(2)(Image.open("set/a.png"))).size == (72, 72)
gpu_check.CASES, calibration.BATCHES, fit.validation_psnr = gpu_check.CASES[:1], 1, lambda *_: 0.0
for line in ("upscale set/b.jpg -o c.png -s 1", "gpu-check --device cpu --side 48", "train set -o p.pt --steps 1"):
    assert main(line.split()) == 0, line
assert main("upscale set/b.jpg -o c.tif -s 1 --iterations 1".split()) == 1
"""


def test_the_library_of_a_format_is_needed_only_for_that_format(photo, tmp_path):
    (tmp_path / "set").mkdir()
    for name in ("a.png", "b.jpg"):
        Picture((255 * photo).byte()).to_pil().save(tmp_path / "set" / name)
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "tifffile" in done.stderr, done.stderr


def test_finding_out_does_not_import_torchs_compiler():
    """That would take seconds, and over 100 MiB."""
    program = "import sys, torch, torch_ebsr; torch_ebsr.EBSRSolver(2, 'auto:photo').inspect(torch.rand(3, 32, 32))"
    subprocess.run(
        [sys.executable, "-c", f"{program}; assert 'torch._dynamo' not in sys.modules"], cwd=ROOT, check=True
    )
