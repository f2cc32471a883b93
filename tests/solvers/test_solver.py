import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st

from torch_ebsr import EBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.evaluation.running.methods import nearest
from torch_ebsr.inference.tiling import pieces
from torch_ebsr.operators.boundary import BOUNDARIES
from torch_ebsr.operators.kernels import ALIGNMENTS, has_gaps, place_kernel

every_prior = pytest.mark.parametrize("prior", ["dct", "foe", "adaptive", "adaptive2"])


def assert_same(a, b):
    torch.testing.assert_close(a, b, atol=1e-4, rtol=0)


@every_prior
@pytest.mark.parametrize("value", [0.0, 0.37])
def test_a_constant_stays_without_a_cg_step(backend, prior, value):
    solution = EBSRSolver(3, prior=prior, backend=backend, color="all").solve(torch.full((3, 9, 11), value))
    torch.testing.assert_close(solution.image, torch.full((3, 27, 33), value), atol=1e-7, rtol=0)
    assert solution.noise_std.isfinite() and solution.variances.isfinite().all()
    assert all(entry.cg_steps == 0 and entry.change == 0 for entry in solution.history)


@every_prior
def test_batch_mates_change_nothing(photo, backend, prior):
    solver = EBSRSolver(2, prior=prior, backend=backend)
    small = solver.degrade(photo)
    alone = solver.solve(small)
    batch = torch.stack([small, torch.zeros_like(small), torch.rand_like(small)])
    for shift in (0, 2):
        together = solver.solve(batch.roll(shift, 0))
        assert_same(together.image[shift], alone.image)
        torch.testing.assert_close(together.noise_std[shift], alone.noise_std)


@pytest.mark.parametrize("color", ["luma", "all"])
def test_a_kernel_and_noise_level_for_each_image(photo, backend, color):
    solver = EBSRSolver(2, backend=backend, color=color)
    kernels, levels = [torch.rand(5, 3), "gaussian:1.2"], [0.01, 0.03]
    small = solver.degrade(torch.stack([photo, photo.flip(-1)]), kernels)
    together = solver.solve(small, kernels, torch.tensor(levels))
    assert together.noise_std.tolist() == pytest.approx(levels)
    for index in range(2):
        assert_same(together.image[index], solver(small[index], kernels[index], levels[index]))
    with pytest.raises(ValueError, match="3 kernels for 2 images"):
        solver(small, torch.rand(3, 5, 5))
    with pytest.raises(ValueError, match="3 noise levels for 2 images"):
        solver(small, noise_std=[1, 2, 3])


@every_prior
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 9), (2, 17, 23), (0, 3, 8, 8), (2, 0, 1, 5, 6), (2, 2, 4, 5, 6)])
def test_odd_shapes(backend, prior, shape):
    solver = EBSRSolver(3, torch.rand(31, 29), prior=prior, backend=backend, iterations=3)
    solution = solver.solve(torch.rand(shape))
    assert solution.image.shape == (*shape[:-2], 3 * shape[-2], 3 * shape[-1])
    assert solution.noise_std.shape == shape[:-3]
    assert solution.image.isfinite().all()
    assert solver.degrade(solution.image).shape == shape


@given(
    st.integers(1, 8), st.sampled_from(ALIGNMENTS), st.sampled_from(BOUNDARIES), st.integers(1, 20), st.floats(-1, 1)
)
def test_a_brightness_offset_passes_through(scale, align, boundary, height, offset):
    solver = EBSRSolver(scale, align=align, boundary=boundary, iterations=3, noise_std=0.01)
    small = torch.rand(1, height, 7, generator=torch.Generator().manual_seed(height))
    # Under the open boundary these solves are far from converged, and magnify float32's rounding of the offset.
    small = small.double() if boundary == "open" else small
    torch.testing.assert_close(solver(small + offset), solver(small) + offset, atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(photo, backend, dtype):
    solver = EBSRSolver(2, backend=backend, prior="adaptive", iterations=2)
    small = photo[:, :20, :20].to(dtype)
    expected = solver(small.float())
    assert solver(small).equal(expected.to(dtype))
    with torch.autocast("cpu", dtype):
        assert solver(small.float()).equal(expected)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.int16])
