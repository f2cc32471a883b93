"""Photon noise, maps of the noise, saturation and bounds."""

import json

import numpy as np
import pytest
import torch
from scipy import ndimage, optimize, stats
from skimage import color, data, restoration

from torch_ebsr import Degradation, EBSRSolver, MultiFrameSolver, NBSRSolver, Noise
from torch_ebsr.degradation.noise import PhotonNoise
from torch_ebsr.evaluation import Builtin, evaluate
from torch_ebsr.inference.bounds import bounded_mean
from torch_ebsr.observations import Observation
from torch_ebsr.observations.photon import censored
from torch_ebsr.operators import FilterBank
from torch_ebsr.operators.cg import Stopping
from torch_ebsr.operators.kernels import place_kernel
from torch_ebsr.operators.penalty import Penalty
from torch_ebsr.operators.reduction import Reduction
from torch_ebsr.priors.base import dct_filters
from torch_ebsr.transforms import Degrade, SuperResolve

BLUR = "gaussian:1.5:13"


def tensor(array):
    return torch.tensor(array, dtype=torch.float32)[None]


SCENE = tensor(data.camera()[90:186, 200:296] / 255) ** 2
HUBBLE = tensor(color.rgb2gray(data.hubble_deep_field())[200:296, 200:296])


def degraded(image, noise, scale=1, kernel=BLUR):
    return Degradation.of(scale, kernel, noise_model=noise).apply(image, generator=torch.Generator().manual_seed(0))


def psnr(result, truth):
    return float(-10 * (result - truth).square().mean().log10())


def test_its_values_have_the_stated_mean_and_variance():
    torch.manual_seed(0)
    noisy = Degrade(1, noise_model={"std": 3, "gain": 2, "offset": 100})(torch.full((1, 300, 300), 150.0))
    assert float(noisy.mean()) == pytest.approx(150, abs=0.15)
    assert float(noisy.var()) == pytest.approx(3**2 + 2 * 50, rel=0.02)


@pytest.mark.parametrize(("scale", "kernel", "photons"), [(1, BLUR, 5), (1, BLUR, 200), (2, "gaussian:1.2", 30)])
def test_the_gain_is_found(scale, kernel, photons):
    sharp = tensor(data.camera()[::2, ::2] / 255)
    noisy = degraded(sharp, Noise(0.5 / photons, gain=1 / photons, offset=0), scale, kernel)
    (noise,) = EBSRSolver(scale, kernel, noise_model="auto").inspect(noisy).noise
    assert float(noise.gain) * photons == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("level", [2, 10, 30])
def test_auto_keeps_white_noise_white_even_where_it_is_clipped(level):
    dark = tensor(color.rgb2gray(data.retina())[100:228, 100:228])
    for image in (SCENE, dark):
        noisy = (degraded(image, Noise(level / 255), 1, "none").clamp(0, 1) * 255).round() / 255
        assert type(EBSRSolver(1, noise_model="auto").inspect(noisy).noise[0]) is Noise


@pytest.mark.parametrize("photons", [5, 30, 200])
def test_deconvolution_matches_richardson_lucy_and_keeps_the_flux(photons):
    noisy, kernel = degraded(HUBBLE, Noise(gain=1 / photons)), Degradation.of(1, BLUR).kernel.numpy()
    padded = np.pad(noisy[0].numpy(), 16, "symmetric")
    theirs = [restoration.richardson_lucy(padded, kernel, count, clip=False) for count in (1, 2, 3, 5, 8, 12, 20)]
    result = EBSRSolver(1, BLUR, noise_model="photon")(noisy)
    assert psnr(result, HUBBLE) > max(psnr(tensor(each[16:-16, 16:-16]), HUBBLE) for each in theirs) - 0.2
    assert float(result.sum() / noisy.sum()) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("prior", "ripple"), [("foe", 0.015), ("adaptive2", 0.004)])
def test_a_smooth_blob_gains_no_stripes(prior, ripple):
    rows, columns = np.indices((64, 64)) - 32
    blob = tensor(np.exp(-(rows**2 + columns**2) / 128))
    noisy = degraded(blob, Noise(gain=1 / 200))
    error = (EBSRSolver(1, BLUR, prior=prior, noise_model="photon")(noisy) - blob)[0].numpy()
    assert (error - ndimage.gaussian_filter(error, 2)).std() < ripple


def test_a_real_confocal_frame_is_recognised(data):
    import tifffile

    noisy, clean = (
        tensor(tifffile.imread(data / "Confocal" / part / "mice.tif")[:256, :256] / 255) for part in ("noisy", "clean")
    )
    assert psnr(EBSRSolver(1, noise_model="auto")(noisy), clean) > psnr(noisy, clean) + 8


