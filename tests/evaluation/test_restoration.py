"""The protocols of the restoration suite, operators as protocols, and the rows that deepinv runs."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, stats
from test_evaluation import save

from torch_ebsr import EBSRSolver
from torch_ebsr.cli import main
from torch_ebsr.evaluation import Factory, Protocol, Results, cases, evaluate, psnr, write_inputs
from torch_ebsr.evaluation.recipes.sweeps import SUITES
from torch_ebsr.evaluation.running.methods import malvar
from torch_ebsr.operators import LinearOperator

SUITE = SUITES["restoration"]()


@pytest.fixture
def face(photo):
    return photo[:, 16:56, 12:60]


def case_of(image, name, **options):
    return next(cases([image], Protocol.named(name, **options)))


@pytest.mark.parametrize("level", [25, 50])
def test_the_noisy_input_scores_as_theory_says(astronaut, level):
    case, sigma = case_of(astronaut, "denoise", noise=level), level / 255
    assert float(psnr(case.small, case.reference)) == pytest.approx(-20 * np.log10(sigma), abs=0.05)
    # A row is scored as a file would hold it, and clamping cuts the noise off at black and white.
    room = np.stack([astronaut, 1 - astronaut]) / sigma
    variance = stats.norm.cdf(room) - 0.5 - room * stats.norm.pdf(room) + room**2 * stats.norm.sf(room)
    (row,) = evaluate([astronaut], "input", protocol="denoise", noise=level)
    assert row.psnr == pytest.approx(-10 * np.log10(sigma**2 * variance.sum(0).mean()), abs=0.05)


def test_the_blurs_are_circular_convolutions(face):
    gaussian, motion = (next(cases([face], protocol)) for protocol in SUITE[1:3])
    blurred = ndimage.gaussian_filter(face.numpy(), (0, 3, 3), mode="wrap", radius=12)
    shaken = ndimage.convolve(face.numpy(), motion.protocol.kernel[None], mode="wrap")
    for case, expected in ((gaussian, blurred), (motion, shaken)):
        np.testing.assert_allclose(case.protocol.reduce(case.reference)[0], expected, atol=1e-6)
        assert np.std(case.small[0].numpy() - expected) == pytest.approx(0.05, abs=0.002)


def test_what_the_masks_lose(astronaut):
    ones = torch.ones_like(astronaut)
    scattered, again, other = (case_of(ones, "inpaint", seed=seed).small for seed in (0, 0, 1))
    assert float(scattered.mean()) == pytest.approx(0.3, abs=0.01) and scattered.std(1).max() == 0
    assert scattered.equal(again) and not scattered.equal(other)
    box = case_of(ones, "box").small
    assert box[..., 60:180, 60:180].max() == 0 and box.mean() == 0.75
    assert float(case_of(ones, "box", missing=0.01).small.mean()) == pytest.approx(0.99)
    assert case_of(ones, "inpaint", noise=10).small.ne(0).equal(scattered.bool())
    cell = case_of(ones[:1, :5, :5], "mosaic").small[0, :, 2:, 2:]
    assert cell.tolist() == [[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]


def test_fourier_lines_are_numpys(face):
    case = case_of(face, "fourier")
    lines = case.measured[0, 0, 0].ne(0).numpy()
    assert lines.sum() == 12 and lines[[-1, 0, 1]].all()
    np.testing.assert_allclose(case.measured[0], np.fft.fft2(face, norm="ortho") * lines, atol=1e-5)
    noise = case_of(face, "fourier", noise=25.5).measured - case.measured
    assert [float(part.std()) for part in (noise.real, noise.imag)] == pytest.approx([0.1, 0.1], abs=0.005)


def test_malvar_is_exact_on_a_plane_of_each_colour():
    rows, columns = torch.meshgrid(torch.arange(24.0), torch.arange(24.0), indexing="ij")
    case = case_of(torch.stack([rows, 30 - columns, rows + columns]) / 50, "mosaic")
    torch.testing.assert_close(malvar(case.small)[..., 2:-2, 2:-2], case.reference[..., 2:-2, 2:-2])


def test_malvar_scores_its_published_figure_on_kodak(data):
    made = cases(data / "Kodak", Protocol.named("mosaic"))
    scores = [float(psnr(malvar(case.small), case.reference, border=case.protocol.border, levels=255)) for case in made]
    assert np.mean(scores) == pytest.approx(35.78, abs=0.02)


def test_kodak_is_denoised_at_its_centre(tmp_path):
    save(image := torch.rand(1, 512, 768), tmp_path / "Kodak24" / "a.png")
    (case,) = cases(tmp_path / "Kodak24", Protocol.named("denoise"))
    torch.testing.assert_close(case.reference[0], image[:, 6:506, 134:634], atol=0.51 / 255, rtol=0)
    assert next(cases([image], Protocol.named("denoise"))).reference.shape == (1, 1, 512, 768)


@pytest.mark.parametrize(
    ("name", "count", "options", "figure"),
    [
        ("Set12", 12, {"noise": 50}, 27.90),
        ("Kodak24", 24, {}, 32.89),
        ("CBSD68", 68, {"noise": 15}, 34.30),
        ("BSD68", 68, {}, None),
        ("Kodak", 24, {"noise": 30}, None),
        ("Kodak", 24, {"protocol": "mosaic"}, 42.68),
        ("Kodak", 24, {"score_on": "luma"}, None),
    ],
)
def test_restorers_are_quoted_for_their_conditions(grey, name, count, options, figure):
    image = grey[:, :32, :32] if "protocol" in options else grey[:, :12, :12]
    results = evaluate([image] * count, "input", name=name, **({"protocol": "denoise"} | options))
    assert next((row.psnr for row in results.with_published() if row.method in ("DRUNet", "DPIR")), None) == figure


@pytest.mark.parametrize(
    "protocol", [*SUITE, Protocol.named("usrnet", 2), Protocol.named("bd", 2)], ids=lambda p: p.label
)
def test_a_model_gets_the_physics_that_made_its_data(face, protocol):
    pytest.importorskip("deepinv")
    seen = []

    def model(y, physics):
        seen.append((y, physics))
        return physics.A_adjoint(y)

    evaluate([face], model, protocol=protocol)
    (y, physics), (case,) = seen[-1], cases([face], protocol)
    assert float(physics.noise_model.sigma) == pytest.approx(protocol.noise / 255)
    assert float((y - physics.A(case.reference)).abs().std()) < 0.7 * protocol.noise / 255 + 0.002
    x, other = torch.rand_like(case.reference), torch.randn_like(y)
    forth, back = (physics.A(x).conj() * other).real.sum(), (x * physics.A_adjoint(other)).sum()
    assert float(forth) == pytest.approx(float(back), abs=1e-3)


def test_tv_minimises_what_scikit_image_does(grey):
    pytest.importorskip("deepinv")
    from skimage.restoration import denoise_tv_chambolle

    (row,), case = evaluate([grey], "tv", protocol="denoise"), case_of(grey, "denoise")
    theirs = denoise_tv_chambolle(case.small[0, 0].numpy(), 0.9 * 25 / 255, eps=1e-6, max_num_iter=500)
    assert row.psnr == pytest.approx(float(psnr(torch.tensor(theirs)[None], grey)), abs=0.1)


def test_tv_names_what_it_lacks(face, monkeypatch):
    pytest.importorskip("deepinv")
    with pytest.raises(ValueError, match="operator, which is unknown under 'camera'"):
        evaluate([face], "tv", protocol="camera", scale=2)
    monkeypatch.setitem(sys.modules, "deepinv", None)
    with pytest.raises(ImportError, match=r"torch-ebsr\[deepinv]"):
        evaluate([face], "tv", protocol="denoise")


def every_other_row(shape):
    def spread(y):
        return torch.stack([y, torch.zeros_like(y)], 3).flatten(2, 3)

    return LinearOperator(lambda x: x[:, :, ::2], spread, shape=shape)


def test_any_operator_is_a_protocol(photo, face, tmp_path):
    operator = every_other_row((3, 40, 48))
    case = case_of(photo, operator, noise=2)
    assert case.reference[0].equal(face) and case.measured.shape == (1, 3, 20, 48)
    results = evaluate([photo], ["input", "foe"], protocol=operator, noise=2, metrics=["psnr", "lr-psnr"])
    direct = EBSRSolver(operator=operator, noise_std=2 / 255)(case.measured)
    assert results["foe"].psnr == pytest.approx(float(psnr(direct, case.reference, levels=255)), abs=0.01)
    assert results["foe"].psnr > 26 and results["foe"].score("lr-psnr") > 40
    results.save(tmp_path / "scores.json")
    assert Results.load(tmp_path / "scores.json") == results
    assert len(evaluate([photo, face[:1]], "input", protocol=every_other_row)[0].images) == 2
    assert case_of(photo[:1], LinearOperator(torch.neg, torch.neg, (40, 48))).measured.equal(-face[:1])
    with pytest.raises(ValueError, match=r"shape \(3, 40, 48\), and this one has \(1, 40, 48\)"):
        evaluate([photo[:1]], "input", protocol=operator)


def test_a_physics_is_a_protocol_and_a_factory_may_build_a_model(face):
    deepinv = pytest.importorskip("deepinv")
    physics = deepinv.physics.Inpainting((3, 40, 48), 0.5)
    model = deepinv.models.ArtifactRemoval(deepinv.models.MedianFilter(1))
    rows = evaluate([face], {"input": "input", "model": model, "built": Factory(lambda: model)}, protocol=physics)
    assert [row.psnr for row in rows] == pytest.approx([float(psnr(physics.A(face[None])[0], face))] * 3, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*does not round")
def test_written_inputs_hold_the_mask_and_the_data(face, tmp_path):
    folders = {name: write_inputs([face], Protocol.named(name), tmp_path) for name in ("inpaint", "fourier")}
    np.testing.assert_array_equal(
        np.load(folders["inpaint"] / "masks/0000.npy") * face.numpy(), case_of(face, "inpaint").small[0]
    )
    np.testing.assert_array_equal(np.load(folders["fourier"] / "exact/0000.npy"), case_of(face, "fourier").measured[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-p box -s 2", "takes no scale"),
        ("-p denoise -s 2", "defined at scale 1"),
        ("-p denoise --kernel box", "use 'deblur'"),
        ("-p mosaic --jpeg 50", "takes no scale, kernel, JPEG"),
        ("-p inpaint --missing 70", "between 0 and 1"),
        ("-p denoise --missing 0.5", "goes with inpaint"),
        ("-p box -m foe:blind", "name a prior alone"),
        ("-p box -m malvar", "only under the protocol 'mosaic'"),
        ("--suite restoration --noise 5", "has its own scales"),
    ],
)
def test_what_does_not_fit_a_protocol_is_refused(face, tmp_path, capsys, options, message):
    save(face, tmp_path / "a.png")
    assert main(["evaluate", str(tmp_path), *options.split()]) == 1 and message in capsys.readouterr().err


def test_a_protocol_under_which_no_method_has_a_row_is_passed_over(face):
    with pytest.warns(UserWarning, match="only under the protocol 'mosaic'"):
        results = evaluate([face], "malvar", protocol=["box", "mosaic"])
    assert [row.protocol for row in results] == ["mosaic"]


def test_the_suite_writes_a_table_and_a_figure(face, tmp_path, monkeypatch):
    pytest.importorskip("deepinv")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch_ebsr.evaluation.running.physics.TV_STEPS", 20)
    save(face[:, :32, :32], "set/a.png")
    command = "evaluate set --suite restoration -m input -m foe -m tv --latex a.tex --json a.json --figure a=a.png"
    assert main(command.split()) == 0
    rows = Results.load("a.json").rows
    lines = [line for line in Path("a.tex").read_text().splitlines() if "&" in line]
    assert len(rows) == 27 and len(lines) == 2 + 9 and r"\multicolumn{2}{c}{tv}" in lines[0]
    for line, (given, ours, tv) in zip(lines[2:], zip(rows[::3], rows[1::3], rows[2::3], strict=True), strict=True):
        assert min(ours.psnr, tv.psnr) > given.psnr + 1 and f"{ours.psnr:.2f}" in line, line
    assert Image.open("a.png").height > 9 * 190


def test_tv_fills_a_hole_that_is_wider_than_its_steps(monkeypatch):
    pytest.importorskip("deepinv")
    monkeypatch.setattr("torch_ebsr.evaluation.running.physics.TV_STEPS", 5)
    image = torch.tensor([0.9, 0.5, 0.1])[:, None, None] * torch.linspace(0.9, 1, 64).expand(64, 64)
    assert evaluate([image], "tv", protocol="box")[0].psnr > 35
