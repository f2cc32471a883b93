"""The solver as a PyTorch module: tracing, global settings, and the path that a GPU takes."""

import contextlib
import io
import subprocess
import sys

import pytest
import torch
from jpegs import compress
from torch.utils.flop_counter import FlopCounterMode

from torch_ebsr import EBSRSolver, MultiFrameSolver, NBSRSolver
from torch_ebsr.evaluation import psnr
from torch_ebsr.operators import FilterBank
from torch_ebsr.priors import Prior
from torch_ebsr.priors.base import dct_filters
from torch_ebsr.priors.closed_form import ClosedFormPrior
from torch_ebsr.utils.launches import LaunchCounter

trained_priors = pytest.mark.parametrize("prior", ["foe", "adaptive", "adaptive2"])


@pytest.fixture
def pair(astronaut):
    """Two different 32×32 inputs."""
    return astronaut[None, :, 60:92, 80:112].clone(), astronaut[None, :, 150:182, 40:72].clone()


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@trained_priors
def test_compile_and_export_match_on_another_image(pair, prior):
    solver = EBSRSolver(2, prior=prior)
    for traced in (torch.compile(solver, fullgraph=True), torch.export.export(solver, pair[:1]).module()):
        traced(pair[0])
        assert traced(pair[1]).equal(solver(pair[1]))


def test_a_compiled_solver_follows_its_arguments_settings_and_weights(pair):
    solver, other = EBSRSolver(2.5, torch.rand(3, 3), jpeg=60, iterations=2), EBSRSolver(3, iterations=2)
    compiled, mask = torch.compile(solver, fullgraph=True, backend="aot_eager"), torch.rand(32, 32) > 0.1
    sizes = [{"size": size} for size in ((44, 52), (48, 60), (None, 40))]
    for options in ({}, {"size": (40, 50), "noise_std": 0.02}, {"kernel": "box", "mask": mask}, *sizes):
        assert compiled(pair[0], **options).equal(solver(pair[0], **options))
    solver.iterations, solver.kernel, solver.scale = 3, "gaussian:2", 3
    solver.prior.log_weights.add_(0.5)
    for small in (pair[0], pair[1][..., :20, :27]):
        assert compiled(small).equal(solver(small))
    assert torch.compile(other, fullgraph=True, backend="aot_eager")(pair[0]).equal(other(pair[0]))


def test_an_exported_program_runs_in_another_process_at_another_size(pair, tmp_path):
    solver, side = EBSRSolver(2.5, "gaussian:1", iterations=2), torch.export.Dim.AUTO
    program = torch.export.export(solver, pair[:1], dynamic_shapes=({2: side, 3: side},))
    torch.export.save(program, tmp_path / "solver.pt2")
    small = pair[1][..., :20, :27]
    torch.save((small, solver(small)), tmp_path / "case.pt")
    script = """import torch, torch_ebsr
small, expected = torch.load("case.pt")
print(torch.export.load("solver.pt2").module()(small).sub(expected).abs().max().item())"""
    assert float(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)) < 1e-5


class Laplacian(Prior):
    def forward(self, estimate):
        return 40 * FilterBank(self.filters, estimate.boundary)(estimate.image).abs() + 20, None


def test_other_solvers_and_priors_compile(pair):
    cases = [
        (EBSRSolver(2, prior=Laplacian(dct_filters()), iterations=2), pair[0]),
        (EBSRSolver(1, torch.rand(9, 9), prior=ClosedFormPrior(dct_filters()[:5]), iterations=2), pair[0]),
        (NBSRSolver(2, samples=2, burn_in=1, seed=3), pair[0]),
        (MultiFrameSolver(2, motion="translation", iterations=2), torch.cat([pair[0], pair[0].roll(1, -1)])),
    ]
    for solver, small in cases:
        assert torch.compile(solver, fullgraph=True, backend="aot_eager")(small).equal(solver(small)), solver


