import pytest
from skimage.color import rgb2ycbcr
from skimage.metrics import peak_signal_noise_ratio

from torch_ebsr.cli import main
from torch_ebsr.evaluation.reports.showcase import examples
from torch_ebsr.files import read_picture
from torch_ebsr.priors.store import BEST_PRIOR


@pytest.fixture(scope="module")
def shown():
    """At a scale that does not divide the photograph, so that the cases differ in size."""
    return list(examples(7))


def test_every_case_beats_bicubic_by_an_independent_score(shown):
    assert [example.title.split()[0] for example in shown] == ["Enlarging,", "JPEG", "Unknown", "Burst"]
    for example in shown:
        inside = slice(example.protocol.scale, -example.protocol.scale)
        truth, result = (
            rgb2ycbcr((255 * image[0].clamp(0, 1)).round().byte().movedim(0, -1).numpy())[inside, inside, 0]
            for image in (example.original, example.results[BEST_PRIOR])
        )
        assert example.score(BEST_PRIOR) == pytest.approx(
            peak_signal_noise_ratio(truth, result, data_range=255), abs=1e-3
        )
        assert example.score(BEST_PRIOR) > example.score("Bicubic") + 0.5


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
