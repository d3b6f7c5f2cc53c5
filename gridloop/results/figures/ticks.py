"""Makes the ticks of an axis plain to read."""

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import AutoLocator, ScalarFormatter

TICK_STEPS = [1, 2, 5, 10]
LETTERS_PER_INCH = 15  # at 8 points
_LEAST_RELATIVE_RANGE = 1e-6
_PLAIN_POWERS = (-4, 6)  # beyond these, ticks are written with a power of ten
_SUPERSCRIPTS = str.maketrans("\N{MINUS SIGN}-0123456789", "⁻⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def tidy_ticks(axes: Axes) -> None:
    """Give the linear axes round ticks that show their whole values and do not overlap."""
    _avoid_ticks_of_rounding_noise(axes)
    _plain_ticks(axes.xaxis)
    _plain_ticks(axes.yaxis)
    _keep_x_ticks_apart(axes)


def _avoid_ticks_of_rounding_noise(axes: Axes) -> None:
    low, high = axes.get_ylim()
    least = _LEAST_RELATIVE_RANGE * abs(high)
    if abs(high - low) < least:
        axes.set_ylim(low - least, high + least)


def _keep_x_ticks_apart(axes: Axes) -> None:
    """Use fewer ticks if their labels are long. matplotlib expects about four letters."""
    if type(locator := axes.xaxis.get_major_locator()) is AutoLocator:
        labels = axes.xaxis.get_major_formatter().format_ticks(list(locator()))
        letters = max(map(len, labels))
        if letters > 4:
            room = LETTERS_PER_INCH * axes.bbox.width / axes.figure.dpi
            locator.set_params(nbins=max(2, int(room / (letters + 1))))


def _plain_ticks(axis: Axis) -> None:
    if type(locator := axis.get_major_locator()) is AutoLocator:
        locator.set_params(steps=TICK_STEPS, min_n_ticks=3)
    if type(axis.get_major_formatter()) is ScalarFormatter:
        axis.set_major_formatter(_WholeValues())


class _WholeValues(ScalarFormatter):
    """Each tick shows its whole value. An offset or a factor in a corner is easily overlooked."""

    def __init__(self) -> None:
        super().__init__(useOffset=False, useMathText=False)
        self.set_powerlimits(_PLAIN_POWERS)

    def __call__(self, x: float, pos: int | None = None) -> str:
        digits = super().__call__(x, pos)
        exponent = super().get_offset().partition("e")[2]
        if not exponent:
            return digits
        power = f"\N{MULTIPLICATION SIGN}10{exponent.translate(_SUPERSCRIPTS)}"
        return digits + power if digits.strip("0.") else "0"

    def get_offset(self) -> str:
        """Return no text for the corner."""
        return ""
