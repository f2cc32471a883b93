"""Frames that would make a fusion worse than its reference alone."""

import pytest
import torch
from skimage import data as samples
from videos import film

from torch_ebsr import EBSRSolver, MultiFrameSolver
from torch_ebsr.evaluation import Protocol, psnr
from torch_ebsr.files import list_images, read_picture
from torch_ebsr.files.fusing import fuse_pictures
from torch_ebsr.files.sequences.video import Video
from torch_ebsr.simulation.bursts import photograph

SCENE = torch.tensor(samples.camera()[80:192, 190:302] / 255).float()[None, None]


def burst(defocus, noises):
    motion = Protocol.named("burst", 2).burst(SCENE)[1][0, 2:7]
    blurs = [1 if place == 2 else (1 + defocus**2) ** 0.5 for place in range(5)]
    frames = torch.cat([photograph(SCENE, one[None], 2, blur)[0] for one, blur in zip(motion, blurs, strict=True)])
    white = torch.randn(frames.shape, generator=torch.Generator().manual_seed(0))
    return frames + torch.tensor(noises).view(-1, 1, 1, 1) / 255 * white


@pytest.mark.parametrize("defocus", [0.8, 2.5])
def test_defocused_frames_leave_the_reference_alone(defocus):
    frames = burst(defocus, [2])
    assert torch.equal(MultiFrameSolver(2, "gaussian:1")(frames), EBSRSolver(2, "gaussian:1")(frames[2]))


@pytest.mark.parametrize("noises", [[2], [15], [1, 1, 8, 1, 1]])
def test_frames_that_are_as_sharp_are_kept_whatever_their_noise(noises):
    motion = MultiFrameSolver(2, "gaussian:1").inspect(burst(0, noises)).motion
    assert motion.registrations[0].belongs.all()


@pytest.mark.parametrize("photons", [10, 100])
def test_photon_noise_does_not_pass_for_sharpness(photons):
    frames = torch.poisson(photons * SCENE[0, :, :64, :64].expand(8, 1, 64, 64) ** 3, torch.Generator().manual_seed(0))
    found = MultiFrameSolver(2).inspect(frames / photons, motion=torch.eye(3).expand(8, 3, 3))
    assert found.motion.registrations[0].belongs.all() and found.motion.doubts == (0,)


@pytest.mark.parametrize("crf", [18, 28])
def test_a_compressed_clip_is_no_worse_than_one_of_its_frames(data, tmp_path, crf):
    sharp = torch.stack(
        [read_picture(path).pixels[:, 150:310, 300:460] for path in list_images(data / "Vid4" / "walk")]
    )
    film(tmp_path / "clip.mp4", EBSRSolver(2).degrade(sharp).movedim(1, -1).numpy(), "libx264", "yuv420p", crf=str(crf))
    frames = torch.stack([picture.pixels for picture in Video(tmp_path / "clip.mp4").read(range(7))]) / 255
    fused, one = MultiFrameSolver(2, motion="flow")(frames), EBSRSolver(2)(frames[3])
    assert psnr(fused, sharp[3] / 255, color="luma") > psnr(one, sharp[3] / 255, color="luma")


@pytest.mark.parametrize(
    ("codec", "options", "step"),
    [
        ("libx264", {"qp": "28", "x264-params": "ipratio=1:pbratio=1"}, 16),
        ("libx264", {"qp": "0"}, 0),
        ("mpeg4", {"qmin": "6", "qmax": "6"}, 12),
        ("libvpx-vp9", {"qmin": "25", "qmax": "25", "crf": "25"}, 14),
        ("ffv1", {}, 0),
    ],
)
def test_a_video_tells_its_quantiser(tmp_path, codec, options, step):
    frames = samples.astronaut()[None, 60:124, 180:244].repeat(2, 0)
    film(tmp_path / "clip.mkv", frames, codec, "yuv420p", **options)
    (picture,) = Video(tmp_path / "clip.mkv").read([0])
    assert picture.metadata.quantiser == pytest.approx(step, rel=0.1)


def test_frames_of_one_quality_are_fused_with_their_codecs_error(tmp_path):
    scene = torch.from_numpy(samples.astronaut()).movedim(2, 0)
    sharp = torch.stack([scene[:, 60 + i // 2 : 188 + i // 2, 160 + i % 2 : 288 + i % 2] for i in range(4)])
    film(
        tmp_path / "clip.mp4", EBSRSolver(2).degrade(sharp).movedim(1, -1).numpy(), "libx264", "yuv420p", qp="30", g="1"
    )
    told = list(Video(tmp_path / "clip.mp4").read(range(4)))
    untold = [picture.described(quantiser=0) for picture in told]
    scores = [
        psnr(fuse_pictures(MultiFrameSolver(2), one, 0)[0].pixels / 255, sharp[0] / 255) for one in (told, untold)
    ]
    assert scores[0] > scores[1] + 0.3