def test_error_bars_hold_in_dark_and_in_bright_regions():
    pictures = (data.astronaut(), data.coffee(), data.chelsea(), data.immunohistochemistry())
    sharp = torch.stack([tensor(color.rgb2gray(picture)[100:228:2, 180:308:2]) ** 2 for picture in pictures])
    solver = EBSRSolver(2, "gaussian:1.0", noise_model="photon")
    noisy = degraded(sharp, Noise(gain=1 / 100), 2, "gaussian:1.0")
    hits = (solver(noisy) - sharp).abs() < 1.645 * solver.posterior_std(noisy)
    for region in (sharp < sharp.median(), sharp > sharp.median()):
        assert 0.85 < hits[region].float().mean() < 0.95


@pytest.mark.parametrize("model", ["photon", "auto", Noise(0.01, gain=0.02, saturation=0.9), Noise(SCENE[0, :24, :32])])
def test_a_degradation_is_saved_and_solves_exactly_as_the_call(model, tmp_path):
    colours = tensor(data.astronaut()[100:148, 200:264].transpose(2, 0, 1) / 255) ** 2
    noisy = degraded(torch.cat([colours, colours.flip(3)]), Noise(gain=0.02), 2, "bicubic")
    solver = EBSRSolver(2, noise_model=model, iterations=2, bounds=(0, None))
    solver.inspect(noisy).save(tmp_path / "found.json")
    assert torch.equal(solver(noisy, degradation=tmp_path / "found.json"), solver(noisy))
    again = SuperResolve(**json.loads(json.dumps(solver.settings())))
    assert torch.equal(again(noisy), solver(noisy))


def test_evaluate_adds_photon_noise_and_has_it_estimated():
    white = Builtin("ebsr", noise_model="white")
    rows = evaluate([SCENE], {"told": "ebsr", "white": white}, scale=1, photons=[20, 200]).rows
    assert [row.conditions for row in rows] == ["bicubic, 20 photons"] * 2 + ["bicubic, 200 photons"] * 2
    assert rows[1].psnr + 1 < rows[0].psnr < rows[2].psnr


def test_the_units_do_not_matter():
    noise, noisy = Noise(0.01, gain=0.02, offset=-0.1), degraded(SCENE[:, :48, :48], Noise(gain=0.02))
    counts = EBSRSolver(1.5, BLUR, noise_model=noise.converted(50, 100), data_range=(100, 150))(50 * noisy + 100)
    assert psnr((counts - 100) / 50, EBSRSolver(1.5, BLUR, noise_model=noise)(noisy)) > 55


def test_tiles_holes_and_an_open_boundary():
    noisy, mask = degraded(SCENE, Noise(gain=0.01)), torch.ones(96, 96, dtype=torch.bool)
    mask[40:44, 10:60] = False
    options = {"noise_model": "photon", "boundary": "open"}
    whole, tiled = (EBSRSolver(1, BLUR, tile=tile, **options)(noisy.where(mask, 3), mask=mask) for tile in (0, 48))
    assert psnr(whole, tiled) > 45 and psnr(whole, SCENE) > psnr(noisy, SCENE) + 2


def test_a_burst_of_counts_gains_from_its_frames():
    frames = degraded(SCENE.expand(4, 1, 96, 96), Noise(gain=0.05), 1, "none")
    fusion = MultiFrameSolver(1, noise_model="photon").solve(frames, motion=torch.eye(3).expand(4, 3, 3))
    assert psnr(fusion.image, SCENE) > psnr(EBSRSolver(1, noise_model="photon")(frames[2]), SCENE) + 2
    assert fusion.weights.mean() > 0.8


def test_gradients_reach_the_input():
    noisy = degraded(SCENE[:, :16, :16] + 0.2, Noise(gain=0.005)).double().requires_grad_()
    solver = EBSRSolver(1, BLUR, noise_model=Noise(gain=0.005), iterations=2, cg_steps=60, differentiable=True)
    solver(noisy).sum().backward()
    assert float(noisy.grad.mean()) == pytest.approx(1, abs=0.02)


def test_a_map_beats_any_single_level():
    levels = torch.full((96, 96), 0.005)
    levels[::2] = 0.1
    torch.manual_seed(0)
    noisy = Degrade(1, BLUR, noise_std=levels)(SCENE)
    result = EBSRSolver(1, BLUR)(noisy, noise_std=levels)
    assert torch.allclose(result, EBSRSolver(1, BLUR, noise_std=levels.tolist())(noisy), atol=1e-3)
    assert psnr(result, SCENE) > max(psnr(EBSRSolver(1, BLUR)(noisy, None, std), SCENE) for std in (0.03, 0.07)) + 2


def test_levels_in_the_shape_of_the_batch_are_no_map():
    found = EBSRSolver(1).inspect(torch.zeros(2, 3, 1, 2, 3), noise_std=torch.ones(2, 3))
    assert [type(noise) for noise in found.noise] == [Noise] * 6


