"""The protocols for unknown kernels, JPEG, fractional scales and bursts, against their recipes."""

import io
import itertools
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from skimage import metrics
from test_evaluation import save

from torch_ebsr import EBSRSolver, MultiFrameSolver
from torch_ebsr.cli import main
from torch_ebsr.evaluation import PerCase, Protocol, Results, cases, evaluate, psnr
from torch_ebsr.evaluation.running.contenders import Setting, table_rows
from torch_ebsr.evaluation.running.methods import bicubic
from torch_ebsr.evaluation.sets.case import open_images
from torch_ebsr.simulation.presets import PRESETS


def figures(results):
    return {row.method: row.psnr for row in results}


@pytest.mark.parametrize(("scale", "widest"), [(2, 1.6), (3, 2.4), (4, 3.2)])
def test_gaussian8_blurs_and_then_reduces(grey, scale, widest):
    made = list(cases([grey], Protocol.named("gaussian8", scale)))
    assert [case.name for case in made] == [f"0000_kernel{number}" for number in range(1, 9)]
    blurred = torch.tensor(ndimage.gaussian_filter(grey[0].double().numpy(), widest, radius=10))
    assert (made[-1].small - Protocol.named("bicubic", scale).degrade(blurred[None, None])).abs().max() < 1e-6


def test_gaussian8_crops_to_the_scale_and_reads_grey_as_colour(grey):
    case = next(cases([grey[:, :35, :46]], Protocol.named("gaussian8", 2)))
    assert case.reference.shape == (1, 3, 34, 46) and case.small.shape == (1, 3, 17, 23)


@given(st.integers(0, 1000), st.integers(2, 8))
def test_anisotropic_kernels_are_centred_gaussians_within_their_range(seed, scale):
    protocol = Protocol.named("anisotropic", scale, seed=seed)
    kernel = protocol.variants("a")["a"].kernel
    assert np.array_equal(kernel, replace(protocol, noise=5).variants("a")["a"].kernel)
    assert not np.allclose(kernel, protocol.variants("b")["b"].kernel)
    assert np.allclose(kernel, kernel[::-1, ::-1]) and (len(kernel) - scale) % 2 == 0
    variances = np.linalg.eigvalsh(np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.ravel(), ddof=0))
    assert 0.17 * scale < variances[0] <= variances[1] < min(2.5 * scale, 10) and len(kernel) <= 22


@pytest.mark.parametrize("name", ["gaussian8", "anisotropic"])
def test_each_case_is_solved_with_its_own_kernel(grey, name):
    told = PerCase(lambda case: EBSRSolver(3, case.protocol.kernel, color="luma"))
    results = evaluate([grey[:, :36, :36]], {"ours": "ebsr:true-kernel", "told": told}, protocol=name, scale=3)
    assert [image.psnr for image in results["ours"].images] == [image.psnr for image in results["told"].images]
    with pytest.raises(ValueError, match="differs from"):
        evaluate([grey], EBSRSolver(3), protocol=name, scale=3)


@pytest.mark.parametrize("seed", range(2))
def test_the_shifted_score_is_the_best_of_all_shifts(grey, seed):
    random, sharp = np.random.default_rng(seed), (255 * grey[0, :44, :48]).round().double().numpy()
    moved = (ndimage.shift(sharp, random.uniform(-9, 9, 2)) + random.normal(0, 3, sharp.shape)).clip(0, 255).round()
    inner, window = np.s_[15:-15, 15:-15], {"gaussian_weights": True, "use_sample_covariance": False}
    trials = [ndimage.shift(moved, at, order=1)[inner] for at in itertools.product(np.arange(-40, 41) / 4, repeat=2)]
    best = min(trials, key=lambda trial: np.square(trial - sharp[inner]).sum())
    expected = [
        metrics.peak_signal_noise_ratio(sharp[inner], best, data_range=255),
        metrics.structural_similarity(sharp[inner], best, data_range=255, **window),
    ]
    scores = Protocol.named("levin", 1).score(*(torch.tensor(image)[None, None] / 255 for image in (moved, sharp)))
    assert list(map(float, scores)) == pytest.approx(expected)


@pytest.fixture
def shaken(tmp_path, grey):
    """Laid out as Levin's set. The second kernel is stored turned."""
    kernel = np.zeros((7, 7))
    kernel[1, 1:6] = kernel[1:6, 1] = np.arange(1, 6)
    save(grey, tmp_path / "Shaken" / "sharp" / "im1.png")
    (tmp_path / "kernels").mkdir()
    for number, stored in ((1, kernel), (2, kernel[::-1, ::-1])):
        blurred = np.roll(ndimage.convolve(grey[0].numpy(), kernel / kernel.sum()), 2, 1)
        save(torch.tensor(blurred)[None], tmp_path / "Shaken" / "blurred" / f"im1_kernel{number}.png")
        np.save(tmp_path / "kernels" / f"levin_{number}.npy", stored)
    return tmp_path / "Shaken"


