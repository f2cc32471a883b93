"""A network as the guide. The tiny one here undoes the bicubic reduction linearly, and so explains any data well."""

import pickle
import warnings

import pytest
import torch
import torch.nn.functional as F
from commands import enlarged
from torch import nn

from torch_ebsr import EBSRSolver, Guide, MultiFrameSolver
from torch_ebsr.cli import main
from torch_ebsr.evaluation import Protocol, cases, psnr
from torch_ebsr.files import Picture, read_picture, write_picture
from torch_ebsr.guides.skill import skill
from torch_ebsr.operators.resize import resize
from torch_ebsr.priors import load_prior
from torch_ebsr.transforms import SuperResolve

pytestmark = pytest.mark.filterwarnings("error:the guide")


def projected(small, scale=2):
    """Back-projection, which gives an image whose reduction is the input."""
    size = (scale * small.shape[2], scale * small.shape[3])
    large = resize(small, size)
    for _ in range(8):
        large = large + resize(small - resize(large, small.shape[2:]), size)
    return large


class Tiny(nn.Module):
    """It has the needs that it is given, and fails as a real network does if they are not met."""

    def __init__(self, channels=3, multiple=1, white=1.0, scale=2):
        super().__init__()
        self.mix, self.drop = nn.Conv2d(channels, channels, 1), nn.Dropout(0.5)
        nn.init.zeros_(self.mix.weight), nn.init.zeros_(self.mix.bias)
        self.multiple, self.white, self.scale, self.seen = multiple, white, scale, []

    def forward(self, small):
        self.seen.append(small.shape)
        small = F.pixel_shuffle(F.pixel_unshuffle(self.drop(small), self.multiple), self.multiple)
        small = (small + self.mix(small)).float()
        return projected(
            (small / self.white * 255).round().clamp(0, 255) * self.white / 255 if self.white > 1 else small, self.scale
        )


def oracle(sharp):
    """A guide that knows the answer, as long as it is asked about this picture."""

    def guide(small):
        margin = (2 * small.shape[2] - sharp.shape[2]) // 2
        known = F.pad(sharp, (margin,) * 4, "replicate") if 0 <= margin < 8 else projected(small)
        return known + projected(small - resize(known, small.shape[2:]))

    return guide


@pytest.fixture(autouse=True)
def skilful(request, monkeypatch):
    """No tiny network beats the solver. So all pass the test of skill, except where that is the subject."""
    if "skill" not in request.node.name and "dctlsa" not in request.node.name:
        monkeypatch.setattr("torch_ebsr.guides.guidance.skill", lambda *_: 1.0)


@pytest.mark.parametrize("kernel", ["bicubic", "gaussian:1"])
def test_a_guide_without_skill_does_no_harm(astronaut, kernel):
    sharp = astronaut[:, 30:158, 56:184]
    plain, guided = (EBSRSolver(2, kernel, prior="adaptive2", guide=guide) for guide in (None, projected))
    small = plain.degrade(sharp)
    assert psnr(guided(small), sharp) > psnr(plain(small), sharp) - 0.1 > psnr(projected(small[None])[0], sharp) + 1


def test_skill_is_the_share_of_the_solvers_error_that_a_network_mends(photo):
    prior, answer = load_prior("foe"), photo[None, :, :70, :70]
    shifted = torch.cat([answer, photo[None, :, 1:71, 1:71]])
    assert skill(lambda small: shifted[: len(small)], 2, prior, photo[None]) == 1
    assert skill(lambda small: projected(small) + torch.randn(len(small), 3, 70, 70) / 20, 2, prior, photo[None]) == 0


def test_the_diagnostics_on_clean_input_are_those_of_the_result(photo):
    solver, runs = EBSRSolver(2, guide=projected), []
    solver.prior.register_forward_hook(lambda *_: runs.append(1))
    solution = solver.solve(solver.degrade(photo))
    assert not runs and [int(step.cg_steps) for step in solution.history] == [0] * 9 + [6]
    assert solution.variances.shape == (1, 8, 72, 72) and solution.variances.min() == solution.variances.max()


@pytest.fixture
def lr(photo):
    return EBSRSolver(2, "gaussian:1.3").degrade(photo)[:, :35, :33] + torch.randn(3, 35, 33) / 200