def test_integers_are_rounded_and_clamped(dtype):
    top = torch.iinfo(dtype).max
    edge = (torch.arange(12) > 5).float().expand(1, 12, 12)
    result = EBSRSolver(3)((edge * top).to(dtype))
    expected = EBSRSolver(3, data_range=top)(edge * top)
    assert result.dtype == dtype and expected.max() > top
    assert (result.float() - expected.clamp(torch.iinfo(dtype).min, top)).abs().max() <= 0.5


def test_data_range(photo):
    with pytest.warns(UserWarning, match="data_range"):
        EBSRSolver(2, data_range=1)(255 * photo)
    unit, wide = EBSRSolver(2).solve(photo), EBSRSolver(2, data_range=255).solve(255 * photo)
    assert_same(wide.image / 255, unit.image)
    assert float(wide.noise_std / unit.noise_std) == pytest.approx(255, rel=1e-3)


@pytest.mark.parametrize(
    ("images", "message"),
    [
        (torch.rand(16, 16, 3), r"\(\.\.\., C, H, W\).*channels last"),
        (torch.rand(16, 16), r"\(\.\.\., C, H, W\)"),
        (torch.full((1, 8, 8), torch.nan), "NaN or infinity"),
        (torch.full((1, 8, 8), -torch.inf), "NaN or infinity"),
        (torch.ones(1, 8, 8, dtype=torch.int64), "int64"),
        ([[[0.5]]], "torch.Tensor"),
    ],
)
def test_bad_images(images, message):
    with pytest.raises((ValueError, TypeError), match=message):
        EBSRSolver(2)(images)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("scale", 0.5, "scale.*0.5"),
        ("scale", 9, "scale.*1 to 8"),
        ("kernel", [[1, -1]], "sums to zero"),
        ("kernel", [[1, float("nan")]], "NaN"),
        ("kernel", [1, 2, 1], "2-D"),
        ("kernel", [[1, 2], [1]], "2-D"),
        ("kernel", "gaussian:-1", "SIGMA"),
        ("kernel", "lanczos", "lanczos"),
        ("align", "left", "align"),
        ("boundary", "zero", "boundary"),
        ("prior", "fo", "prior"),
        ("iterations", 0, "iterations"),
        ("noise_std", -1, "noise_std"),
        ("color", "rgb", "color"),
        ("data_range", 0, "data_range"),
        ("backend", "gpu", "backend"),
        ("tile", -1, "tile"),
    ],
)
def test_bad_arguments(name, value, message):
    with pytest.raises(ValueError, match=message):
        EBSRSolver(**{"scale": 2, name: value})


@every_prior
@pytest.mark.parametrize("scale", [2, 3, 4])
def test_opposite_edges_do_not_mix(prior, scale):
    small = torch.where(torch.arange(24) < 12, 0.1, 0.9).expand(1, 24, 24)
    result = EBSRSolver(scale, prior=prior)(small)
    assert (result[..., 0] - 0.1).abs().max() < 1 / 255
    assert (result[..., -1] - 0.9).abs().max() < 1 / 255


@every_prior
@pytest.mark.parametrize("align", ALIGNMENTS)
@pytest.mark.parametrize("scale", [1, 2, 3, 4, 7])
def test_a_blob_stays_in_place(prior, scale, align):
    position = torch.arange(16.0 * scale)
    rows, columns = (torch.exp(-0.5 * ((position - centre * scale) / (1.7 * scale)) ** 2) for centre in (7.6, 8.2))
    blob = 0.8 * rows.outer(columns)[None]

    def centroid(image):
        return torch.stack([image.sum(2)[0] @ position, image.sum(1)[0] @ position]) / image.sum()

    for kernel in ("bicubic", torch.ones(3, 3), torch.ones(4, 4)):
        solver = EBSRSolver(scale, kernel, align=align, prior=prior)
        assert (centroid(solver(solver.degrade(blob))) - centroid(blob)).abs().max() < 0.05