def test_levin_finds_its_pairs_and_their_kernels(shaken, tmp_path, capsys):
    blurred, restored = evaluate(shaken, ["bicubic", "ebsr:true-kernel"], protocol="levin")
    assert [image.name for image in restored.images] == ["im1_kernel1", "im1_kernel2"]
    assert restored.images[0].psnr == pytest.approx(restored.images[1].psnr) and restored.psnr > blurred.psnr + 6
    moved = shutil.move(tmp_path / "kernels", tmp_path / "elsewhere")
    command = ["evaluate", str(shaken), "-p", "levin", "-m", "ebsr:true-kernel"]
    assert main(command) == 1 and "--kernels" in capsys.readouterr().err
    assert main([*command, "--kernels", str(moved)]) == 0 and f"{restored.psnr:.2f}" in capsys.readouterr().out
    with pytest.raises(ValueError, match="needs blurred photographs"):
        evaluate(shaken / "sharp", "bicubic", protocol="levin")


@pytest.mark.parametrize("scale", [3, 4])
def test_a_burst_shows_the_scene_where_its_motion_says(scale):
    """A Gaussian blur only damps a wave, so the frames of waves are known exactly."""
    protocol = replace(Protocol.named("burst", scale, noise=0), round_input=False)
    frequency, damping = np.array([0.5, -0.3]), np.exp(-0.5 * (0.4 * scale) ** 2 * 0.34)
    scene = torch.tensor(np.cos(np.tensordot(frequency, np.indices((20 * scale, 30 * scale))[::-1], 1)))
    frames, motion = protocol.burst(scene[None, None], "waves")
    count = {3: 8, 4: 16}[scale]
    assert frames.shape == (1, count, 1, 20, 30) and motion[0, count // 2].equal(torch.eye(3).double())
    for frame, matrix in zip(frames[0, :, 0], motion[0].numpy(), strict=True):
        places = np.tensordot(matrix[:2], [*np.indices((20, 30))[::-1], np.ones((20, 30))], 1)
        expected = damping * np.cos(np.tensordot(frequency, scale * places + (scale - 1) / 2, 1))
        np.testing.assert_allclose(frame[4:-4, 4:-4], expected[4:-4, 4:-4], atol=2e-4)
    turns, middle = motion[0, :, 1, 0].asin().rad2deg().abs(), torch.tensor([14.5, 9.5, 1]).double()
    assert 0.5 < turns.max() <= 1 and 1 < (motion @ middle - middle).abs().max() <= 1.5


def test_a_burst_is_seeded_by_its_name_and_each_frame_has_its_own_noise(photo):
    protocol = Protocol.named("burst", 3)
    (frames, motion), (clean, same) = (p.burst(photo[None], "a") for p in (protocol, replace(protocol, noise=0)))
    assert frames.equal(protocol.burst(photo[None], "a")[0]) and motion.equal(same)
    assert not motion.equal(protocol.burst(photo[None], "b")[1])
    noise = 255 * (frames - clean)[0].flatten(1)
    assert float(noise.std()) == pytest.approx(2, abs=0.1) and noise.corrcoef().triu(1).abs().max() < 0.1
    assert psnr(clean[:, 4], EBSRSolver(3, "gaussian:1.2").degrade(photo[None]), levels=255) > 65


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_is_a_protocol_that_is_seeded_by_the_images_name(photo, grey, preset):
    protocol = Protocol.named(preset, 2)
    first, *twins, plain = (case.small for case in cases([photo] * 6 + [grey], protocol))
    assert first.shape == (1, 3, 36, 36) and plain.shape == (1, 1, 36, 36) and (255 * first).frac().max() < 1e-3
    assert first.equal(next(cases([photo], protocol)).small) and not all(map(first.equal, twins))
    assert not all(first.equal(next(cases([photo], replace(protocol, seed=seed))).small) for seed in range(1, 6))
    assert psnr(first, Protocol.named("bicubic", 2).degrade(photo[None])) > 14
    setting = Setting("set", open_images([photo], protocol), protocol, {}, None)
    assert list(table_rows(["ebsr", "photo"], setting)) == ["ebsr:blind", "photo"]


@pytest.mark.parametrize("channels", [1, 3])
def test_jpeg_is_pillows(photo, channels):
    file, clean = io.BytesIO(), Protocol.named("bicubic", 2).degrade(photo[None, :channels])
    Image.fromarray((255 * clean[0]).round().byte().movedim(0, -1).squeeze().numpy()).save(file, "JPEG", quality=40)
    small = Protocol.named("bicubic", 2, jpeg=40).degrade(photo[None, :channels])
    np.testing.assert_allclose(255 * small[0].movedim(0, -1).squeeze(), np.asarray(Image.open(file)), atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("gaussian8", 5), {}, "scale 2, 3, 4, got 5"),
        (("levin", 2), {}, "scale 1, got 2"),
        (("bd", 2.5), {}, "only the protocol 'bicubic'"),
        (("bicubic", 0.5), {}, "got 0.5"),
        (("bicubic", 2.3456), {}, "two decimals, got 2.3456"),
        (("bicubic", 2), {"jpeg": 101}, "1 to 100, got 101"),
        (("bicubic", 2), {"jpeg": 0}, "1 to 100, got 0"),
        (("bicubic", 2), {"frames": 4}, "'burst'"),
        (("bicubic", 2), {"kernel": "auto"}, "foe:blind"),
        (("camera", 2), {"kernel": "box"}, "draws its own blur"),
        (("burst", 2), {"kernel": "box"}, "gaussian:SIGMA"),
    ],
)
def test_bad_protocols_are_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        Protocol.named(*arguments, **options)