def test_gradients_survive_compilation(pair):
    solver, small = EBSRSolver(2, iterations=2, differentiable=True), pair[0].requires_grad_()
    eager, compiled = (
        torch.autograd.grad(call(small).square().sum(), small)[0]
        for call in (solver, torch.compile(solver, backend="aot_eager"))
    )
    assert compiled.equal(eager)
    for other in (torch.vmap(solver), lambda small: torch.export.export(solver, (small,))):
        with pytest.raises(ValueError, match="differentiable=True works with"):
            other(small)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_jit_trace(pair):
    solver, file = EBSRSolver(2), io.BytesIO()
    torch.jit.save(torch.jit.trace(solver, pair[0]), file)
    assert torch.jit.load(io.BytesIO(file.getvalue()))(pair[1]).equal(solver(pair[1]))


def test_vmap(pair):
    solver, batch, kernels = EBSRSolver(2, iterations=2), torch.cat(pair), torch.rand(2, 3, 3)
    assert torch.vmap(solver, 1)(batch.movedim(0, 1)).equal(solver(batch))
    torch.testing.assert_close(torch.vmap(solver)(batch, kernels), solver(batch, kernels), atol=1e-4, rtol=0)


@trained_priors
def test_flops_are_the_same_in_every_backend(pair, prior):
    counts = []
    for backend in ("fused", "torch", "accelerator"):
        solver = EBSRSolver(2, prior=prior, backend=backend, fixed_steps=True, cg_steps=5)
        with FlopCounterMode(display=False) as counter:
            solver(pair[0])
        counts.append(counter.get_total_flops())
    steps = 5 * (solver.iterations - 1 + solver.schedule.last_factor)
    weights_per_block = {"foe": 0, "adaptive": 4 * 9 * 48**2, "adaptive2": (4 + 8 / 4) * 9 * 64**2}[prior]
    stencil, network = 2 * 25 * steps * 64**2, 2 * weights_per_block * 32**2 * (solver.iterations - 1)
    assert stencil + network < min(counts) <= max(counts) < 1.15 * min(counts)


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@contextlib.contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


SETTINGS = {
    "half": lambda: default_dtype(torch.float16),
    "bfloat16": lambda: default_dtype(torch.bfloat16),
    "double": lambda: default_dtype(torch.float64),
    "meta": lambda: torch.device("meta"),
    "deterministic": deterministic,
}


@pytest.mark.parametrize("backend", ["auto", "torch", "accelerator"])
def test_global_settings_change_nothing(pair, backend):
    small, mask = compress(pair[0][0], 60), torch.rand(32, 32) > 0.1
    frames, options = (
        torch.stack([small.roll(shift, -1) for shift in range(4)]),
        {"iterations": 2, "cg_steps": 3, "backend": backend},
    )

    def results():
        return [
            EBSRSolver(2, **options)(small),
            EBSRSolver(1.5, prior="adaptive", color="all", jpeg="auto", **options)(small, mask=mask),
            EBSRSolver(2, prior="adaptive2", **options)(small),
            EBSRSolver(2, "auto", **options).posterior_std(small[:1], 1),
            MultiFrameSolver(2, **options)(frames),
        ]

    expected = results()
    for name, setting in SETTINGS.items():
        with setting():
            changed = results()
        torch.testing.assert_close({name: changed}, {name: expected}, atol=1e-5, rtol=0)


@pytest.mark.parametrize("options", [{}, {"jpeg": "auto"}, {"kernel": "auto"}])
def test_a_range_from_minus_one_to_one(pair, options):
    small = compress(pair[0][0], 50)
    unit, wide = (
        EBSRSolver(2, **options).solve(small),
        EBSRSolver(2, data_range=[-1, 1], **options).solve(2 * small - 1),
    )
    torch.testing.assert_close((wide.image + 1) / 2, unit.image, atol=1e-3, rtol=0)
    assert float(wide.noise_std / unit.noise_std) == pytest.approx(2, rel=0.01)
    with pytest.raises(ValueError, match=r"\(1, -1\)"):
        EBSRSolver(2, data_range=(1, -1))


