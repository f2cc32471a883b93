"""The steps of a picture's history, against scipy, Pillow and their own frequency responses."""

import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from torch_ebsr.operators import BlurDecimate
from torch_ebsr.operators.kernels import place_kernel
from torch_ebsr.operators.resize import resize
from torch_ebsr.simulation import as_step
from torch_ebsr.simulation.finishing import Denoising, Saving, Sharpening
from torch_ebsr.simulation.optics import Lens, Resizing
from torch_ebsr.simulation.presets import PRESETS
from torch_ebsr.simulation.sensor import Grain, Sensor, Tone
from torch_ebsr.simulation.step import joint_kernel, run_steps


def run(step, image):
    return step.apply(image[None], image.shape[1:], None)[0]


def test_a_lens_and_an_unsharp_mask_are_scipys(grey):
    blurred = ndimage.gaussian_filter(grey[0].numpy(), (2, 1), radius=8)
    np.testing.assert_allclose(run(Lens((2, 1)), grey)[0], blurred, atol=1e-5)
    halos = 0.8 * (grey[0].numpy() - ndimage.gaussian_filter(grey[0].numpy(), 1, truncate=3))
    sharpened = run(Sharpening(0.8, 1, limit=100), grey)[0]
    np.testing.assert_allclose(sharpened, (grey[0].numpy() + halos).clip(0, 1), atol=1e-5)


def test_bicubic_resizing_is_matlabs_away_from_the_border(photo):
    small = Resizing(1.0).apply(photo[None], (24, 24), None)[0]
    torch.testing.assert_close(small[:, 2:-2, 2:-2], resize(photo, (24, 24))[:, 2:-2, 2:-2])


def test_saving_is_pillows_jpeg(photo):
    file = io.BytesIO()
    Image.fromarray((255 * photo).round().byte().movedim(0, -1).numpy()).save(file, "JPEG", quality=40, subsampling=1)
    assert ((255 * run(Saving(40, "4:2:2"), photo)).round().movedim(0, -1).numpy() == np.array(Image.open(file))).all()


@given(st.floats(0.3, 1), st.floats(0.001, 0.2), st.floats(0, 8))
def test_a_tone_curve_undoes_its_inverse(power, toe, shoulder):
    ramp = torch.linspace(0, 1, 50, dtype=torch.float64).view(1, 1, 50)
    torch.testing.assert_close(run(Tone(power, toe, shoulder), run(Tone(power, toe, shoulder, True), ramp)), ramp)


def test_a_sensors_variance_follows_the_light_and_demosaicing_correlates_it():
    sensor = Sensor(1e-3, 0.01)
    for light in (0.05, 0.6):
        assert run(sensor, torch.full((1, 128, 128), light)).var() == pytest.approx(1e-3 * light + 1e-4, rel=0.05)
    red = run(sensor, torch.full((3, 128, 128), 0.3))[0]
    assert red.mean() == pytest.approx(0.3, abs=0.002)
    assert np.corrcoef(red[1:].flatten(), red[:-1].flatten())[0, 1] > 0.4


def test_demosaicing_is_exact_on_ramps():
    ramps = torch.linspace(0.2, 0.4, 16) + torch.linspace(0, 0.2, 16)[:, None] * torch.tensor([1, 2, 0.5]).view(3, 1, 1)
    torch.testing.assert_close(run(Sensor(0, 0, false_colour=1), ramps)[:, 3:-3, 3:-3], ramps[:, 3:-3, 3:-3])


def test_grain_keeps_its_deviation_at_any_radius():
    for radius in (0, 1.0):
        noisy = run(Grain(0.03, grey=1, radius=radius), torch.full((3, 160, 160), 0.5))
        assert noisy.std() == pytest.approx(0.03, rel=0.06) and noisy[0].equal(noisy[2])


@pytest.mark.parametrize(
    ("scale", "steps"),
    [
        (2, [Lens((2.0, 1.0), 0.6, density=1.0), Denoising(1, 0.6), Sharpening(1, 1.2)]),
        (3, [Lens((1.0, 1.0), profile="plateau", shape=2), Resizing(1.0, "area")]),
        (4, [Resizing(2.0, "lanczos"), Sharpening(1, 2), Resizing(1.0, "bicubic")]),
    ],
)
def test_the_joint_kernel_does_what_the_steps_do(astronaut, scale, steps):
    image, size = 0.25 + astronaut.mean(0)[None, None] / 2, (240 // scale,) * 2
    made, plain = run_steps(steps, image, size), resize(image, size)
    predicted = BlurDecimate(place_kernel(joint_kernel(steps, scale), scale))(image)
    assert (made - predicted)[..., 6:-6, 6:-6].norm() < 0.15 * (made - plain)[..., 6:-6, 6:-6].norm()


@given(
    st.sampled_from(list(PRESETS)),
    st.sampled_from([1, 1.5, 2, 3, 8]),
    st.integers(1, 4),
    st.tuples(st.integers(1, 12), st.integers(1, 12)),
    st.integers(0, 10**6),
)
def test_every_history_ends_at_the_wanted_size_in_whole_levels(preset, scale, channels, size, seed):
    images = torch.rand(2, channels, round(scale * size[0]), round(scale * size[1]))
    levels = 255 * run_steps(PRESETS[preset](scale, np.random.default_rng(seed)), images, size)
    assert levels.shape == (2, channels, *size) and levels.min() >= 0 and levels.max() <= 255
    torch.testing.assert_close(levels, levels.round())


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"step": "fog"}, "step must be one of"),
        ({"step": "lens", "widths": [1, 0]}, "widths must be finite and above 0"),
        ({"step": "grain", "std": "much"}, "std must be finite and at least 0"),
        ({"step": "saving", "quality": 120}, "quality"),
    ],
)
def test_a_bad_step_is_named(record, message):
    with pytest.raises(ValueError, match=message):
        as_step(record)
