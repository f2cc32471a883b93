"""`estimate_kernel`: what it finds, and what it does with awkward input."""

import numpy as np
import pytest
import torch
from scipy import signal, stats

from torch_ebsr import EBSRSolver, estimate_kernel
from torch_ebsr.degradation.jpeg import Compression, through_jpeg
from torch_ebsr.estimation.kernel.evidence import fine_contrasts, overshoot_share
from torch_ebsr.estimation.kernel.smooth_kernel import MOST_RESTORED, MOST_STRIPED, shipped_network
from torch_ebsr.files import read_picture

FAMILIES = pytest.mark.parametrize("family", ["smooth", "motion"])


def rounded(image):
    return (255 * image).round() / 255


def error(result, sharp):
    return float((result - sharp)[..., 8:-8, 8:-8].square().mean())


def moments(kernel):
    """The centroid, from the middle of the array, and the covariance."""
    points, weights = np.indices(kernel.shape).reshape(2, -1), np.asarray(kernel, dtype=float).ravel()
    centroid = points @ weights
    centred = points - centroid[:, None]
    return centroid - (np.array(kernel.shape) - 1) / 2, centred * weights @ centred.T


def hook():
    """A shake that no mirror or turn leaves as it is."""
    kernel = np.zeros((13, 13))
    kernel[3, 2:10] = kernel[3:12, 9] = kernel[4, 2] = 1
    kernel = signal.convolve2d(kernel, np.outer([1, 4, 1], [1, 4, 1]), "same")
    return kernel / kernel.sum()


def likeness(found, true):
    """The normalised correlation at the best shift."""
    return signal.correlate2d(found, true).max() / (np.linalg.norm(found) * np.linalg.norm(true))


@pytest.mark.parametrize(("scale", "align"), [(2, "center"), (3, "center"), (4, "center"), (4, "corner")])
@pytest.mark.parametrize("slant", [-1, 1])
def test_a_slanted_gaussian_is_found(scale, align, slant, astronaut):
    covariance = scale**2 * np.array([[0.45, 0.2 * slant], [0.2 * slant, 0.35]])
    true = stats.multivariate_normal(cov=covariance).pdf(np.moveaxis(np.indices((25, 25)), 0, -1) - 12)
    solver = EBSRSolver(scale, true, align=align)
    small = rounded(solver.degrade(astronaut))
    kernel = estimate_kernel(small, scale, align=align)
    centroid, found = moments(kernel)
    np.testing.assert_allclose(centroid, 0, atol=1e-4)
    assert found[0, 1] == pytest.approx(covariance[0, 1], rel=0.5)
    best, blind, default = (error(solver(small, given), astronaut) for given in (true, kernel, "bicubic"))
    assert blind - best < 0.25 * (default - best)


@pytest.mark.parametrize(
    "spoil", [lambda x: x + 5 / 255 * torch.randn_like(x), lambda x: through_jpeg(x, Compression(75))]
)
def test_noise_and_jpeg_do_not_hide_the_blur(spoil, astronaut):
    solver = EBSRSolver(3, "gaussian:2.2", jpeg="auto")
    small = rounded(spoil(solver.degrade(astronaut)))
    kernels = (None, estimate_kernel(small, 3), "bicubic")
    best, blind, default = (error(solver(small, given), astronaut) for given in kernels)
    assert blind - best < 0.25 * (default - best)


@pytest.mark.parametrize("scale", [2, 4, 2.5, (2, 3)])
@pytest.mark.parametrize("background", ["none", "gaussian:4"])
def test_plain_bicubic_input_is_not_over_sharpened(scale, background, astronaut):
    sharp = EBSRSolver(1, background).degrade(astronaut)
    sharp[:, 40:160, 60:180] = astronaut[:, 40:160, 60:180]
    solver = EBSRSolver(scale)
    small = rounded(solver.degrade(sharp))
    assert error(solver(small, estimate_kernel(small, scale)), sharp) < 1.12 * error(solver(small), sharp)


