"""What the caller leaves out is found from the data. Nothing is set here but what a test names."""

import io

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from jpegs import compress
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data as pictures

from torch_ebsr import Degradation, EBSRSolver, Noise
from torch_ebsr.degradation.noise import CameraNoise, PhotonNoise
from torch_ebsr.degradation.words import in_words
from torch_ebsr.estimation.screen.network import screen
from torch_ebsr.evaluation import psnr
from torch_ebsr.files import Picture
from torch_ebsr.operators.resize import resize
from torch_ebsr.simulation.finishing import Denoising, Sharpening
from torch_ebsr.simulation.optics import Lens
from torch_ebsr.simulation.sensor import Sensor, Tone
from torch_ebsr.simulation.step import run_steps
from torch_ebsr.transforms import SuperResolve

pytestmark = pytest.mark.filterwarnings("ignore:no kernel can be estimated")
SHAKE = ndimage.gaussian_filter(np.pad(np.eye(11) + np.eye(11)[::-1] * (np.arange(11) < 4), 3), 0.5)


def rounded(image):
    return (255 * image).round().clamp(0, 255) / 255


def score(result, sharp):
    return float(psnr(result.clamp(0, 1), sharp, color="rgb"))


def reduced(sharp, scale=2):
    return rounded(EBSRSolver(scale).degrade(sharp))


def gain(solver, small, sharp):
    """Over bicubic interpolation."""
    return score(solver(small), sharp) - score(resize(small, sharp.shape[1:]), sharp)


def drawing(background, draw):
    draw(ImageDraw.Draw(image := Image.new("RGB", (96, 64), background)))
    return Picture.from_pil(image).pixels / 255


@pytest.fixture
def face(astronaut):
    return astronaut[:, 30:158, 56:184].clone()


@pytest.fixture
def lamps(face):
    """A dim scene as a sensor would hold it, and the same with three lamps, shaken and clipped."""
    scene = face / 2
    for row, column in ((25, 25), (95, 35), (85, 105)):
        scene[:, row : row + 4, column : column + 4] = 25
    return scene.clamp(0, 1), rounded(Degradation.of(1, SHAKE).apply(scene))


def test_colour_noise_is_removed(photo):
    noisy = photo + 25 / 255 * torch.randn_like(photo)
    assert score(EBSRSolver(1, "none")(noisy), photo) > score(noisy, photo) + 6


@pytest.mark.parametrize("background", [(0, 160, 0), (0, 0, 255)])
def test_edges_between_saturated_colours_are_restored(background):
    sharp = drawing(background, lambda pen: (pen.ellipse((6, 6, 52, 52), "red"), pen.rectangle((61, 9, 88, 50), "red")))
    assert gain(EBSRSolver(2), reduced(sharp), sharp) > 1.5


def test_a_decoded_jpeg_is_recognised(face):
    Picture((255 * reduced(face)).round().byte()).to_pil().save(file := io.BytesIO(), "JPEG", quality=40)
    small = Picture.from_pil(Image.open(file)).pixels / 255
    assert EBSRSolver(2).inspect(small).jpeg[0].quality == 40 and gain(EBSRSolver(2), small, face) > 0.3
    assert gain(lambda _: Picture.from_pil(SuperResolve(2)(Image.open(file))).pixels / 255, small, face) > 0.3


def test_a_high_iso_photograph_is_denoised(astronaut):
    steps = [Tone(0.5, 0.03, inverse=True), Lens((1.1, 1.1), density=1.0), Sensor(4e-3, 4e-3), Tone(0.5, 0.03)]
    small = rounded(run_steps([*steps, Denoising(1.5, 0.6), Sharpening(1.2, 1.1)], astronaut[None], (120, 120))[0])
    found, white = (gain(solver, small, astronaut) for solver in (EBSRSolver(2), EBSRSolver(2, noise_model="white")))
    assert found > max(white, 0) + 1


def in_a_disc(small):
    return (torch.arange(64)[:, None] - 31.5).hypot(torch.arange(64) - 31.5).lt(30).expand_as(small)


