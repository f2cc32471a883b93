import pytest

from torch_ebsr.cli import main
from torch_ebsr.cli.demo import examples
from torch_ebsr.files import read_picture
from torch_ebsr.priors.store import BEST_PRIOR


@pytest.fixture(scope="module")
def shown():
    """At a scale that does not divide the photograph, so that the cases differ in size."""
    return list(examples(7))


def test_every_case_beats_bicubic(shown):
    assert [title.split()[0] for title, *_ in shown] == ["Enlarging,", "JPEG", "Unknown", "Burst,"]
    for *_, scores in shown:
        assert scores[BEST_PRIOR].psnr > scores["bicubic"].psnr + 0.5


def test_only_a_different_picture_needs_overwrite(shown, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torch_ebsr.cli.demo.examples", lambda scale: shown[:scale])
    path = tmp_path / "demo.png"
    command = ["demo", "-o", str(path), "--scale"]
    assert main([*command, "4"]) == main([*command, "4"]) == 0
    first = read_picture(path).pixels
    assert main([*command, "2"]) == 1
    assert "demo.png" in capsys.readouterr().err
    assert read_picture(path).pixels.equal(first)
    assert main([*command, "2", "--overwrite"]) == 0
    assert read_picture(path).pixels.shape != first.shape
