"""The two steps that alternate at each resolution in the search for camera shake: the image, then the kernel."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import irfft2, rfft2

from ...operators.blur import fft_length

# The image step begins by freeing only squared gradients above this, and halves the bar until the coupling is reached.
FIRST_BAR, LAST_COUPLING = 20_000.0, 40.0
# The variances of the noise and of a gradient, in the stationary model of what the image step leaves uncertain.
NOISE_VARIANCE, GRADIENT_VARIANCE = 2.0, 30.0
# The kernel step weighs each frequency by its residual's precision. The image step leaves out texture, whose gradients
# have about this variance times the Laplacian to minus this power, and noise adds to that.
MISFIT_VARIANCE, WHITENING = 100.0, 0.3
# The residual's pixels are not independent, so the prior on the taps counts this many times.
TAP_PRIOR_WEIGHT = 2.5
# The least standard deviation of a tap, as a share of a typical tap on the trace. It lets the trace grow.
TAP_FLOOR = 0.05
# A tap is dropped where the mean of its neighbourhood is below a share of the largest such mean. Noise speckles the
# kernel, so the share rises between these limits until the noise has this deviation. A clean image keeps faint traces.
PRUNING, FULL_PRUNING_NOISE = (0.02, 0.05), 1.5
KERNEL_STEPS = 20


def _gradients(x: Tensor) -> Tensor:
    return torch.stack([x.roll(-1, 0) - x, x.roll(-1, 1) - x])


def _gradients_adjoint(g: Tensor) -> Tensor:
    return g[0].roll(1, 0) + g[1].roll(1, 1) - g[0] - g[1]


def _power(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()


def _neighbourhood(kernel: Tensor) -> Tensor:
    return F.avg_pool2d(kernel[None], 3, 1, 1)[0]


def _periodic(image: Tensor, shape: tuple[int, int]) -> Tensor:
    """Extend to ``shape`` with ramps that lead from each edge to the opposite one."""
    for length in shape:
        ramp = torch.linspace(0, 1, length - len(image) + 2, dtype=image.dtype, device=image.device)[1:-1, None]
        image = torch.cat([image, image[-1].lerp(image[0], ramp)]).T
    return image.contiguous()


def nonnegative_minimum(autocorrelation: Tensor, ridge: Tensor, target: Tensor, start: Tensor, steps: int) -> Tensor:
    """Minimise ``½ kᵀ(T + diag(ridge)) k − targetᵀ k`` over ``k ≥ 0``, by accelerated proximal gradient steps.

    ``T`` is the Toeplitz matrix of a periodic ``autocorrelation`` whose lag 0 is its first element.
    """
    side = len(start)
    shape = (fft_length(2 * side - 1),) * 2
    lags = autocorrelation.roll((side - 1, side - 1), (0, 1))[: 2 * side - 1, : 2 * side - 1]
    spare = shape[0] - len(lags)
    spectrum = rfft2(F.pad(lags, (0, spare, 0, spare)).roll((1 - side, 1 - side), (0, 1))).real
    largest = spectrum.max()
    descent, pull, shrinkage = 1 - spectrum / largest, target / largest, 1 / (1 + ridge / largest)
    kernel = ahead = start
    for step in range(steps):
        new = (irfft2(rfft2(ahead, shape) * descent, shape)[:side, :side] + pull).clamp_min_(0).mul_(shrinkage)
        kernel, ahead = new, kernel.lerp(new, 1 + step / (step + 3))
    return kernel


class Level:
    """A blurred image ``(h, w)`` on a larger, periodic canvas, for kernels of an odd ``side``.

    The canvas outside the image is missing data, and each kernel step fills it with what the model predicts. So every
    operator is a product of spectra, and yet nothing is assumed about the scene beyond the frame.
    """

    def __init__(self, blurred: Tensor, side: int, noise_variance: float) -> None:
        height, width = blurred.shape
        self.shape = (fft_length(height + side + 3), fft_length(width + side + 3))
        self.radius, self.pixels = side // 2, blurred.numel()
        # A kernel begins at the canvas's origin, so it moves the image by its radius.
        self.blurred = _periodic(blurred - blurred.mean(), self.shape).roll((self.radius,) * 2, (0, 1))
        self.seen = torch.zeros_like(self.blurred)
        self.seen[self.radius :, self.radius :][:height, :width] = 1
        self.seen_gradients = self.seen * torch.stack([self.seen.roll(-1, 0), self.seen.roll(-1, 1)])
        rows, columns = (
            4 * (math.pi / length * torch.arange(length, device=blurred.device).to(blurred)).sin().square()
            for length in self.shape
        )
        self.laplacian = rows[:, None] + columns[: self.shape[1] // 2 + 1]
        self.pruning = float(np.interp(math.sqrt(noise_variance), (0, FULL_PRUNING_NOISE), PRUNING))
        whitening = (self.laplacian / 2 + 0.02) ** WHITENING
        self.weights = whitening / (1 + noise_variance / MISFIT_VARIANCE * whitening * self.laplacian)

    def sharp_edges(self, kernel: Tensor, price: float) -> Tensor:
        """An image that explains the data with few gradients, each of which costs ``price`` in squared error.

        Every gradient's variance is either zero or free, as in sparse Bayesian learning once it has converged. They
        are chosen afresh at each call, strongest first, so that edges fitted to an earlier kernel do not persist.
        """
        response = rfft2(kernel, self.shape)
        data, power = rfft2(self.blurred) * response.conj_physical(), _power(response)
        image, coupling = self.blurred.roll((-self.radius,) * 2, (0, 1)), price / FIRST_BAR
        while coupling < LAST_COUPLING:
            gradients = _gradients(image)
            gradients *= gradients[0].square() + gradients[1].square() > price / coupling
            spectrum = rfft2(_gradients_adjoint(gradients)).mul_(coupling).add_(data)
            image = irfft2(spectrum.mul_((power + coupling * self.laplacian).reciprocal_()), self.shape)
            coupling *= 2
        return image

    def better_kernel(self, kernel: Tensor, image: Tensor) -> Tensor:
        """One step of expectation maximisation: the kernel that best maps the gradients of ``image`` to the data's.

        The image's posterior covariance is added to its autocorrelation, which keeps the kernel from fitting noise.
        Each tap has a Gaussian prior whose variance is estimated from its neighbours, which keeps the trace thin.
        """
        response, spectrum = rfft2(kernel, self.shape), rfft2(image)
        predicted = irfft2(response * spectrum, self.shape)
        self.blurred = predicted.lerp(self.blurred, self.seen)
        residual = _gradients(self.blurred - predicted) * self.seen_gradients
        covariance = NOISE_VARIANCE / (_power(response) + NOISE_VARIANCE / GRADIENT_VARIANCE * self.laplacian)
        moments = (_power(spectrum) + self.pixels * covariance) * self.laplacian
        data = response * spectrum * self.laplacian + rfft2(_gradients_adjoint(residual))
        target = irfft2(data * spectrum.conj_physical() * self.weights, self.shape)[: len(kernel), : len(kernel)]
        tap_variances = (_neighbourhood(kernel) + TAP_FLOOR * kernel.square().sum()).square()
        ridge = TAP_PRIOR_WEIGHT * residual.square().sum() / (2 * self.pixels) / tap_variances
        new = nonnegative_minimum(irfft2(moments * self.weights, self.shape), ridge, target, kernel, KERNEL_STEPS)
        around = _neighbourhood(new)
        new *= around > self.pruning * around.max()
        return new / new.sum() if new.sum() > 0 else kernel