SURROUNDS = {
    "padding": lambda small: F.pad(small, (0, 8, 0, 8), value=0.5),
    "repeated edge": lambda small: F.pad(small, (0, 24, 0, 24), "replicate"),
    "letterbox": lambda small: F.pad(small, (0, 0, 0, 100)),
    "disc": lambda small: small.where(in_a_disc(small), 0.3),
}


@pytest.mark.parametrize("surround", SURROUNDS)
def test_a_flat_surround_is_no_evidence_against_noise(face, surround):
    noisy = rounded(reduced(face) + 0.05 * torch.randn(3, 64, 64))
    for solver in (EBSRSolver(2), EBSRSolver.for_photos(2)):
        assert 0.03 < solver.inspect(SURROUNDS[surround](noisy)).noise_std < 0.06


def test_a_flat_surround_does_not_hide_a_cameras_noise(face):
    noisy = rounded(CameraNoise(0.06).apply(resize(face[:, 16:80, 32:96], (128, 128))))
    alone, boxed = (EBSRSolver.for_photos(1).inspect(x).noise_std for x in (noisy, F.pad(noisy, (0, 0, 60, 60))))
    assert alone > 0.04 and float(boxed / alone) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("options", [{}, {"kernel": "auto:photo", "noise_model": "camera"}])
def test_a_transparent_surround_is_no_evidence_against_noise(face, options):
    noisy = (255 * rounded(reduced(face) + 0.05 * torch.randn(3, 64, 64))).round().byte()
    alpha = F.pad(torch.full((1, 64, 64), 255, dtype=torch.uint8), (0, 48, 0, 48))
    given = Picture(noisy).to_pil(), Picture(F.pad(noisy, (0, 48, 0, 48)), alpha).to_pil()
    alone, surrounded = (Picture.from_pil(SuperResolve(2, **options)(one)).pixels[:, :128, :128] / 255 for one in given)
    assert score(surrounded, face) > score(alone, face) - 0.5


def test_clipped_lamps_do_not_ring_and_do_not_vanish(lamps):
    sharp, shaken = lamps
    result = EBSRSolver(1, SHAKE)(shaken)
    assert score(result, sharp) > max(score(shaken, sharp) + 4, 26) and result[:, 25:29, 25:29].mean() > 0.6


def test_clipped_lamps_do_not_hide_the_shake(lamps):
    sharp, shaken = lamps
    assert score(EBSRSolver(1, "auto:motion:19")(shaken), sharp) > score(shaken, sharp) + 2


def test_a_shaken_page_is_not_taken_for_lamps():
    sharp = drawing("white", lambda pen: pen.text((4, 12), "Bayes", "black", ImageFont.load_default(30)))
    shaken = rounded(Degradation.of(1, SHAKE).apply(sharp))
    found, told = (score(EBSRSolver(1, SHAKE, noise_model=name)(shaken), sharp) for name in ("auto", "white"))
    assert found > told - 0.1


@pytest.mark.parametrize(("kind", "least"), [("salt and pepper", 38), ("any value", 35)])
def test_impulses_are_removed(face, kind, least):
    wild = torch.rand_like(face).round() if kind == "salt and pepper" else rounded(torch.rand_like(face))
    assert score(EBSRSolver(1, "none")(wild.where(torch.rand_like(face) < 0.02, face)), face) > least


def test_stars_are_not_taken_for_impulses():
    sky = 0.1 + 0.004 * torch.randn(1, 64, 64) + torch.rand(1, 64, 64) * (torch.rand(1, 64, 64) < 0.01)
    assert (EBSRSolver(1, "none")(sky) - sky).abs().max() < 0.1