@pytest.mark.parametrize("color", ["luma", "all"])
def test_grey_stays_grey(grey, color):
    result = EBSRSolver(2, color=color)(grey.expand(3, -1, -1))
    assert result[0].equal(result[1]) and result[0].equal(result[2])
    assert_same(result[:1], EBSRSolver(2)(grey))


def test_chroma_follows_an_off_centre_kernel(photo):
    shifted = torch.zeros(9, 9)
    shifted[1, 7] = 1
    solver = EBSRSolver(1, shifted, boundary="circular", noise_std=0)
    assert psnr(solver(solver.degrade(photo)), photo) > 55


def test_other_channel_counts_are_solved_one_by_one(photo):
    solver = EBSRSolver(2, "bicubic")  # A kernel is found for a whole image.
    assert_same(solver(photo[:2]), solver(photo[:2, None])[:, 0])


@every_prior
def test_the_module_keeps_no_state(photo, prior):
    small = photo[:, :30, :30].clone()
    untouched, random_state = small.clone(), torch.get_rng_state()
    expected = EBSRSolver(2, prior=prior)(small)
    solver = EBSRSolver(2, prior=prior)
    assert solver.double()(photo[:, :11, :17].double()).dtype == torch.float64
    assert solver.float()(small).equal(expected)
    assert pickle.loads(pickle.dumps(solver))(small).equal(expected)
    other = EBSRSolver(2, prior=prior)
    other.prior.raw_filters.add_(other.prior.raw_filters.flip(0), alpha=0.3)
    other.load_state_dict(solver.state_dict())
    assert other(small).equal(expected)
    with torch.inference_mode():
        assert solver(small).equal(expected)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(solver, [small, photo, small, photo]))
    assert_same(results[::2], [expected, expected])
    assert small.equal(untouched) and torch.get_rng_state().equal(random_state)
    assert not solver(small.requires_grad_()).requires_grad


def test_options_from_yaml(photo):
    options = yaml.safe_load("{scale: 2, kernel: [[1, 2], [3, 4]], noise_std: 1e-2, boundary: circular, iterations: 2}")
    expected = EBSRSolver(2, torch.tensor([[1, 2], [3, 4]]), noise_std=0.01, boundary="circular", iterations=2)
    assert EBSRSolver(**options)(photo).equal(expected(photo))


@pytest.mark.parametrize("prior", ["foe", "adaptive", "adaptive2"])
@pytest.mark.parametrize(
    ("kernel", "boundary"),
    [
        ("bicubic", "symmetric"),
        ("gaussian:2:7", "circular"),
        ("gaussian:1.5", "open"),
        (torch.eye(9), "open"),
    ],
)
def test_tiles_match_the_whole(astronaut, prior, kernel, boundary):
    whole, tiled = (EBSRSolver(3, kernel, boundary=boundary, prior=prior, tile=tile) for tile in (0, 100))
    small = whole.degrade(astronaut)
    first, second = whole.solve(small), tiled.solve(small)
    assert abs(psnr(first.image, astronaut) - psnr(second.image, astronaut)) < 0.02
    assert psnr(first.image, second.image) > 55
    assert first.noise_std == second.noise_std


@given(st.sampled_from(BOUNDARIES), st.integers(1, 4), st.integers(1, 60), st.integers(1, 60), st.integers(4, 40))
def test_tiles_put_every_pixel_back_in_its_place(boundary, scale, height, width, tile):
    planes = torch.rand(1, 1, height, width)
    result = torch.zeros(1, 1, scale * height, scale * width)
    for piece in pieces(planes, 1, place_kernel("bicubic", scale), boundary, tile):
        piece.write(result, nearest(piece.read(planes), scale))
    assert result.equal(nearest(planes, scale))


def test_a_circular_blur_does_not_cost_ebsr_plus_the_border():
    ramp = torch.linspace(0.1, 0.9, 60).expand(1, 60, 60)
    solver = EBSRSolver(3, "gaussian:2:7", align="corner", boundary="circular", prior="adaptive")
    assert (solver(solver.degrade(ramp)) - ramp).abs().max() < 0.03


