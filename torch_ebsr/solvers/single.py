"""`EBSRSolver`: the method as a module."""

from .base import Solver
from .solve import Solution


class EBSRSolver(Solver[Solution]):
    """Empirical Bayesian super-resolution (Zhang, Wipf and Zhang).

    The model is ``y = A x + noise``, where ``A`` blurs and decimates, and each filter response ``(K_l x)_i`` is
    Gaussian with a variance ``γ_li`` of its own. The solver estimates the noise level, then alternates between the
    posterior mean of ``x`` and γ. It is deterministic, keeps no state between calls, and treats each image alone.

    Images are ``(..., C, h, w)`` and come back as ``(..., C, round(scale·h), round(scale·w))`` with the same dtype and
    device. Floats are not clamped. Integers are rounded and clamped.

    What is stated is believed, and what is left out is found in each image.

    Args:
        scale: Any number from 1 to 8, or (vertical, horizontal). Scale 1 deblurs, or with the kernel ``"none"``
            denoises.
        kernel: ``"bicubic"`` (MATLAB's), ``"box"``, ``"none"``, ``"aliased"``, ``"gaussian:SIGMA[:SIZE]"``, a 2-D
            array, or one of these per image. None is bicubic, unless the input is plainly aliased.
            ``(1 or N, C, k, k)`` has one for each channel.
            It is a true convolution on the output grid, and is normalised to sum 1.
            ``"auto"`` estimates a smooth kernel for each image, ``"auto:photo"`` that of a real camera, and
            ``"auto:motion[:SIZE]"`` one of camera shake, for which a symmetric boundary is opened.
        operator: A `LinearOperator`, in place of the scale and the kernel. A call then takes its data ``(N, ...)``.
        mosaic: A Bayer pattern such as ``"RGGB"``. A call then takes raw values ``(..., 1, h, w)``, and returns RGB.
        size: The result's (height, width), in place of the scale. None for one side keeps the proportions.
        jpeg: How the input was compressed: a quality from 1 to 100, quantisation tables, a `Compression`, or one of
            these per image. ``"auto"`` finds it in the pixels, and does nothing if they were never compressed.
        align: Input pixel ``i`` lies at ``s·i + (s−1)/2`` (``"center"``) or at ``s·i`` (``"corner"``).
        boundary: How the image continues past its edge: ``"symmetric"``, ``"replicate"``, ``"circular"``, or
            ``"open"``, which assumes nothing and suits real photographs with a wide blur.
        noise_std: The level of white noise in each channel, in the input's units, or a map of it with the input's
            height and width. None estimates it for each image.
        noise_model: The kind of noise to estimate, such as ``"white"`` or ``"photon"``, ``"auto"`` to choose the kind
            for each image and to look for clipped lights and impulses, or a `Noise` that states it.
        degradation: A `Degradation`, or the path of a saved one. It takes the place of the kernel, the compression,
            the alignment, the boundary and the noise, and gives the scale if that is left out.
        bounds: The (lowest, highest) value of the result, in the input's units. Either may be None.
        prior: ``"foe"`` (the paper's), ``"adaptive3"`` (the best), another shipped name, the path of a prior file,
            or a `Prior`.
        guide: A network for bicubic reductions, whose image becomes the prior's mean: a module, a callable, a spandrel
            model, the path of a checkpoint, or a `Guide`. It implies ``color="all"``.
        iterations: The paper's ``T``. The default is the prior's own.
        color: For RGB, ``"luma"`` solves luma and interpolates chroma, and ``"all"`` solves both.
        data_range: The value of white, or (black, white). None finds it in each image.
        backend: ``"torch"``, ``"fused"`` (CPU, needs Numba), ``"accelerator"`` (for GPUs) or ``"auto"``.
        tile: The side of a tile in output pixels. None tiles large images only, and 0 never does.
        cg_steps: The most conjugate gradient steps in one iteration. The default is the prior's own.
        cg_tolerance: The fall of the residual at which a solve stops early. None leaves it to the prior.
        ensemble: Return the mean over the eight flips and turns of the problem, which takes eight times as long.
        fixed_steps: Take every CG step and never read a value on the host, so that a CUDA graph can hold the call.
            What is left out is then bicubic, uncompressed, with white noise and in the type's range.
        differentiable: Record gradients for the input, a kernel that is a tensor, the prior and the guide.
    """
