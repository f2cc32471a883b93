"""`Degradation`: finding it, solving with it, storing it and applying it."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from jpegs import compress
from scipy import ndimage

from torch_ebsr import Degradation, EBSRSolver, MultiFrameSolver, NBSRSolver, Noise
from torch_ebsr.evaluation import Protocol, psnr
from torch_ebsr.observations.compression import Compression
from torch_ebsr.transforms import Degrade, SuperResolve


@pytest.fixture
def lr(photo):
    return EBSRSolver(2, "gaussian:1.2").degrade(photo) + torch.randn(3, 36, 36) / 100


def burst_of(photo, **options):
    return Protocol.named("burst", 2, frames=4, **options).burst(photo[None])[0][0].float()


def bayer(side):
    colours = torch.tensor([[0, 1], [1, 2]]).repeat(side // 2, side // 2)
    return colours == torch.arange(3)[:, None, None]


CASES = {
    "known": lambda lr, _: (EBSRSolver(2, torch.rand(5, 5), color="all"), lr, {}),
    "smooth": lambda lr, _: (EBSRSolver(2.5, "auto"), torch.stack([lr, lr.mT]), {}),
    "shake": lambda _, photo: (EBSRSolver(1, "auto:motion:9"), EBSRSolver(1, torch.eye(5)).degrade(photo), {}),
    "jpeg": lambda lr, _: (EBSRSolver(2, jpeg="auto"), torch.stack([compress(lr, 50), lr]), {}),
    "mask": lambda _, photo: (EBSRSolver(size=(80, 90)), (255 * photo).byte(), {"mask": torch.rand(72, 72) > 0.2}),
    "burst": lambda _, photo: (MultiFrameSolver(2, "auto"), burst_of(photo), {"reference": 1}),
    "flow": lambda _, photo: (MultiFrameSolver(2, jpeg=70, motion="flow"), burst_of(photo, jpeg=70), {}),
    "nbsr": lambda lr, _: (NBSRSolver(2, samples=1, burn_in=1), lr, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_solving_with_what_was_found_is_exact_and_estimates_nothing(case, lr, photo, tmp_path, monkeypatch):
    solver, y, options = CASES[case](lr, photo)
    expected, found = solver(y, **options), solver.inspect(y, **options)
    found.save(tmp_path / "found.json")
    loaded = Degradation.load(tmp_path / "found.json")
    assert loaded == found == pickle.loads(pickle.dumps(found)) and hash(loaded) == hash(found)
    for name in (
        "finding.search_kernels",
        "finding.screen",
        "jpeg.find_compression",
        "motion.register",
        "noise.Noise.estimate",
    ):
        monkeypatch.setattr(f"torch_ebsr.degradation.{name}", None)
    for form in (found, loaded, tmp_path / "found.json"):
        assert solver(y, degradation=form).equal(expected)
    assert found.boundary == ("open" if case == "shake" else "symmetric")


def test_a_calibration_serves_other_pictures_types_and_modules(lr, photo):
    found = EBSRSolver(2, "auto").inspect((255 * lr).clamp(0, 255).round().byte())
    others = torch.stack([photo[:, :20, :30], photo[:, 30:50, :30]])
    expected = EBSRSolver(2, found.kernel, noise_std=found.noise_std / 255)(others)
    torch.testing.assert_close(EBSRSolver(2)(others, degradation=found), expected, atol=1e-4, rtol=0)
    assert SuperResolve(degradation=found.to_dict())(others).equal(EBSRSolver(2)(others, degradation=found))
    assert float(EBSRSolver(2).inspect(lr, noise_std=0.5, degradation=found).noise_std) == 0.5
    with pytest.raises(ValueError, match="is for scale 2, but this is scale 3"):
        EBSRSolver(3)(others, degradation=found)


def test_it_is_immutable(lr):
    kernel, mask = np.ones((3, 3)), torch.ones(36, 36, dtype=torch.bool)
    found = EBSRSolver(2).inspect(lr, kernel, mask=mask)
    before = found.to_dict()
    kernel[0], mask[0] = 5, False
    assert found.to_dict() == before
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.mask = None
    assert (found.noise_std.shape, found.kernel.shape, found.kernel.dtype, found.jpeg) == (
        (),
        (3, 3),
        torch.float32,
        [None],
    )


def test_traces_take_a_degradation(lr):
    solver = EBSRSolver(2, iterations=2)
    found = solver.inspect(lr, "gaussian:1")
    expected = solver(lr, degradation=found)
    assert torch.compile(solver, backend="eager")(lr, degradation=found).equal(expected)
    assert torch.vmap(solver)(lr[None], degradation=found)[0].equal(expected)
    assert torch.export.export(EBSRSolver(degradation=found, iterations=2), (lr,)).module()(lr).equal(expected)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "is damaged"),
        (lambda _: "[1]", "not a degradation file"),
        (lambda text: text.replace('"version": 2', '"version": 3'), "version 3.*upgrade"),
        (lambda text: text.replace('"blur"', '"blurs"'), "damaged.*'blur'"),
        (lambda text: text.replace('"white"', '"pink"'), "damaged.*'pink'"),
        (lambda text: text.replace('"values": [', '"values": [-'), "damaged.*negative"),
        (lambda text: text.replace('"bicubic"', "[[NaN]]"), "damaged.*NaN"),
        (lambda text: text.replace('"zlib": "', '"zlib": "AAAA'), "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_named(photo, tmp_path, damage, message):
    path = tmp_path / "a.json"
    EBSRSolver(2, "bicubic").inspect(photo, mask=torch.rand(72, 72) > 0.1).save(path)
    with pytest.raises(FileExistsError):
        Degradation.of(2).save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=f"a.json.*{message}"):
        Degradation.load(path)


@given(st.integers(1, 4), st.integers(1, 6), st.floats(0, 1), st.none() | st.integers(1, 100), st.booleans())
def test_plain_values_give_it_back(scale, side, level, jpeg, corner):
    kernel = np.random.default_rng(side).random((side, side + 1))
    made = Degradation.of(scale, kernel, noise_std=level, jpeg=jpeg, align="corner" if corner else "center")
    again = Degradation.from_dict(json.loads(json.dumps(made.to_dict())))
    assert again == made and again.kernel.equal(made.kernel) and float(again.noise_std) == level


def test_apply_matches_scipy_and_pillow(photo):
    kernel = np.random.default_rng(0).random((5, 3))
    made = Degradation.of(3, kernel, align="corner", boundary="circular")
    expected = ndimage.convolve(photo.numpy(), kernel[None] / kernel.sum(), mode="wrap")[:, ::3, ::3]
    np.testing.assert_allclose(made.apply(photo), expected, atol=1e-6)
    torch.testing.assert_close(Degrade(1, "none", jpeg=40)(photo), compress(photo, 40))
    stored = Compression(40, (2, 1), (3, 5))
    found = EBSRSolver(1, jpeg="auto").inspect(Degradation.of(1, "none", jpeg=stored).apply(photo)).jpeg[0]
    assert (found.quality, found.subsampling, [start % 8 for start in found.offset]) == (40, (2, 1), [3, 5])


def test_apply_makes_seeded_noise_of_the_stated_levels():
    made, flat = Degradation.of(1, "none", noise_model=Noise(0.02, chroma=0.005)), torch.full((3, 200, 200), 0.5)
    first, second = (made.apply(flat, generator=torch.Generator().manual_seed(1)) for _ in range(2))
    assert first.equal(second)
    (found,) = EBSRSolver(1, "none", color="all").inspect(first).noise
    assert [*found.std.tolist(), *found.chroma.tolist()] == pytest.approx([0.02, 0.005, 0.005], rel=0.1)
    for open_part in ({"kernel": "auto"}, {"jpeg": "auto"}, {"noise_model": "white"}):
        with pytest.raises(ValueError, match=r"known kernel|still to be"):
            made.replaced(**open_part).apply(flat)


def test_a_bursts_degradation_makes_that_burst(photo):
    frames = burst_of(photo, noise=0)
    found = MultiFrameSolver(2, "gaussian:0.8").inspect(frames).replaced(noise_std=0)
    assert psnr(found.apply(photo), frames, border=3).min() > 42


def test_channels_with_holes_of_their_own_help_each_other(photo):
    mask, solver = bayer(72), EBSRSolver(1, "none")
    result = solver(photo * mask, mask=mask)
    apart = solver(photo[:, None], mask=mask[:, None])[:, 0]
    assert psnr(result, photo, color="rgb") > psnr(apart, photo, color="rgb") + 4
    mixed = solver.solve(torch.stack([photo, photo]), mask=torch.stack([mask, torch.ones_like(mask)]))
    torch.testing.assert_close(mixed.image, torch.stack([result, solver(photo)]), atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="a mosaic has only one"):
        solver(photo, mask=mask, jpeg=80)


def test_a_burst_gains_from_its_jpeg_tables(photo):
    frames = burst_of(photo, jpeg=40)
    told, untold = (MultiFrameSolver(2, "gaussian:0.8", jpeg=jpeg) for jpeg in ("auto", None))
    alone = EBSRSolver(2, "gaussian:0.8", jpeg=40)(frames[2])
    assert psnr(told(frames), photo) > max(psnr(untold(frames), photo), psnr(alone, photo)) + 0.1
    tiled = MultiFrameSolver(2, "gaussian:0.8", jpeg=40, tile=36)(frames)
    assert psnr(tiled, told(frames)) > 48


def test_a_bursts_error_bars_hold_and_are_narrower_than_one_frames(grey):
    frames, solver = burst_of(grey, noise=5), MultiFrameSolver(2, "gaussian:0.8")
    std, mean = solver.posterior_std(frames), solver(frames)
    covered = [((mean - grey).abs() < width * std).float().mean() for width in (0.3, 1.645)]
    assert covered[0] < 0.5 and covered[1] > 0.85
    assert std.mean() < 0.9 * EBSRSolver(2, "gaussian:0.8").posterior_std(frames[2]).mean()
    draws = solver.sample(list(frames), 8, generator=torch.Generator().manual_seed(0))
    assert float((draws - mean).square().mean() / std.square().mean()) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", ["lr", "kernel"])
def test_gradients_that_will_not_come_are_warned_of(lr, name):
    given = {"lr": lr, "kernel": torch.ones(3, 3)}
    given[name].requires_grad_()
    with pytest.warns(UserWarning, match="differentiable=True"):
        EBSRSolver(2, iterations=1)(**given)