def test_the_stand_in_for_a_saturated_value_has_the_true_slope():
    predicted = torch.linspace(-3, 3, 13, dtype=torch.float64)
    target, share = censored(torch.zeros(()), predicted, torch.ones(()))
    assert np.allclose(share * (target - predicted), stats.norm.pdf(predicted) / stats.norm.cdf(predicted))


@pytest.mark.parametrize("saturation", [None, 0.6])
def test_a_saturated_spot_is_rebuilt_above_the_limit(saturation):
    rows, columns = np.indices((48, 48)) - 24
    spot = tensor(np.exp(-(rows**2 + columns**2) / 18)) + 0.02
    noisy = degraded(spot, Noise(gain=1e-3, saturation=0.6))
    told, naive = (EBSRSolver(1, BLUR, noise_model=Noise(gain=1e-3, saturation=top))(noisy) for top in (saturation, 9))
    assert noisy.max() == pytest.approx(0.6) and psnr(told, spot) > psnr(naive, spot) + 2


def test_bounds_give_the_constrained_least_squares_solution():
    torch.manual_seed(0)
    observed, filters = 10 * torch.randn(1, 1, 8, 8, dtype=torch.float64), dct_filters().double()
    blur = Reduction(place_kernel("gaussian:0.8", 1), "symmetric", observed)
    basis = torch.eye(64, dtype=torch.float64).view(64, 1, 8, 8)
    matrix = torch.cat([blur(basis), FilterBank(filters, "symmetric")(basis) / 10], 1).flatten(1).T
    expected = optimize.lsq_linear(matrix.numpy(), np.pad(observed.flatten(), (0, 8 * 64)), (-2, 9), "bvls").x
    penalty = Penalty(filters, observed.new_full((1, 8, 8, 8), 100), "symmetric", observed / 1e9)
    free, bounded = (
        bounded_mean(data, data, penalty, Stopping(100), 0 * observed, (8, 3)).image.clamp(-2, 9).flatten().numpy()
        for bounds in (None, (torch.tensor(-2.0), torch.tensor(9.0)))
        for data in [Observation(observed, blur, torch.ones_like(observed), torch.ones(1), bounds=bounds)]
    )
    assert np.std(bounded - expected) < 0.1 * np.std(free - expected)


@pytest.mark.parametrize("scale", [2, 1.5])
def test_every_colour_and_sample_keeps_to_the_bounds(scale):
    drawing = (torch.rand(3, 8, 8, generator=torch.Generator().manual_seed(0)) > 0.5) * 0.6 + 0.2
    solver = EBSRSolver(scale, bounds=(0.2, 0.8), noise_std=0.01)
    for result in (solver(drawing), solver.sample(drawing, 2)):
        assert [float(end) for end in result.aminmax()] == pytest.approx([0.2, 0.8])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Noise(gain=-1), "gain must be finite and not negative"),
        (lambda: Noise(gain=1, offset="dark"), "offset must be a number"),
        (lambda: EBSRSolver(2, bounds=(1, 0)), "lowest below the highest"),
        (lambda: EBSRSolver(2, bounds=0), r"must be \(lowest, highest\)"),
        (lambda: EBSRSolver(2)(SCENE, noise_std=torch.ones(9, 9)), r"map of the noise is \(9, 9\)"),
        (lambda: EBSRSolver(2, noise_model=PhotonNoise(gain=[1, 2]))(SCENE), "2 values for 1 channels"),
        (lambda: EBSRSolver(2, noise_model="photon", jpeg=75)(SCENE), "no counts"),
        (lambda: NBSRSolver(2, noise_model="photon")(SCENE), "takes no photon noise"),
        (lambda: NBSRSolver(2, bounds=(0, 1))(SCENE), "takes no bounds"),
    ],
)
def test_what_cannot_be_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 9), (0, 1, 8, 8), (1, 20, 20)])
@pytest.mark.parametrize("model", ["photon", "auto"])
def test_flat_and_tiny_images_stay_as_they_are(shape, model):
    result = EBSRSolver(2, noise_model=model)(torch.full(shape, 0.25))
    assert torch.allclose(result, torch.tensor(0.25), atol=1e-5)


@pytest.mark.parametrize("photons", [300, 10000])
def test_thin_dark_lines_on_a_bright_ground_are_denoised_and_raise_no_spikes(photons):
    lines = torch.linspace(0.6, 0.95, 64).repeat(1, 64, 1)
    lines[:, 8::16] = 0.15
    noisy = torch.poisson(lines * photons) / photons
    assert psnr(EBSRSolver(1, noise_model="photon")(noisy), lines) > psnr(noisy, lines) + 1
    noisy = torch.poisson(tensor(data.text()[:96, :96] / 255) * photons) / photons
    assert EBSRSolver(2, noise_model="photon")(noisy).max() < noisy.max() + 0.25
