import dense
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from systems import solve_on

from torch_ebsr import EBSRSolver, MultiFrameSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.operators.cg import Stopping
from torch_ebsr.operators.kernels import cubic, place_kernel
from torch_ebsr.operators.reduction import Reduction
from torch_ebsr.operators.sampling import Sampling
from torch_ebsr.priors.base import dct_filters
from torch_ebsr.simulation.bursts import photograph, random_motion

KERNEL = "gaussian:1.2"


def burst(scene, frames=6, noise=2):
    motion = random_motion(frames, [side // 3 for side in scene.shape[1:]], np.random.default_rng(0))
    clean = photograph(scene[None], motion, 3, 1.2)[0]
    return clean + noise / 255 * torch.randn_like(clean), motion.float()


def score(image, scene):
    return float(psnr(image, scene, border=3, color="luma"))


@pytest.fixture
def scene(astronaut):
    return astronaut[:, 40:136, 70:166]


def sampling_matrix(rows, columns, shape):
    """Keys' cubic on an image whose edge pixels repeat, one sample at a time."""
    matrix = np.zeros((rows.size, *shape))
    for line, *position in zip(matrix, rows.ravel(), columns.ravel(), strict=True):
        pixels = [np.arange(-2, size + 2) for size in shape]
        down, across = (
            cubic(np.clip(at, 0, size - 1) - near) for at, size, near in zip(position, shape, pixels, strict=True)
        )
        np.add.at(
            line,
            np.ix_(*(near.clip(0, size - 1) for near, size in zip(pixels, shape, strict=True))),
            np.outer(down, across),
        )
    return matrix.reshape(rows.size, -1)


@pytest.mark.parametrize("name", ["torch", "fused", "accelerator"])
@given(st.integers(2, 4), st.integers(2, 3), st.sampled_from(["symmetric", "replicate"]), st.integers(0, 9))
def test_the_operator_and_the_solve_match_their_dense_twins(name, width, scale, boundary, seed):
    random, shape = np.random.default_rng(seed), (2 * scale, width * scale)
    rows, columns = (random.uniform(-1, size, (1, 7, 5)) for size in shape)
    kernel, tensor = random.random((3, 3)), lambda array: torch.tensor(array).float()
    sampling, taps = Sampling(tensor(rows), tensor(columns), shape), place_kernel(kernel, scale, "corner")
    mode = dense.SCIPY_MODES[boundary]
    blur = dense.matrix(lambda image: ndimage.convolve(image, kernel / kernel.sum(), mode=mode), shape)
    forward = sampling_matrix(rows, columns, shape) @ blur
    x, y, precision = random.random((1, 1, *shape)), random.random((1, 1, 7, 5)), random.random((1, 1, 7, 5))
    operator = Reduction(taps, boundary, tensor(y), sampling)
    np.testing.assert_allclose(operator(tensor(x)).ravel(), forward @ x.ravel(), atol=1e-5)
    np.testing.assert_allclose(operator.adjoint(tensor(y)).ravel(), forward.T @ y.ravel(), atol=1e-5)

    filters, weighted = dense.filter_matrix(shape, dct_filters().numpy(), boundary), forward.T * precision.ravel()
    system = (operator, tensor(y), tensor(precision), dct_filters())
    solved = solve_on(name, *system, torch.ones(1, 8, *shape), Stopping(300, 1e-7), tensor(x))
    expected = np.linalg.solve(weighted @ forward + filters.T @ filters, weighted @ y.ravel())
    np.testing.assert_allclose(solved.image.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("prior", ["dct", "foe", "adaptive", "adaptive2"])
def test_several_frames_beat_one_and_come_close_to_the_true_motion(scene, backend, prior):
    frames, motion = burst(scene)
    fuse = MultiFrameSolver(3, KERNEL, prior=prior, backend=backend)
    estimated = score(fuse(frames), scene)
    assert estimated > score(fuse(frames[3:4]), scene) + 1.5
    assert estimated > score(fuse(frames, motion=motion), scene) - 0.15


@pytest.mark.parametrize("model", ["translation", "affine", "homography", "flow"])
def test_registration_finds_a_fraction_of_a_pixel_despite_the_exposure(astronaut, model):
    motion = torch.eye(3).repeat(4, 1, 1).double()
    motion[[0, 1, 3], :2, 2] = torch.tensor([[9.3, -6.6], [-0.4, 0.25], [-3.5, 11.1]]).double()
    frames = (
        photograph(astronaut[None, :1], motion, 3, 1.5)[0] * torch.tensor([0.6, 1.3, 1, 0.9]).view(4, 1, 1, 1) + 0.05
    )
    fuse = MultiFrameSolver(1, motion=model, iterations=2)
    fusion = fuse.solve(frames)
    if model == "flow":
        error = (fusion.motion - motion[:, :2, 2, None, None])[..., 15:-15, 15:-15]
    else:
        moved = fusion.motion @ torch.tensor([40.0, 40, 1])
        error = moved[:, :2] / moved[:, 2:] - 40 - motion[:, :2, 2]
    assert error.square().mean().sqrt() < 0.05
    assert fuse(frames, motion=fusion.motion).sub(fusion.image).abs().max() < 1 / 255


def test_flow_follows_what_no_matrix_can(astronaut):
    scene, (rows, columns) = astronaut[:1, 20:200, 30:210], np.indices((180, 180))
    bend = 5 * np.sin(rows / 25)
    frames = [ndimage.map_coordinates(scene[0], [rows + k, columns + k * bend], mode="reflect") for k in (-1, 0, 1)]
    frames = EBSRSolver(3).degrade(torch.tensor(np.stack(frames))[:, None])
    fuse = MultiFrameSolver(3, motion="flow")
    assert score(fuse(frames), scene) > score(fuse(frames, motion="affine"), scene) + 0.3


def test_flow_is_trusted_less_than_a_matrix_at_edges_alone():
    ramp = (torch.arange(24.0) - torch.tensor([[11], [11.3]])).div(2).tanh() * 0.4 + 0.5
    frames, matrices, flow = ramp[:, None, None].expand(-1, 1, 16, -1), torch.eye(3).repeat(2, 1, 1), torch.zeros(2, 2)
    matrices[1, 0, 2] = flow[1, 0] = -0.3
    fuse = MultiFrameSolver(2, noise_std=1 / 255)
    rigid, free = (
        fuse.solve(frames, reference=0, motion=motion).weights
        for motion in (matrices, flow[..., None, None].expand(-1, -1, 16, 24))
    )
    assert free[0].allclose(rigid[0]) and free[1, :, 2].allclose(rigid[1, :, 2], atol=0.01)
    assert (free[1, :, 11] < 0.5 * rigid[1, :, 11]).all()


def test_frames_of_another_scene_get_no_weight(astronaut, scene):
    frames, fuse = burst(scene, 8)[0], MultiFrameSolver(3, KERNEL, color="luma")
    frames[1], frames[6] = burst(astronaut[:, -96:, :96])[0][0], 0.5
    fusion = fuse.solve(frames)
    assert (fusion.weights.mean((1, 2)) < 0.02).nonzero().ravel().tolist() == [1, 6]
    assert score(fusion.image, scene) > score(fuse(frames[[0, 2, 3, 4, 5, 7]]), scene) - 0.1


def test_a_moving_patch_leaves_no_ghost(scene):
    scenes, motion = scene[:1].repeat(6, 1, 1, 1), burst(scene)[1].double()
    for index, moved in enumerate(scenes):
        moved[:, 30:54, 12 * index : 12 * index + 24] = 1
    frames = torch.cat(
        [photograph(moved[None], one[None], 3, 1.2)[0] for moved, one in zip(scenes, motion, strict=True)]
    )
    fuse = MultiFrameSolver(3, KERNEL)
    fused, alone = ((fuse(part) - scenes[3])[:, 27:57].square().mean() for part in (frames, frames[3:4]))
    assert fused < alone


@pytest.mark.parametrize("model", ["affine", "flow"])
@pytest.mark.parametrize("count", [1, 5])
def test_one_frame_or_identical_frames_give_the_single_frame_result(photo, model, count):
    small = photo[:, :24, :24]
    fusion = MultiFrameSolver(2.5, motion=model).solve(small.expand(count, -1, -1, -1))
    assert fusion.image.equal(EBSRSolver(2.5)(small))
    assert fusion.weights.mean((1, 2)).tolist() == [index == count // 2 for index in range(count)]


def test_a_batch_a_list_and_another_reference(scene):
    frames, motion = burst(scene[:, :48, :48], 4)
    fuse, batch = MultiFrameSolver(3, KERNEL, iterations=3), torch.stack([frames, frames.flip(-1)])
    together = fuse.solve(list(batch[None].unbind(-4)), reference=0)
    assert together.motion.shape == (1, 2, 4, 3, 3) and together.weights.shape == (1, 2, 4, 16, 16)
    assert together.image[0, 1].equal(fuse(batch[1], reference=-4))
    torch.testing.assert_close(together.motion[0, 0], motion[0].inverse() @ motion, atol=0.15, rtol=0)
    assert fuse(batch[:0]).shape == (0, 3, 48, 48)
    assert fuse((255 * frames.clamp(0, 1)).byte()).dtype == torch.uint8


@pytest.mark.parametrize("boundary", ["symmetric", "open"])
def test_tiles_match_the_whole(astronaut, boundary):
    frames = burst(astronaut[:1], 4)[0]
    whole, tiled = (MultiFrameSolver(3, KERNEL, boundary=boundary, tile=tile).solve(frames) for tile in (0, 130))
    assert abs(score(whole.image, astronaut[:1]) - score(tiled.image, astronaut[:1])) < 0.03
    assert (whole.weights - tiled.weights).abs().mean() < 0.02


def test_fusing_chroma_helps(astronaut):
    scene = astronaut[:, -96:, :96]
    frames = burst(scene)[0]
    luma, both = (psnr(MultiFrameSolver(3, KERNEL, color=color)(frames), scene) for color in ("luma", "all"))
    assert both > luma + 0.3


def test_the_noise_is_estimated(scene):
    noise_std = MultiFrameSolver(3, KERNEL).solve(burst(scene, noise=8)[0]).noise_std
    assert float(noise_std) * 255 == pytest.approx(8, rel=0.25)


@pytest.mark.parametrize("model", ["homography", "flow"])
@pytest.mark.parametrize("shape", [(3, 1, 1, 1), (3, 2, 8, 9), (4, 3, 5, 40), (4, 1, 30, 31)])
def test_odd_bursts_stay_finite(model, shape):
    fuse = MultiFrameSolver(2, motion=model, iterations=2)
    for frames in (
        torch.rand(shape),
        torch.rand(shape[1:]) + 0.01 * torch.rand(shape),
        torch.rand(shape[0], 1, 1, 1).expand(shape),
    ):
        assert fuse(frames).isfinite().all()


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        ([torch.rand(1, 8, 8), torch.rand(1, 8, 9)], {}, r"frame 1 is \(1, 8, 9\)"),
        ([torch.rand(1, 8, 8)] * 2 + [torch.rand(1, 8, 8).double()], {}, "frame 2 .*float64"),
        (torch.rand(3, 8, 8), {}, "F, C, h, w"),
        (torch.rand(3, 1, 8, 8), {"reference": 3}, "reference .* got 3"),
        (torch.rand(3, 1, 8, 8), {"motion": "rigid"}, "got 'rigid'"),
        (torch.rand(3, 1, 8, 8), {"motion": torch.eye(3)}, r"got shape \(3, 3\)"),
    ],
)
def test_bad_input(frames, options, message):
    with pytest.raises(ValueError, match=message):
        MultiFrameSolver(2)(frames, **options)


def test_fusing_takes_six_iterations_unless_a_number_is_chosen(scene):
    frames = burst(scene[:1, :48, :48], 3)[0]
    fuse = MultiFrameSolver(3, KERNEL, prior="adaptive2")
    assert len(fuse.solve(frames).history) == fuse.settings()["iterations"] == 6
    assert fuse(frames[:1]).equal(EBSRSolver(3, KERNEL, prior="adaptive2")(frames[0]))
    assert len(MultiFrameSolver(3, KERNEL, prior="adaptive2", iterations=3).solve(frames).history) == 3
    fuse.iterations = 2
    assert len(fuse.solve(frames).history) == 2
