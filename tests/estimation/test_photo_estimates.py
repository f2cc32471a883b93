"""`EBSRSolver.for_photos`, on the kinds of picture that it is for and on those that have misled it."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as samples

from torch_ebsr import Degradation, EBSRSolver, Noise, estimate_kernel
from torch_ebsr.degradation.noise import CameraNoise
from torch_ebsr.degradation.words import in_words
from torch_ebsr.estimation.photo.family import FILTER_REACH, filter_taps, photo_kernel
from torch_ebsr.estimation.photo.patches import matched_levels
from torch_ebsr.estimation.photo.reading import LEVEL_FACTORS
from torch_ebsr.evaluation import psnr
from torch_ebsr.files import read_picture
from torch_ebsr.operators.resize import resize
from torch_ebsr.simulation.finishing import Denoising, Saving, Sharpening
from torch_ebsr.simulation.optics import Lens
from torch_ebsr.simulation.sensor import Sensor, Tone
from torch_ebsr.simulation.step import run_steps


def sample(name):
    return torch.from_numpy(np.atleast_3d(getattr(samples, name)())).movedim(-1, 0) / 255


def rounded(image):
    return (255 * image).round().clamp(0, 255) / 255


def halved(image):
    return rounded(resize(image, (image.shape[1] // 2, image.shape[2] // 2)))


def gain(small, sharp):
    """Of the preset over bicubic interpolation, in dB."""
    result = EBSRSolver.for_photos(sharp.shape[-1] // small.shape[-1])(small)
    return float(psnr(rounded(result), sharp) - psnr(rounded(resize(small, sharp.shape[1:])), sharp))


def taken(scene, scale, gain, sharpening=1.2):
    """By a camera that denoises and sharpens."""
    lens, finish = Lens((0.55 * scale,) * 2, density=1.0), [Denoising(1.5, 0.6), Sharpening(sharpening, 1.1), Saving()]
    steps = [Tone(0.5, 0.03, inverse=True), lens, Sensor(gain, gain), Tone(0.5, 0.03), *finish]
    return run_steps(steps, scene[None], (scene.shape[1] // scale, scene.shape[2] // scale))[0]


def test_a_cameras_noise_is_read_and_removed_where_the_white_estimate_misses_it(astronaut):
    noisy, quiet = (taken(astronaut[:, 20:180, 40:200], 1, gain) for gain in (1.5e-3, 0))
    found = EBSRSolver.for_photos(1).inspect(noisy)
    true = 3**0.5 * matched_levels(noisy - quiet)
    assert isinstance(found.noise[0], CameraNoise) and "camera noise" in in_words(found)
    read = torch.cat([found.noise[0].std, found.noise[0].chroma]) / torch.tensor(LEVEL_FACTORS)
    assert read.tolist() == pytest.approx(true.tolist(), rel=0.3)
    assert EBSRSolver(1, "none", noise_model="white").inspect(noisy).noise_std < true[0] / 3
    assert gain(noisy, quiet) > 2.5


def test_white_noise_gets_the_white_estimate(astronaut):
    noisy = astronaut + 0.03 * torch.randn_like(astronaut)
    camera, white = (EBSRSolver(1, "none", noise_model=name).inspect(noisy) for name in ("camera", "white"))
    assert camera.to_dict()["noise"] == white.to_dict()["noise"]


def test_camera_noise_has_the_power_that_it_states():
    made = CameraNoise(4.0, chroma=7.0).apply(torch.zeros(3, 256, 256))
    assert (3**0.5 * matched_levels(made)).tolist() == pytest.approx([4, 7], rel=0.25)
    assert made.mean(0).std() < 0.6 * Noise(4.0).apply(torch.zeros(3, 256, 256)).mean(0).std()


def test_halos_are_found_and_not_doubled(astronaut):
    small = taken(astronaut, 2, 1e-5, 2.0)
    assert "halos from sharpening" in in_words(EBSRSolver.for_photos(2).inspect(small))
    assert gain(small, astronaut) > 1


def test_a_picture_that_was_enlarged_before_gains():
    sharp = sample("astronaut")[:, 20:212, 130:322]
    assert gain(rounded(resize(halved(sharp), (192, 192))), sharp) > 0.3


def test_soft_bright_lines_get_no_halos():
    sharp = sample("brick")
    result = EBSRSolver.for_photos(2)(halved(sharp))
    assert result.quantile(0.005) > sharp.quantile(0.005) - 0.02 and psnr(result, sharp) > 35


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_texture_is_not_taken_for_noise(name):
    clean = sample(name)[:, :160, :160]
    assert psnr(EBSRSolver.for_photos(1)(clean), clean) > 40


@pytest.mark.parametrize(("name", "quality"), [("Set5/bird_GT", None), ("Set14/lenna", 85)])
def test_a_soft_original_that_was_reduced_is_not_taken_for_a_cameras_picture(data, name, quality):
    small = halved(read_picture(next(data.glob(f"{name}.*"))).pixels / 255)
    found = EBSRSolver.for_photos(2).inspect(run_steps([Saving(quality)], small[None], small.shape[1:])[0])
    assert type(found.noise[0]) is Noise and found.blur.doubts == (0,)


def test_stripes_in_one_half_leave_the_other_alone(astronaut):
    sharp = astronaut[:, 20:180, 20:240].clone()
    sharp[..., 140:] = 0.5 + 0.4 * torch.sin(2 * torch.pi * torch.arange(80) / 12.4)
    result, known = (solver(halved(sharp)) for solver in (EBSRSolver.for_photos(2), EBSRSolver(2)))
    assert psnr(result[..., :130], sharp[..., :130]) > psnr(known[..., :130], sharp[..., :130])


def test_little_evidence_gives_a_cautious_estimate(astronaut):
    for top, left in ((0, 0), (40, 70)):
        sharp = astronaut[:, top : top + 120, left : left + 120]
        assert gain(Degradation.of(4, noise_std=10 / 255, jpeg=60).apply(sharp), sharp) > 0


def test_each_image_is_read_alone_in_any_units_and_layout(astronaut):
    pictures = torch.stack([taken(astronaut[:, :96, 60:156], 1, gain) for gain in (2e-3, 1e-5)])
    solver = EBSRSolver.for_photos((2, 1.5))
    both, alone = solver.inspect(pictures), solver.inspect((255 * pictures[0]).round().byte())
    torch.testing.assert_close(both.kernel[0], alone.kernel, atol=1e-4, rtol=0)
    assert 255 * both.noise_std[0] == pytest.approx(float(alone.noise_std), rel=1e-3)
    assert estimate_kernel(pictures, (2, 1.5), "photo").sum((1, 2)).tolist() == pytest.approx([1, 1])
    assert solver(pictures[0, :2, :20, :20].double()).shape == (2, 40, 30)
    with pytest.warns(UserWarning, match="less than 16 pixels"):
        assert solver(pictures[0, :, :5, :40]).isfinite().all()
    with pytest.raises(ValueError, match="cannot estimate a camera's noise"):
        EBSRSolver(2, noise_model="camera", fixed_steps=True)(pictures)


def test_the_familys_filter_is_a_convolution_on_the_inputs_grid():
    smooth, gains = torch.tensor([0.5, 0.7, 0.2, 0.5, 0]).double(), torch.tensor([0.1, 0.3, 0.2, 0, -0.5, -1]).double()
    plain, filtered = (photo_kernel(smooth, part, (2, 2), (True, True)).numpy() for part in (0 * gains, gains))
    taps = np.zeros(4 * FILTER_REACH + 1)
    taps[::2] = filter_taps(gains[None])[0]
    np.testing.assert_allclose(filtered, ndimage.convolve(plain, np.outer(taps, taps), mode="constant"), atol=1e-12)


@pytest.mark.parametrize("name", ["CC/d600_iso3200_3_{}.png", "PolyU/Canon80D_8_8_6400_comproom_14_{}.JPG"])
def test_real_noise_is_removed(data, name):
    noisy, mean = (read_picture(data / name.format(part)).pixels[:, :192, :192] / 255 for part in ("real", "mean"))
    assert gain(noisy, mean) > 2