@pytest.mark.parametrize(("prior", "most"), [("foe", 2000), ("adaptive", 3500), ("adaptive2", 2000)])
def test_launches_of_a_full_size_call(prior, most):
    solver = EBSRSolver(3, prior=prior, color="luma").to("meta")
    for _ in range(2):  # The first call also puts constants on the device.
        with LaunchCounter() as counter:
            solver(torch.empty(1, 3, 170, 170, device="meta"))
    assert 10 * solver.iterations * solver.cg_steps < counter.launches <= most


def test_a_solver_does_not_hoard_constants():
    solver, counts = EBSRSolver(2, iterations=1, cg_steps=1).to("meta"), []
    for level in range(1, 300):
        solver.degrade(torch.empty(1, 8, 8, device="meta"), [[1.0, 9.0, 1 / level]])
        counts.append(len(solver._constants))
    assert 0 < max(counts) <= 256


@trained_priors
@pytest.mark.parametrize("options", [{}, {"jpeg": 80, "color": "all", "size": (60, 66), "noise_std": 0.01}])
def test_fixed_steps_read_nothing_back_and_score_the_same(photo, prior, options):
    sharp = photo[:, :60, :66]
    default = EBSRSolver(3, prior=prior, **options)
    small = compress(default.degrade(sharp), 80) if options else default.degrade(sharp)
    scores, reads = [psnr(default(small), sharp)], []
    for fixed in (False, True):
        solver = EBSRSolver(3, prior=prior, backend="accelerator", fixed_steps=fixed, **options)
        with LaunchCounter() as counter:
            result = solver(small)
        scores.append(psnr(result, sharp))
        reads.append(counter.read_backs)
    assert reads[0] > 0 == reads[1]
    assert max(scores) - min(scores) < 0.03


@pytest.mark.parametrize("options", [{}, {"jpeg": 80, "color": "all", "size": (30, 33), "noise_std": 0.01}])
@pytest.mark.parametrize("prior", ["adaptive", "adaptive2"])
def test_fixed_steps_copy_nothing_from_the_host_after_one_call(options, prior):
    class Uploads(LaunchCounter):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            on_host = any(isinstance(part, torch.Tensor) and part.ndim and part.is_cpu for part in args)
            self.operations[func.__name__] += on_host and getattr(result, "is_meta", False)
            return result

    solver = EBSRSolver(2, prior=prior, fixed_steps=True, iterations=2, cg_steps=1, **options).to("meta")
    small, counts = torch.empty(3, 16, 16, device="meta"), []
    for _ in range(2):
        with Uploads() as counter:
            solver(small)
        counts.append(counter.launches)
    assert counts[0] > 0 == counts[1]


@pytest.mark.parametrize("options", [{"kernel": "auto"}, {"noise_model": "camera"}])
def test_fixed_steps_refuse_what_needs_the_host(pair, options):
    with pytest.raises(ValueError, match="fixed_steps never reads"):
        EBSRSolver(2, fixed_steps=True, **options)(pair[0])


@trained_priors
def test_no_float64_reaches_a_device_that_lacks_it(pair, prior):
    class Dtypes(LaunchCounter):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.operations[func.__name__] += getattr(result, "is_meta", False) and result.dtype == torch.float64
            return result

    solver, counts = EBSRSolver(1.5, prior=prior, color="all", iterations=2, cg_steps=1), []
    for dtype in (torch.float64, torch.float32):
        with Dtypes() as counter:
            solver.solve(pair[0].to("meta", dtype))
            solver(pair[0].to("meta", dtype), jpeg=50)
        counts.append(counter.launches)
    assert counts[0] > 0 == counts[1]