@pytest.mark.parametrize(
    ("dataset", "protocol", "expected"),
    [
        *(("Set5", Protocol.named("gaussian8", s), dB) for s, dB in {2: 30.355, 3: 27.517, 4: 25.868}.items()),
        *(("Classic5", Protocol.named("bicubic", 1, jpeg=q), dB) for q, dB in {10: 27.82, 30: 31.48}.items()),
        *(("Set5", Protocol.named("bicubic", 2, jpeg=q), dB) for q, dB in {95: 33.43, 30: 29.78}.items()),
    ],
    ids=lambda value: getattr(value, "label", None),
)
def test_the_bicubic_rows_are_the_known_ones(data, dataset, protocol, expected):
    made = list(cases(data / dataset, protocol))
    score = partial(psnr, color="luma", border=protocol.border, levels=255)
    scores = [float(score(bicubic(case.small, protocol.scale), case.reference)) for case in made]
    assert np.mean(scores) == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize(
    ("name", "count", "options", "method", "figure"),
    [
        ("Set5", 5, {"protocol": "gaussian8", "scale": 4}, "IKC", 31.67),
        ("Classic5", 5, {"scale": 1, "jpeg": 30}, "DnCNN-3", 32.91),
        ("Set14", 14, {"scale": 4}, "IMDN", 28.58),
        ("Set5", 5, {"scale": 3, "score_on": "rgb"}, "HAT", None),
        ("Set5", 5, {"scale": 2, "jpeg": 30}, "VDSR", None),
        ("Set5", 4, {"protocol": "gaussian8", "scale": 4}, "IKC", None),
    ],
)
def test_figures_are_quoted_only_for_their_conditions(grey, tmp_path, name, count, options, method, figure):
    evaluate([grey[:, :24, :24]] * count, "nearest", name=name, **options).save(tmp_path / "scores.json")
    assert figures(Results.load(tmp_path / "scores.json").with_published()).get(method) == figure


def test_usrnets_figures_are_quoted_for_its_images_and_kernels(grey, tmp_path):
    for number in range(1, 69):
        save(grey[:, :24, :24], tmp_path / "BSD68" / "GT" / f"test_{number:02d}.png")
    kernels = {"usrnet_02": "gaussian:1.2", "other": "gaussian:1.2"}
    results = evaluate(tmp_path / "BSD68", "nearest", protocol="usrnet", scale=2, kernel=kernels).with_published()
    assert [(row.method, row.psnr) for row in results if row.source] == [("IRCNN", 30.16), ("USRNet", 30.96)]


@pytest.mark.parametrize(("scale", "expected"), [(1.5, 36.82), (2.5, 31.79), (3.5, 29.32)])
def test_bicubic_at_fractional_scales(data, scale, expected):
    assert evaluate(data / "Set5", "bicubic", scale=scale)[0].psnr == pytest.approx(expected, abs=0.006)