@pytest.mark.parametrize("options", [{}, {"kernel": "gaussian:1.5", "jpeg": 90}, {"boundary": "circular"}])
def test_what_the_network_knows_reaches_the_result_and_the_data_still_hold(photo, options):
    plain = EBSRSolver(2, **{"kernel": "gaussian:1.5", "color": "all", **options})
    small = plain.inspect(photo[:, :36, :36], noise_std=0.004).apply(photo[None])
    result = EBSRSolver(2, **{"kernel": "gaussian:1.5", "guide": oracle(photo[None]), **options})(small)
    assert psnr(result, photo[None]) > psnr(plain(small), photo[None]) + 1
    assert psnr(plain.degrade(result), small) > psnr(plain.degrade(plain(small)), small) - 0.5


def test_clean_bicubic_input_skips_the_first_solve_for_that_image_alone(photo):
    network, runs = Tiny(), []
    solver = EBSRSolver(2, guide=network)
    solver.prior.register_forward_hook(lambda *_: runs.append(1))
    clean = solver.degrade(photo[None])
    result = solver(clean)
    assert not runs and psnr(result, projected(clean)) > 48
    noisy = clean + torch.randn_like(clean) / 50
    torch.testing.assert_close(solver(torch.cat([noisy, clean])), torch.cat([solver(noisy), result]), atol=1e-4, rtol=0)
    assert runs and solver.solve(clean).image.equal(result)
    assert network.training and network.drop.training


@pytest.mark.parametrize(
    "make",
    [
        lambda: Tiny(channels=1),
        lambda: Tiny(multiple=16),
        lambda: Tiny(white=255.0),
        lambda: Tiny().double(),
        lambda: Tiny().bfloat16(),
    ],
    ids=["grey", "multiple", "range", "double", "bfloat16"],
)
def test_the_networks_needs_are_met(lr, make):
    expected = EBSRSolver(2, "gaussian:1.3", guide=projected)(lr)
    assert psnr(EBSRSolver(2, "gaussian:1.3", guide=make())(lr), expected, color="rgb") > 48


def test_tiles_are_bounded_and_leave_no_seam(astronaut):
    network = Tiny().eval()
    tiled = Guide(network, tile=50)(astronaut[None, :, :130, :170])
    assert max(max(shape[2:]) for shape in network.seen) <= 82
    torch.testing.assert_close(tiled, projected(astronaut[None, :, :130, :170]), atol=0.2 / 255, rtol=0)


@pytest.mark.parametrize(("scale", "own", "channels"), [(1, 2, 3), (3, 4, 1), (4, 2, 4), (2.5, 3, 3)])
def test_any_scale_channels_and_range(photo, scale, own, channels):
    small = torch.cat([photo, photo])[:channels, :20, :22].expand(2, -1, -1, -1)
    options = {"guide": Tiny(scale=own), "iterations": 2, "noise_std": 0.01}
    result = EBSRSolver(scale, **options)(small)
    assert (
        psnr(result.flatten(0, 1)[:, None], EBSRSolver(scale, noise_std=0.01)(small).flatten(0, 1)[:, None]).min() > 30
    )
    wide = EBSRSolver(scale, data_range=(-1, 1), **options | {"noise_std": 0.02})(2 * small - 1)
    torch.testing.assert_close((wide + 1) / 2, result, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "poor",
    [
        lambda: nn.Sequential(nn.Conv2d(3, 12, 3, padding=1), nn.PixelShuffle(2)),
        lambda: nn.Upsample(scale_factor=2, mode="bicubic"),
        lambda: lambda small: projected(small) * (0.7 + 0.6 * (torch.arange(2 * small.shape[3]) % 2)),
    ],
    ids=["random", "interpolation", "invisible stripes"],
)
@pytest.mark.parametrize("kernel", ["bicubic", "gaussian:1.3"])
def test_a_poor_guide_is_warned_of_and_does_no_harm(photo, poor, kernel):
    plain = EBSRSolver(2, kernel, color="all")
    small = plain.degrade(photo)
    with pytest.warns(UserWarning, match="explains the data poorly"):
        result = EBSRSolver(2, kernel, guide=poor())(small)
    assert psnr(result, photo) > psnr(plain(small), photo) - 0.1