@pytest.mark.parametrize(("noise", "least"), [(0, 0.85), (4, 0.75)])
def test_shake_is_found(noise, least, astronaut):
    blurred = torch.tensor(signal.fftconvolve(astronaut[1], hook(), "valid"))[None]
    kernel = estimate_kernel(rounded(blurred + noise / 255 * torch.randn_like(blurred)), 1, "motion", size=22)
    assert kernel.shape == (21, 21)
    assert kernel.min() >= 0
    assert np.abs(moments(kernel)[0]).max() <= 0.6
    assert likeness(kernel, hook()) > least > 0.7 > likeness(kernel, hook()[::-1, ::-1])


def test_a_sharp_image_is_not_taken_for_shaken(astronaut):
    assert error(EBSRSolver(1, "auto:motion")(astronaut), astronaut) < (2 / 255) ** 2


@pytest.mark.parametrize("name", ["barbara", "coastguard"])
def test_stripes_and_waves_are_not_taken_for_shake(name, data):
    assert estimate_kernel(read_picture(data / "Set14" / f"{name}.bmp").pixels, 1, "motion").max() == 1


def test_fine_contrasts_count_stripes_and_hard_edges_but_not_noise(astronaut):
    kernel = torch.tensor(np.outer(*[signal.windows.gaussian(11, 0.7)] * 2))
    kernel /= kernel.sum()
    soft = torch.tensor(signal.fftconvolve(255 * astronaut[1], kernel, "valid")).float()[None]
    limits = np.array([MOST_RESTORED, MOST_STRIPED])
    for noise in (0, 10):
        assert (fine_contrasts(soft + noise * torch.randn_like(soft), kernel) < limits).all()
    soft[:, :30, :30] = 255 * (torch.arange(30) > 14)
    assert (fine_contrasts(soft, kernel) > limits).tolist() == [True, False]
    soft[:, :30, :30] = 128 + 40 * (2.8 * torch.arange(30)).cos()
    assert (fine_contrasts(soft, kernel) > limits).all()


def test_the_aliased_stripes_of_a_soft_original_are_not_sharpened(data):
    sharp, solver = read_picture(data / "Set14" / "barbara.bmp").pixels / 255, EBSRSolver(2)
    small = rounded(solver.degrade(sharp))
    assert error(solver(small, estimate_kernel(small, 2)), sharp) < 1.12 * error(solver(small), sharp)


def test_only_a_blur_that_did_not_happen_overshoots(astronaut):
    sharp, kernel = 255 * astronaut[1], torch.tensor(hook())
    shaken = torch.tensor(signal.fftconvolve(sharp, kernel, "valid"))
    assert overshoot_share(shaken, kernel) < 0.02 < overshoot_share(sharp, kernel)


@FAMILIES
@pytest.mark.parametrize(("scale", "align"), [(1, "center"), (2, "center"), (2, "corner"), ((1.5, 4), "center")])
@pytest.mark.parametrize(
    ("reason", "make"),
    [
        ("flat", lambda: torch.full((3, 40, 40), 0.3)),
        ("flat", lambda: rounded(torch.linspace(0, 1, 48).expand(1, 48, 48))),
        ("flat", lambda: torch.zeros(1, 40, 900, dtype=torch.uint8)),
        ("pixels high or wide", lambda: torch.rand(1, 1, 1)),
        ("pixels high or wide", lambda: torch.rand(1, 2, 40_000)),
        ("nothing but noise", lambda: torch.rand(3, 32, 32)),
        ("nothing but noise", lambda: 0.5 + 0.02 * torch.randn(1, 300, 400)),
    ],
)
def test_without_evidence_the_default_comes_with_a_warning(family, scale, align, reason, make, grey):
    with pytest.warns(UserWarning, match=f"{reason}: using the default"):
        kernel = estimate_kernel(make(), scale, family, align=align)
    solver, small = EBSRSolver(scale, align=align), grey[:, :12, :12]
    tolerance = 1e-5 if isinstance(scale, int) else 0.03
    torch.testing.assert_close(solver(small, kernel), solver(small), atol=tolerance, rtol=0)


@FAMILIES
def test_each_image_of_a_batch_gets_the_kernel_that_it_gets_alone(family, photo):
    shaken, soft = (EBSRSolver(1, kernel).degrade(photo) for kernel in (hook(), "gaussian:0.9"))
    with pytest.warns(UserWarning, match="image 1 of the batch is flat"):
        kernels = estimate_kernel(torch.stack([shaken, 0 * photo, soft])[None], 2, family)
    assert kernels[0, 0].equal(estimate_kernel(shaken, 2, family))
    assert kernels[0, 2].equal(estimate_kernel(soft, 2, family))
    torch.testing.assert_close(kernels.sum((2, 3)), torch.ones(1, 3))
    assert estimate_kernel(photo[None][:0], 2, family).shape == (0, *kernels.shape[2:])


