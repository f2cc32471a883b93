"""Dense twins of the operators, built from scipy and NumPy alone."""

import numpy as np
from scipy import ndimage, signal

NUMPY_MODES = {"symmetric": "symmetric", "replicate": "edge", "circular": "wrap"}
SCIPY_MODES = {"symmetric": "reflect", "replicate": "nearest", "circular": "wrap"}


def matrix(function, shape):
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack([function(image).ravel() for image in basis], 1)


def reduce(image, kernel, scale, align, boundary):
    kernel = np.asarray(kernel) / np.sum(kernel)
    first = [size // 2 for size in kernel.shape]
    if align == "center" and scale > 1:
        half_pixel = np.array([-1, 9, 9, -1]) / 16
        for axis, shape in enumerate([(4, 1), (1, 4)]):
            if (kernel.shape[axis] - scale) % 2:
                kernel = signal.convolve2d(kernel, half_pixel.reshape(shape))
        first = [(size + scale) // 2 - 1 for size in kernel.shape]
    margin = max(kernel.shape) + scale
    full = signal.convolve2d(np.pad(image, margin, NUMPY_MODES[boundary]), kernel)
    return full[margin + first[0] :, margin + first[1] :][: image.shape[0] : scale, : image.shape[1] : scale]


def blur_matrix(shape, kernel, scale, align, boundary):
    return matrix(lambda image: reduce(image, kernel, scale, align, boundary), shape)


def filter_matrix(shape, filters, boundary):
    mode = SCIPY_MODES[boundary]
    return matrix(lambda image: np.stack([ndimage.correlate(image, one, mode=mode) for one in filters]), shape)


def posterior(solver, kernel, small, noise_std):
    """Mean and covariance for one grey image, given the variances that the solver found."""
    variances = solver.solve(small, noise_std=noise_std).variances[0].numpy()
    shape = variances.shape[1:]
    blur = blur_matrix(shape, kernel, solver.scale, solver.align, solver.boundary)
    filters = filter_matrix(shape, solver.prior.matching(small).filters.numpy(), solver.boundary)
    covariance = np.linalg.inv(blur.T @ blur / noise_std**2 + filters.T @ (filters / variances.reshape(-1, 1)))
    return covariance @ blur.T @ small.numpy().ravel() / noise_std**2, covariance
