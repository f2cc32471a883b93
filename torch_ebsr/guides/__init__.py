"""A pretrained network as the solver's guide: loading it, meeting its needs, and judging its image."""

from .network import Guide, GuideLike

__all__ = ["Guide", "GuideLike"]