def test_speckle_gets_the_photon_model_and_banding_does_not_hide_white_noise(face):
    grey, solver = face.mean(0, keepdim=True), EBSRSolver(1, "none")
    speckled = solver.solve(grey * torch.distributions.Gamma(10.0, 10.0).sample(grey.shape))
    assert isinstance(speckled.degradation.noise[0], PhotonNoise) and score(speckled.image, grey) > 23
    banded = grey + 0.1 * torch.randn(128, 1) + 0.06 * torch.randn_like(grey)
    assert float(solver.inspect(banded).noise_std) == pytest.approx(0.06, rel=0.2)


@pytest.mark.parametrize("scale", [2, 4])
@pytest.mark.parametrize("mode", ["bicubic", "bilinear", "nearest", "nearest-exact"])
def test_aliased_input_is_no_worse_than_bicubic(astronaut, mode, scale):
    """The mode "nearest" also moves the picture, which nothing in it shows, and which favours the softer result."""
    face = astronaut[:, 10:170, 40:200]
    small = rounded(F.interpolate(face[None], scale_factor=1 / scale, mode=mode)[0])
    for solver in (EBSRSolver(scale), EBSRSolver(scale, "auto"), EBSRSolver.for_photos(scale)):
        assert gain(solver, small, face) > 0
    assert EBSRSolver(scale, "bicubic").inspect(small).blur.kernels == ("bicubic",)


def test_neither_padding_nor_filled_pixels_pass_for_aliasing(astronaut):
    small = reduced(astronaut)
    framed = F.pad(small, (3, 3, 0, 4), value=0.5)
    assert screen(255 * framed[None], 2) == screen(255 * small[None], 2)
    assert EBSRSolver(2).inspect(small, mask=torch.rand(120, 120) > 0.2).blur.kernels == ("bicubic",)


@pytest.mark.parametrize("prior", ["foe", "adaptive3"])
def test_the_alias_of_fine_stripes_is_sharpened_only_under_a_stated_kernel(astronaut, prior):
    sharp = astronaut[:, 10:170, 40:200].clone()
    rows, columns = torch.meshgrid(torch.arange(48), torch.arange(160), indexing="ij")
    sharp[:, -48:] = 0.5 + 0.25 * (2 * torch.pi * (0.29 * columns + 0.07 * rows)).cos()
    small = rounded(F.interpolate(sharp[None], scale_factor=0.5, mode="bicubic")[0])
    assert gain(EBSRSolver(2, "aliased", prior=prior), small, sharp) < -0.5
    assert gain(EBSRSolver(2, prior=prior), small, sharp) > -0.1


@pytest.mark.parametrize(("scale", "size"), [(2, 14), (4, 30)])
def test_print_is_taken_for_aliased_only_if_it_is(scale, size):
    page = Image.new("RGB", (240, 160), "white")
    text = "\n".join("The quick brown fox jumps over the lazy dog"[line:] for line in range(10))
    ImageDraw.Draw(page).text((4, 2), text, "black", ImageFont.load_default(size))
    sharp = Picture.from_pil(page).pixels / 255
    assert gain(EBSRSolver(scale), reduced(sharp, scale), sharp) > 0.4
    assert EBSRSolver(scale).inspect(sharp[:, ::scale, ::scale]).blur.kernels == ("aliased",)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_the_aliased_kernel_is_that_of_torchs_interpolate(photo, scale):
    expected = F.interpolate(photo[None], scale_factor=1 / scale, mode="bicubic")[0]
    # Torch's cubic has a = −0.75, and this one MATLAB's −0.5.
    assert psnr(EBSRSolver(scale, "aliased").degrade(photo), expected) > 44


@pytest.mark.parametrize("name", ["sine", "text"])
def test_photo_is_no_worse_than_the_default_kernel_on_what_is_no_photograph(name):
    text = drawing(
        "blue",
        lambda pen: pen.text(
            (2, 2), "The quick brown\nfox jumps over\nthe lazy dog", "red", ImageFont.load_default(12)
        ),
    )
    sharp = text if name == "text" else rounded(0.5 + 0.5 * (torch.arange(96) * torch.pi / 6).sin()).expand(3, 96, 96)
    photo, plain = (
        EBSRSolver.for_photos(2, **options)(reduced(sharp))
        for options in ({}, {"kernel": "bicubic", "noise_model": "white"})
    )
    assert score(photo, sharp) > score(plain, sharp) - 0.1


