"""Where an enlargement takes each place in a picture."""

from typing import NamedTuple


class Stretch(NamedTuple):
    """One axis of an enlargement: what lay ``p`` pixels from the edge comes to lie at ``factor · p − shift``."""

    factor: float
    shift: float = 0.0
