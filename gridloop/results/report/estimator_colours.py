"""Gives each estimator a colour that follows from its name, and so is the same on every page."""

import colorsys
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, count

# The first four are Okabe and Ito's. All were chosen to differ from each other, from the red of
# faults, and from black and grey, also for readers who confuse red and green.
_ORANGE = "#E69F00"
_BLUE = "#0072B2"
_GREEN = "#009E73"
_SKY = "#56B4E9"
_PINK = "#FF88CC"
_KHAKI = "#AA9955"
_LIME = "#99CC66"

_BUNDLED = {
    "paper": _ORANGE,
    "improved": _BLUE,
    "wls": _GREEN,
    "tuned": _PINK,
    "told": _LIME,
    "periodic": _GREEN,
    "baseline": _GREEN,
    "static": _SKY,
    "isolated": _SKY,
    "pece": _SKY,
    "blind": _KHAKI,
    "unprocessed": _KHAKI,
    "diagonal": _KHAKI,
    "uncorrected": _GREEN,
    "readings": _SKY,
    "lossless": _SKY,
}
"""Names with one colour meet in no bundled scenario. If they do meet, the earlier one keeps it."""

_FOR_OTHERS = ("#4422BB", "#E055FF", "#880077", "#006655", "#7755FF")
_GOLDEN_RATIO = 0.6180339887


def colours_of(names: Iterable[str]) -> dict[str, str]:
    """Return a different colour, as `#RRGGBB`, for each name. Their order does not matter.

    A name gets another than its usual colour only if another name on the page has the same one.
    """
    given = list(dict.fromkeys(names))
    ordered = [name for name in _BUNDLED if name in given] + sorted(set(given) - set(_BUNDLED))
    colours: dict[str, str] = {}
    for name in ordered:
        if (usual := next(_choices(name))) not in colours.values():
            colours[name] = usual
    for name in ordered:
        if name not in colours:
            taken = set(colours.values())
            colours[name] = next(colour for colour in _choices(name) if colour not in taken)
    return {name: colours[name] for name in given}


def _choices(name: str) -> Iterator[str]:
    """Yield the colours that a name may get, without end, from its usual one on."""
    start = zlib.crc32(name.encode(errors="replace")) % len(_FOR_OTHERS)
    usual = [_BUNDLED[name]] if name in _BUNDLED else []
    return chain(
        usual,
        _FOR_OTHERS[start:],
        _FOR_OTHERS[:start],
        reversed(_BUNDLED.values()),
        map(_further_colour, count()),
    )


def _further_colour(index: int) -> str:
    """Spread hues from yellow to magenta, which leaves out red, at three levels of lightness."""
    hue = 0.14 + 0.74 * (index * _GOLDEN_RATIO % 1)
    channels = colorsys.hls_to_rgb(hue, (0.3, 0.45, 0.6)[index % 3], 0.65)
    return "#" + "".join(f"{round(255 * channel):02X}" for channel in channels)