def test_types_and_ranges_give_the_same_kernel(photo):
    soft = rounded(EBSRSolver(1, "gaussian:0.9").degrade(photo))
    levels, expected = (255 * soft).round(), estimate_kernel(soft, 2)
    inputs = [
        (levels.byte(), 1),
        ((257 * levels).to(torch.uint16), 1),
        (levels.half(), 255),
        (2 * soft.double().requires_grad_() - 1, (-1, 1)),
    ]
    for image, data_range in inputs:
        kernel = estimate_kernel(image, 2, data_range=data_range)
        assert kernel.dtype == (torch.float64 if image.dtype == torch.float64 else torch.float32)
        torch.testing.assert_close(kernel.float(), expected, atol=1e-5, rtol=0)
    assert estimate_kernel(soft.to("meta"), 2).shape == expected.shape


@FAMILIES
def test_global_settings_are_neither_used_nor_changed(family, photo):
    image = EBSRSolver(1, hook()).degrade(photo)
    expected, state = estimate_kernel(image, 2, family), torch.get_rng_state()
    shipped_network.cache_clear()
    torch.set_default_dtype(torch.bfloat16)
    try:
        with torch.autocast("cpu"), torch.device("meta"), torch.inference_mode():
            assert estimate_kernel(image, 2, family).equal(expected)
    finally:
        torch.set_default_dtype(torch.float32)
    assert estimate_kernel(image, 2, family).equal(expected)
    assert torch.get_rng_state().equal(state)


@FAMILIES
def test_drawings_give_finite_kernels_that_do_not_ring(family):
    step = torch.where(torch.arange(48) < 24, 0.1, 0.9).expand(1, 48, 48)
    for image in (step, torch.where(step == step.mT, 0.1, 0.9)):
        result, default = (EBSRSolver(2, kernel)(image) for kernel in (estimate_kernel(image, 2, family), "bicubic"))
        assert (result - 0.5).abs().max() < (default - 0.5).abs().max() + 0.04


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "disc"}, "family"),
        ({"size": 31}, "goes with the family 'motion'"),
        ({"family": "motion", "size": 1}, "from 3 to 255"),
        ({"align": "left"}, "align"),
        ({"scale": 9}, "scale"),
        ({"data_range": 0}, "data_range"),
        ({"lr": torch.full((1, 20, 20), torch.nan)}, "NaN"),
    ],
)
def test_bad_arguments_are_named(options, message, photo):
    with pytest.raises(ValueError, match=message):
        estimate_kernel(**{"lr": photo, "scale": 2, **options})


@pytest.mark.parametrize("jpeg", [None, 95])
def test_an_estimated_shake_is_solved_with_a_floor_under_the_noise(jpeg, astronaut):
    sharp = astronaut[1:2, 30:150, 60:180]
    images = torch.stack([rounded(EBSRSolver(1, hook()).degrade(sharp)), sharp])
    images = through_jpeg(images, Compression(jpeg)) if jpeg else images
    solver = EBSRSolver(1, "auto:motion", jpeg=jpeg)
    solution = solver.solve(images)
    assert 2 < 255 * solution.noise_std[0] < 2.4
    assert float(solution.noise_std[1]) == pytest.approx(float(solver.inspect(images[1], "none").noise_std), rel=1e-3)
    assert float(solver.inspect(images[0], noise_std=0.001).noise_std) == pytest.approx(0.001)
    repeated = EBSRSolver(1, solution.kernel, jpeg=jpeg, boundary="open")(images, noise_std=solution.noise_std)
    torch.testing.assert_close(repeated, solution.image, atol=0.5 / 255, rtol=0)


def test_a_soft_lens_is_not_taken_for_shake(astronaut):
    soft = rounded(EBSRSolver(1, "gaussian:0.7").degrade(astronaut))
    torch.testing.assert_close(estimate_kernel(soft, 1, "motion", size=11), estimate_kernel(soft, 1))
