"""The solver among other people's modules, tensors and transforms."""

import pytest
import torch
from torch import nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from torch_ebsr import Degradation, EBSRSolver, MultiFrameSolver, estimate_kernel
from torch_ebsr.evaluation import psnr
from torch_ebsr.observations.photon import censored
from torch_ebsr.priors.store import PRIOR_NAMES
from torch_ebsr.transforms import SuperResolve


@pytest.mark.parametrize("prior", PRIOR_NAMES)
def test_initialising_a_model_leaves_the_prior_alone(prior):
    def init(module):
        for parameter in module.parameters(recurse=False):
            nn.init.zeros_(parameter)

    model = nn.Sequential(nn.Conv2d(3, 3, 1), EBSRSolver(2, prior=prior)).apply(init)
    assert not model[0].weight.any()
    torch.testing.assert_close(model[1].state_dict(), EBSRSolver(2, prior=prior).state_dict(), atol=0, rtol=0)


class Placed(torch.Tensor):
    """Like MONAI's MetaTensor, it hands its geometry on to whatever is computed from it."""

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        result = super().__torch_function__(func, types, args, kwargs)
        if isinstance(result, Placed):
            result.spacing = 1.0
        return result


def test_a_tensor_subclass_gives_plain_results(photo):
    lr, solver = photo[:, :16, :16], EBSRSolver(2, iterations=2)
    calls = [
        lambda x: solver(x, mask=x[:1] > 0.1),
        lambda x: solver.solve(x).variances,
        lambda x: MultiFrameSolver(2, iterations=2)([x, x]),
        lambda x: estimate_kernel(x, 2),
        *(solver.degrade, solver.interpolate, Degradation.of(2).apply, SuperResolve(2, iterations=2)),
    ]
    for call in calls:
        result = call(lr.as_subclass(Placed))
        assert type(result) is torch.Tensor and result.equal(call(lr))


@pytest.mark.parametrize("size", [37, [37], (28, 28), (16, 20), 13])
def test_sizes_are_those_of_torchvisions_resize(small, size):
    image = v2.functional.to_image(small)
    boxes = tv_tensors.BoundingBoxes([[2.0, 4, 20, 12]], format="XYXY", canvas_size=(24, 32))
    given = (image, small, boxes, tv_tensors.Mask(image[0] > 99))
    ours, theirs = SuperResolve(size=size)(*given), v2.Resize(size, v2.InterpolationMode.BICUBIC)(*given)
    assert (ours[0].shape, ours[1].size, ours[3].shape) == (theirs[0].shape, theirs[1].size, theirs[3].shape)
    assert ours[0].dtype == torch.uint8 and psnr(ours[0] / 255, theirs[0] / 255) > 30
    torch.testing.assert_close(ours[2], theirs[2])


def test_clipped_counts_need_no_kernel_that_apples_gpus_lack(monkeypatch):
    class OnApple(torch.Tensor):
        device = torch.device("mps")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    def on_the_cpu_only(x, log_ndtr=torch.special.log_ndtr):
        assert x.device.type == "cpu"
        return log_ndtr(x)

    parts, move = (torch.ones(5), torch.linspace(-2, 3, 5), torch.ones(5)), torch.Tensor.to
    expected = censored(*parts)
    monkeypatch.setattr(torch.special, "log_ndtr", on_the_cpu_only)
    monkeypatch.setattr(torch.Tensor, "to", lambda x, where: x if where == OnApple.device else move(x, where))
    assert all(map(torch.equal, censored(*(part.as_subclass(OnApple) for part in parts)), expected))
