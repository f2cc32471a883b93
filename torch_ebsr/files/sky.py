"""The header of a FITS image, and how its place on the sky is kept when the pixels shrink.

The keywords are those of the FITS standard 4.0, section 8, of the SIP convention (Shupe et al. 2005), and of IRAF.
"""

import re
from collections.abc import Callable
from typing import Any

from ..operators.grid import Stretch

#: Those of a FITS header, each as its keyword, value and comment.
Cards = tuple[tuple[str, Any, str], ...]
#: Distortions by table, plate solutions and regions of the detector, all of which are tied to the old pixels.
TIED_TO_PIXELS = re.compile(
    r"C[PQ](DIS|ERR)\d\w?|D[PQ]\d.*|D2IM.*|AMD(RE)?[XY]\d+|PPO\d|CNPIX\d|[XY]PIXELSZ|PLT(RA|DEC)\w+|(DATA|TRIM|BIAS)SEC"
)
#: All that takes part in the way from a pixel to its place.
OF_COORDINATES = re.compile(
    r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|LT[VM]|WAT|P[CVS]|CD|[AB]P?_)\d.*|[AB]P?_(ORDER|DMAX)"
    r"|(WCSAXES|WCSNAME|LONPOLE|LATPOLE|RADESYS|RADECSYS|EQUINOX|EPOCH)[A-Z]?"
)
_PC = r"PC(?:\d_\d|00\d00\d)"
_SIZE_X, _SIZE_Y = ("XPIXSZ", "PIXSIZE1", "PIXSCAL1", "SECPIX1"), ("YPIXSZ", "PIXSIZE2", "PIXSCAL2", "SECPIX2")
_SIZE_OF_BOTH = ("PIXSCALE", "PIXSCAL", "SECPIX")
_AREA = ("PIXAR_SR", "PIXAR_A2")


def _with_defaults(cards: Cards) -> Cards:
    """With the keywords that the standard lets a header leave out, and whose default would no longer hold."""
    names, added = {name for name, _, _ in cards}, []
    pattern = rf"(?:(?:CTYPE|CRVAL|CRPIX|CDELT)[12]|{_PC})([A-Z]?)"
    for system in sorted({found[1] for name in names if (found := re.fullmatch(pattern, name))}):
        has_pc, has_cd, has_angle, has_polynomial = (
            any(re.fullmatch(kind + system, name) for name in names)
            for kind in (_PC, r"CD\d_\d", r"CROTA\d", r"PV\d_\d+")
        )
        defaults = {f"CRPIX{axis}": 0.0 for axis in (1, 2)}
        # A polynomial acts between PC and CDELT, so PC must take the change.
        if has_pc or (has_polynomial and not has_cd and not has_angle):
            defaults |= {f"PC{axis}_{axis}": 1.0 for axis in (1, 2) if f"PC00{axis}00{axis}" not in names}
        elif not has_cd:
            defaults |= {f"CDELT{axis}": 1.0 for axis in (1, 2)}
        added += [(name + system, value, "") for name, value in defaults.items()]
    if any(re.fullmatch(r"LTV[12]|LTM[12]_[12]", name) for name in names):
        added += [("LTV1", 0.0, ""), ("LTV2", 0.0, ""), ("LTM1_1", 1.0, ""), ("LTM2_2", 1.0, "")]
    return (*cards, *(card for card in added if card[0] not in names))


def _enlarged_value(name: str, value: float, y: Stretch, x: Stretch, with_pc: set[str]) -> float:
    """``with_pc`` holds the letters of the systems that have a PC matrix, and so keep their CDELT."""

    def factor(axis: str) -> float:
        return {"1": x.factor, "A": x.factor, "2": y.factor, "B": y.factor}.get(axis, 1.0)

    def place(axis: str) -> float:
        """The first pixel's centre is at 1, so the edge is at a half."""
        return (value - 0.5) * factor(axis) - (x if axis == "1" else y).shift + 0.5

    rules: dict[str, Callable[..., float]] = {
        r"(?:CRPIX|LTV)([12])[A-Z]?": place,
        r"(?:CD|PC)(?:\d_|00\d00)(\d)[A-Z]?": lambda axis: value / factor(axis),
        r"CDELT(\d)([A-Z]?)": lambda axis, system: value if system in with_pc else value / factor(axis),
        r"([AB])P?_(\d+)_(\d+)": lambda axis, p, q: value * factor(axis) / x.factor ** int(p) / y.factor ** int(q),
        r"([AB])_DMAX": lambda axis: value * factor(axis),
        r"LTM(\d)_\d": lambda axis: value * factor(axis),
        "|".join(_SIZE_X + _SIZE_OF_BOTH): lambda: value / x.factor,
        "|".join(_SIZE_Y): lambda: value / y.factor,
        "|".join(_AREA): lambda: value / (x.factor * y.factor),
    }
    matches = ((re.fullmatch(pattern, name), rule) for pattern, rule in rules.items())
    return next((rule(*found.groups()) for found, rule in matches if found), value)


def enlarge_cards(cards: Cards, y: Stretch, x: Stretch) -> Cards:
    """Keep every star where it is."""
    if not cards or (x.factor, y.factor) == (1, 1):
        return cards
    cards = _with_defaults(cards)
    with_pc = {found[1] for name, _, _ in cards if (found := re.fullmatch(rf"{_PC}([A-Z]?)", name))}

    def enlarged(name: str, value: Any) -> Any:
        return _enlarged_value(name, value, y, x, with_pc) if type(value) in (int, float) else value

    kept = (card for card in cards if x.factor == y.factor or card[0] not in _SIZE_OF_BOTH)
    note = f"Enlarged {x.factor:.6g} x {y.factor:.6g} times. Values are per pixel of the input."
    return (*((name, enlarged(name, value), comment) for name, value, comment in kept), ("HISTORY", note, ""))
