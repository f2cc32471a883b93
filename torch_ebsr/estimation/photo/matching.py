"""The white noise that stands for a given correlated noise."""

import torch
from torch import Tensor

from .patches import orthogonal_planes

# In cycles per pixel, for luma and for chroma. The solver does best when it is told the noise's power in these bands.
MATCHED_BANDS = ((0.05, 0.16), (0.03, 0.12))


def matched_levels(noise: Tensor) -> Tensor:
    """The deviations of white noise, in luma and in chroma, with the power that ``(C, h, h)`` has in those bands."""
    side = noise.shape[-1]
    power = torch.view_as_real(torch.fft.rfft2(orthogonal_planes(noise), norm="ortho")).square().sum(-1)
    radii = torch.fft.fftfreq(side, device=noise.device)[:, None].hypot(torch.fft.rfftfreq(side, device=noise.device))
    luma, chroma = ((radii >= low) & (radii < high) for low, high in MATCHED_BANDS)
    return torch.stack([power[0, luma].mean(), power[1:, chroma].mean()]).sqrt()