@given(st.integers(10, 40), st.integers(10, 40))
def test_a_fractional_input_is_pillows_reduction_of_a_whole_crop(down, across):
    protocol = Protocol.named("bicubic", (down / 10, across / 10))
    reference = protocol.crop(torch.rand(1, 1, 80, 90))
    small = replace(protocol, round_input=False).degrade(reference)[0, 0]
    assert (len(small) * down, len(small.T) * across) == (10 * reference.shape[2], 10 * reference.shape[3])
    assert reference.shape[2] > 80 - down and protocol.border == -(-max(down, across) // 10)
    expected = np.asarray(Image.fromarray(reference[0, 0].numpy()).resize(small.shape[::-1], Image.Resampling.BICUBIC))
    np.testing.assert_allclose(small[2:-2, 2:-2], expected[2:-2, 2:-2], atol=1e-5)


def test_the_command_takes_fractional_scales(photo, tmp_path):
    save(photo, tmp_path / "set" / "a.png")
    options = ["-s", "2.5", "-s", "1.5x4", "--json", str(tmp_path / "scores.json"), "--published"]
    assert main(["evaluate", str(tmp_path / "set"), *options]) == 0
    rows = Results.load(tmp_path / "scores.json").rows
    assert [row.scale for row in rows[::3]] == [2.5, [1.5, 4]]
    assert rows[0].psnr < rows[1].psnr < rows[2].psnr and rows[3].psnr < rows[4].psnr < rows[5].psnr
    assert evaluate([photo], EBSRSolver(2.5, "bicubic", color="luma"), scale=2.5)[0].psnr == pytest.approx(rows[2].psnr)
    with pytest.raises(ValueError, match="differs from"):
        evaluate([photo], EBSRSolver(3), scale=2.5)


def test_the_solver_is_told_the_jpeg_quality_or_finds_or_ignores_it(astronaut, tmp_path):
    save(astronaut[:, 40:168, 40:168], tmp_path / "set" / "a.png")
    rows = []
    for options in ([], ["--solver-jpeg", "auto"], ["--solver-jpeg", "off"]):
        command = ["evaluate", str(tmp_path / "set"), "-s", "1", "--jpeg", "20", "-m", "ebsr", "--overwrite"]
        assert main([*command, *options, "--json", str(tmp_path / "scores.json")]) == 0
        rows += Results.load(tmp_path / "scores.json")
    told, found, ignored = rows
    assert told.conditions == "bicubic, JPEG 20" and told.psnr > ignored.psnr + 0.5
    assert found.psnr == pytest.approx(told.psnr, abs=0.1)
    assert [row.settings["solver"]["jpeg"] for row in (told, found)] == [20, "auto"]


def test_a_burst_has_rows_for_one_frame_and_for_all(grey):
    results = evaluate([grey], ["bicubic", "ebsr", MultiFrameSolver(3, "gaussian:1.2")], protocol="burst", scale=3)
    scores, case = figures(results), next(cases([grey], Protocol.named("burst", 3)))
    assert list(scores) == ["bicubic", "ebsr:one-frame", "ebsr:all-frames", "ebsr:true-motion", "MultiFrameSolver"]
    assert scores["bicubic"] + 1 < scores["ebsr:one-frame"] < scores["ebsr:all-frames"] - 1
    assert scores["ebsr:all-frames"] == scores["MultiFrameSolver"] != scores["ebsr:true-motion"]
    told = MultiFrameSolver(3, "gaussian:1.2")(case.frames, motion=case.motion)
    assert scores["ebsr:true-motion"] == float(case.protocol.score(told, case.reference)[0])
    (row,) = evaluate([grey[:, :36, :36]], "ebsr+:all-frames", protocol=Protocol.named("burst", 3, frames=3, jpeg=90))
    assert (row.conditions, row.settings["solver"]["prior"]) == ("burst, 3 frames, noise 2, JPEG 90", "adaptive")
    assert row.settings["solver"]["jpeg"] == 90
    with pytest.raises(ValueError, match="needs the protocol 'burst'"):
        evaluate([grey], "ebsr:all-frames", scale=3)


def test_the_blind_row_stands_beside_the_true_kernels(photo, shaken):
    results = evaluate([photo], ["ebsr", EBSRSolver(3, "auto", color="luma")], protocol="anisotropic", scale=3)
    assert list(figures(results)) == ["ebsr:blind", "ebsr:true-kernel", "EBSRSolver"]
    assert results["ebsr:blind"].psnr == results["EBSRSolver"].psnr != results["ebsr:true-kernel"].psnr
    assert evaluate([photo], "ebsr:blind", scale=3)[0].settings["solver"]["kernel"] == "auto"
    shutil.rmtree(shaken.parent / "kernels")
    (shaken / "blurred" / "im1_kernel2.png").unlink()
    with pytest.warns(UserWarning, match="true kernels of Shaken were not found"):
        (row,) = evaluate(shaken, "ebsr", protocol="levin")
    assert (row.method, row.settings["solver"]["kernel"]) == ("ebsr:blind", "auto:motion")


@pytest.mark.parametrize(("score_on", "color"), [("luma", "luma"), ("rounded-luma", "luma"), ("rgb", "all")])
def test_what_is_scored_is_solved(photo, score_on, color):
    noisy, row = evaluate([photo], ["bicubic", "ebsr"], scale=1, noise=25, score_on=score_on)
    assert row.settings["solver"]["color"] == color and row.psnr > noisy.psnr + 3