def test_chunks_match_the_whole_batch(photo, monkeypatch):
    solver, batch, kernels = EBSRSolver(2), photo[:, None, :20, :20], torch.rand(3, 3, 3)
    expected = solver(batch, kernels)
    monkeypatch.setattr("torch_ebsr.inference.tiling.CPU_TILE", 45)
    assert_same(solver(batch, kernels), expected)


def test_stripes_are_not_taken_for_noise():
    position = torch.arange(120.0)
    stripes = 0.5 + 0.15 * torch.cos(0.9 * position[:, None] + 0.8 * position)[None]
    solver = EBSRSolver(3, iterations=1)
    assert solver.solve(solver.degrade(stripes)).noise_std < 1 / 255


def test_the_open_boundary_suits_a_crop_of_a_blurred_scene(astronaut):
    kernel, crop = torch.eye(11), (..., slice(60, 160), slice(60, 160))
    blurred = EBSRSolver(1, kernel).degrade(astronaut[:1])[crop]
    mirrored, opened = (
        psnr(EBSRSolver(1, kernel, boundary=name)(blurred), astronaut[:1][crop]) for name in ("symmetric", "open")
    )
    assert opened > max(mirrored, psnr(blurred, astronaut[:1][crop])) + 3


@pytest.mark.parametrize("kernel", ["bicubic", "gaussian:1.6"])
@pytest.mark.parametrize("level", [3, 10])
def test_the_noise_estimate(astronaut, kernel, level):
    solver = EBSRSolver(2, kernel, iterations=1)
    small = solver.degrade(astronaut)
    for image in (small, small[:1]):
        estimate = solver.solve(image + level / 255 * torch.randn_like(image)).noise_std
        assert float(estimate) * 255 == pytest.approx(level, rel=0.2)


@pytest.mark.parametrize("prior", ["foe", "adaptive"])
def test_the_ensemble_is_the_mean_over_turned_inputs_and_kernels(photo, backend, prior):
    kernel, options = torch.rand(3, 5), {"prior": prior, "backend": backend, "iterations": 3, "noise_std": 0.01}
    solver, results = EBSRSolver(3, kernel, color="all", **options), []
    small = solver.degrade(photo[:, :33, :48])
    for turns in range(4):
        for flips in ([], [-1]):
            turned = (part.flip(flips).rot90(turns, (-2, -1)) for part in (small, kernel))
            results.append(solver(*turned).rot90(-turns, (-2, -1)).flip(flips))
    ensemble = EBSRSolver(3, kernel, color="all", ensemble=True, **options)(small)
    expected = torch.stack(results).mean(0)
    assert_same(ensemble.mean(0), expected.mean(0))
    # Chroma's share of the variances is measured at every second pixel, on a grid that does not turn.
    assert (ensemble - expected).abs().max() < 0.5 / 255
    assert (ensemble - results[0]).abs().max() > 1e-3


@pytest.mark.parametrize("shape", [(96, 96), (45, 51)])
def test_solved_chroma_beats_interpolated_chroma(astronaut, shape):
    sharp = astronaut[:, : shape[0], 60 : 60 + shape[1]]
    solved, interpolated = (EBSRSolver(3, prior="adaptive2", color=color) for color in ("all", "luma"))
    small = solved.degrade(sharp)
    assert psnr(solved(small), sharp) > psnr(interpolated(small), sharp)


def test_only_kernels_with_gaps_in_their_spectrum_get_more_context():
    disc = (np.hypot(*np.ogrid[-5:6, -5:6]) <= 5).astype(float)
    smooth = ["bicubic", "gaussian:4", np.outer(*(np.exp(-(np.arange(-12, 13) ** 2) / spread) for spread in (3, 30)))]
    assert all(has_gaps(place_kernel(kernel, 1)) for kernel in (np.eye(9), np.ones((1, 11)), disc))
    assert not any(has_gaps(place_kernel(kernel, 4)) for kernel in smooth)