def test_a_long_shake_leaves_no_streak_and_is_named():
    clock = torch.tensor(pictures.clock()[70:230])[None] / 255
    solution = EBSRSolver(1, "auto:motion").solve(clock)
    assert in_words(solution.degradation).startswith("shaken")
    assert (solution.image - clock)[..., 10:-10, 10:90].abs().max() < 6 / 255


@pytest.mark.parametrize(
    ("dtype", "white"), [(torch.float32, 255), (torch.int32, 255), (torch.uint16, 255), (torch.int16, 4095)]
)
def test_the_range_of_the_values_is_found_for_each_image(photo, dtype, white):
    small = rounded(reduced(photo) + 0.03 * torch.randn(3, 36, 36))
    given, expected = (white * small).round().to(dtype), EBSRSolver(2)(small)
    other = small if dtype.is_floating_point else (30000 * small).to(dtype)
    for result in (EBSRSolver(2)(given), EBSRSolver(2)(torch.stack([given, other]))[0]):
        assert result.dtype == dtype and score(result.double().float() / white, expected.clamp(0, 1)) > 50


def test_a_stated_range_holds_for_integers(photo):
    dark = (40 * photo[:, :24, :24]).round()
    for white in (63, 1000):
        solver = EBSRSolver(2, data_range=white, noise_std=2)
        assert solver(dark.to(torch.int16)).equal(solver(dark).round().to(torch.int16))


def test_photons_are_estimated_between_missing_pixels(face):
    grey, mask = face.mean(0, keepdim=True), torch.rand(128, 128) > 0.15
    counts = torch.poisson(30 * grey) / 30
    found, told = (
        EBSRSolver(1, "none", noise_model=model)(counts, mask=mask) for model in ("photon", Noise(gain=1 / 30))
    )
    assert score(found, grey) > score(told, grey) - 0.2


def test_a_bright_scene_gets_no_false_offset(face):
    sharp = 0.6 + 0.4 * face.mean(0, keepdim=True)
    counts = torch.poisson(100 * EBSRSolver(1, "gaussian:1.5").degrade(sharp)) / 100
    photon, white = (EBSRSolver(1, "gaussian:1.5", noise_model=name).solve(counts) for name in ("photon", "white"))
    assert (
        abs(photon.degradation.noise[0].offset) < 0.02 and score(photon.image, sharp) > score(white.image, sharp) - 0.1
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_bright_star_keeps_its_flux_and_its_place(seed):
    star = np.zeros((64, 64))
    star[32, 32] = 70_000
    counts = torch.tensor(np.random.default_rng(seed).poisson(ndimage.gaussian_filter(star, 1.7) + 60)).float()[None]
    result = EBSRSolver(1, "gaussian:1.7", prior="adaptive2", noise_model="photon")(counts)[0] - 60
    assert [float(result[20:45, 20:45].sum()), float(result[31:34, 31:34].sum())] == pytest.approx(
        [70_000] * 2, rel=0.03
    )


def test_each_image_of_a_mixed_batch_is_solved_as_if_it_were_alone(face):
    clean = reduced(face)
    spiky = torch.rand_like(clean).round().where(torch.rand_like(clean) < 0.03, clean)
    batch = torch.stack([clean, compress(clean, 50), face[:, ::2, ::2], spiky, clean + torch.randn_like(clean) / 20])
    solver = EBSRSolver(2)
    torch.testing.assert_close(solver(batch), torch.stack([solver(image) for image in batch]), atol=1e-3, rtol=0)


def test_fixed_steps_keep_to_the_plain_assumptions(face):
    small, options = compress(face[:, ::4, ::4], 40), {"fixed_steps": True, "iterations": 2}
    assert EBSRSolver(2, **options)(small).equal(
        EBSRSolver(2, "bicubic", jpeg=None, noise_model="white", **options)(small)
    )
