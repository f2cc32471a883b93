"""The examples in the README, the docs and the notebooks run, and the docs' claims on structure hold."""

import re
import shlex
import shutil
import sys
from types import SimpleNamespace

import nbformat
import pytest
import tifffile
import torch
import yaml
from conftest import ROOT
from nbclient import NotebookClient
from videos import film

from torch_ebsr import EBSRSolver
from torch_ebsr.cli import main
from torch_ebsr.evaluation import Protocol
from torch_ebsr.files import Picture, write_picture

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# They keep the examples short, and let them run without a GPU.
EXTRA_ARGUMENTS = {
    "train": ["--steps", "1", "--device", "cpu", "--overwrite"],
    "gpu-check": ["--device", "cpu", "--side", "60"],
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def examples(page):
    """The Python blocks, and each command's arguments. What torchrun would start is run in one process."""
    text = "\n".join(blocks(page, "(?:sh|text)")).replace("\\\n", "")
    commands = re.findall(r"^(?:torch-ebsr|torchrun .* torch_ebsr) (.*)", text, re.MULTILINE)
    return blocks(page, "python"), [shlex.split(command, comments=True) for command in commands]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_is_in_a_block_that_is_not_run(page):
    openings = re.findall(r"^ *```.*", page.read_text(encoding="utf-8"), re.MULTILINE)[::2]
    assert set(openings) <= {"```python", "```sh", "```text", "```yaml"}


@pytest.fixture
def registry(monkeypatch):
    """Stands in for BasicSR, whose last release does not import with current torchvision."""
    classes = {}
    registry = SimpleNamespace(register=lambda kind: classes.update({kind.__name__: kind}))
    monkeypatch.setitem(sys.modules, "basicsr.utils.registry", SimpleNamespace(ARCH_REGISTRY=registry))
    return classes


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
@pytest.mark.usefixtures("registry")
def test_examples_run(page, photo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch_ebsr.training.calibration.BATCHES", 2)
    monkeypatch.setattr("torch_ebsr.training.fit.validation_psnr", lambda *_: 0.0)
    for name in ("photo", "photos/a", "photos/b", "Set5/a", "Set5/b", "Set14/a", "Train400/a", "Train400/b"):
        write_picture(Picture((255 * photo).byte()), f"{name}.png")
    shutil.copytree("Train400", "TrainColour")
    (tmp_path / "psf.txt").write_text("1 2 1\n2 4 2\n1 2 1\n")
    if page.name in ("benchmarks.md", "guides.md", "README.md"):
        compact = pytest.importorskip("spandrel.architectures.Compact").Compact
        for name, scale in (("net", 4), ("mine", 2), ("mine", 4)):
            torch.save(compact(num_feat=4, num_conv=1, upscale=scale).state_dict(), f"{name}_x{scale}.pth")
        code = "def build(scale):\n    return Compact(num_feat=4, num_conv=1, upscale=scale)"
        (tmp_path / "my_network.py").write_text(f"from spandrel.architectures.Compact import Compact\n{code}\n")
        monkeypatch.setattr(sys, "path", list(sys.path))
        for name, step in (("RealSR/HR/a", 1), ("RealSR/LR/a", 2)):
            write_picture(Picture((255 * photo[:, ::step, ::step]).byte()), f"{name}.png")
        shutil.move("Set5/b.png", "Set5/butterfly.png")
        for name in ("swinir/ax4_SwinIR", "swinir/butterflyx4_SwinIR"):
            write_picture(Picture((255 * photo).byte()), f"{name}.png")
        write_picture(Picture((255 * photo).byte().repeat(1, 2, 3)), "portraits/astronaut.png")
    if page.name == "benchmarks.md":
        monkeypatch.setattr("torch_ebsr.evaluation.running.physics.TV_STEPS", 2)
        for name in ("Set5/a", "Set5/butterfly", "swinir/ax4_SwinIR", "swinir/butterflyx4_SwinIR"):
            write_picture(Picture((255 * photo[:, :32, :32]).byte()), f"{name}.png", overwrite=True)
    Picture((255 * photo).byte()).to_pil().save("photo.jpg")
    tifffile.imwrite("cells.tif", (4095 * photo[:2, :24, :24]).numpy().astype("uint16"), imagej=True)
    tifffile.imwrite("raw.tif", (4095 * photo[1, :24, :24]).numpy().astype("uint16"))
    tifffile.imwrite("psf.tif", photo[0, :5, :5].numpy())
    tifffile.imwrite("heights.tif", photo[0].where(photo[0] < 0.9, float("nan"))[:24, :24].numpy())
    if page.name == "bursts.md":
        frames = (255 * Protocol.named("burst", 3, frames=4).burst(photo[None])[0][0]).byte()
        for number, frame in enumerate(frames):
            write_picture(Picture(frame), f"burst/{number}.png")
        film("clip.mkv", frames.movedim(1, -1).numpy())
    code, commands = examples(page)
    for command in commands:
        assert main(command + EXTRA_ARGUMENTS.get(command[0], [])) == 0, command
    exec("\n".join(code), {})


def test_the_basicsr_recipe_builds_the_module(registry, photo):
    page = ROOT / "docs" / "integrations.md"
    exec(blocks(page, "python")[-1], {})
    options = yaml.safe_load(blocks(page, "yaml")[0])["network_g"]
    network = registry[options.pop("type")](**options).eval()
    assert network(photo[None]).equal(
        EBSRSolver(4, "bicubic", jpeg="off", noise_model="white", color="luma")(photo[None])
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_are_stored_with_small_clean_outputs(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert any(kind.startswith("image/") for output in outputs for kind in output.get("data", {}))
    # Warnings and tracebacks would name the folders of the machine that ran them.
    assert not [output for output in outputs if output.output_type == "error" or output.get("name") == "stderr"]
    assert path.stat().st_size < 350_000


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run(path, tmp_path):
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