@pytest.mark.parametrize(
    ("guide", "message"),
    [
        (lambda small: projected(small)[..., 1:, :], "one whole factor"),
        (lambda small: torch.rand(1, small.shape[1], 100, 100), "one whole factor"),
        (lambda small: projected(small) * torch.nan, "NaN"),
        (lambda small: [small], "returned list"),
        (nn.Conv2d(5, 5, 1), "fails on RGB and on grey"),
        (3, "guide must be"),
        (nn.Conv2d(3, 3, 1), "denoiser cannot guide"),
        (lambda noisy, sigma: noisy, "sigma.*denoiser cannot guide"),
    ],
)
def test_a_wrong_guide_is_named(lr, guide, message):
    with pytest.raises((ValueError, TypeError), match=message):
        EBSRSolver(2, guide=guide)(lr)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_checkpoint_runs_no_code_and_an_unknown_one_is_named(tmp_path):
    pytest.importorskip("spandrel")
    torch.save({"weight": Trap(tmp_path / "sprung")}, tmp_path / "trap.pth")
    with pytest.raises(ValueError, match="not a file of plain weights"):
        Guide(tmp_path / "trap.pth")
    assert not (tmp_path / "sprung").exists()
    torch.save(Tiny().state_dict(), tmp_path / "own.pth")
    with pytest.raises(ValueError, match="architecture that spandrel does not know"):
        Guide(tmp_path / "own.pth")


def test_a_path_a_descriptor_a_pickle_and_the_commands_agree(photo, tmp_path):
    spandrel = pytest.importorskip("spandrel")
    warnings.filterwarnings("ignore", "the guide")
    path, pixels = tmp_path / "net.pth", (255 * photo[:, :24, :24]).byte()
    torch.save(spandrel.architectures.Compact.Compact(num_feat=4, num_conv=1, upscale=2).state_dict(), path)
    transform = SuperResolve(2, guide=str(path), differentiable=True)
    expected = transform(pixels / 255)
    assert pickle.loads(pickle.dumps(transform))(pixels / 255).equal(expected)
    descriptor = spandrel.ModelLoader().load_from_file(path)
    EBSRSolver(2, guide=descriptor, differentiable=True)(pixels / 255).sub(
        expected.detach() + 1
    ).square().sum().backward()
    assert all(weight.grad.abs().sum() > 0 for weight in descriptor.model.parameters())
    write_picture(Picture(pixels, pixels[:1]), tmp_path / "a.png")
    result = read_picture(enlarged(tmp_path / "a.png", "--guide", path, to="b.png"))
    assert result.alpha is not None and psnr(result.pixels, EBSRSolver(2, guide=path)(pixels)) > 45
    assert (
        main(["fuse", str(tmp_path / "a.png"), "-o", str(tmp_path / "c.png"), "-s2", "-q", "--guide", str(path)]) == 0
    )


def test_bursts_error_bars_ensembles_and_compiling(photo, lr):
    frames = Protocol.named("burst", 2, frames=3).burst(photo[None])[0][0].float()
    fused, guided = (
        MultiFrameSolver(2, "gaussian:0.8", color="all", guide=guide)(frames) for guide in (None, projected)
    )
    assert not guided.equal(fused) and psnr(guided, photo) > psnr(fused, photo) - 0.3
    solver = EBSRSolver(2, "gaussian:1.3", guide=projected, iterations=2)
    draws = solver.sample(lr, 6, generator=torch.Generator().manual_seed(0))
    assert float((draws - solver(lr)).std() / solver.posterior_std(lr, 6).square().mean().sqrt()) == pytest.approx(
        1, abs=0.1
    )
    assert psnr(EBSRSolver(2, "gaussian:1.3", guide=projected, iterations=2, ensemble=True)(lr), solver(lr)) > 45
    assert torch.compile(solver, backend="eager")(lr).equal(solver(lr))
    with pytest.raises(ValueError, match=r"a guide .*works with"):
        torch.vmap(solver)(lr[None])


def test_dctlsa_recovers_from_a_blur_on_which_it_collapses(data):
    pytest.importorskip("spandrel")
    guide = Guide(data / "networks" / "DCTLSA_x4.safetensors")
    case = next(case for case in cases(data / "Set5", Protocol.named("gaussian8", 4)) if "butterfly" in case.name)
    with torch.no_grad():
        results = [
            guide(case.small),
            *(case.protocol.solver(prior="adaptive2", guide=g)(case.small) for g in (None, guide)),
        ]
    alone, solver, guided = (float(case.protocol.score(result, case.reference)[0]) for result in results)
    assert alone + 2 < solver < guided - 0.5
