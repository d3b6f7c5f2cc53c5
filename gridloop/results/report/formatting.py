"""Formats figures for people to read. An undefined figure is shown as a dash."""

from collections.abc import Iterable

from gridloop.core.shown_units import shown_unit, unstated_group_unit
from gridloop.results.scoring.summary_types import EstimatorScores

NOTHING = "\u2013"
TIMES = "\u00d7"


def number(value: float | None) -> str:
    """Return an integer in full, and any other number with three significant digits."""
    if value is None:
        return NOTHING
    is_integer = isinstance(value, int) and not isinstance(value, bool)
    if value == 0 or is_integer:
        return f"{value:,.0f}"
    if 1e-4 <= abs(value) < 999.5:
        return f"{value:#.3g}".rstrip(".")
    return f"{value:.2e}"


def with_unit(value: float | None, unit: str) -> str:
    """Return a `number` and its unit."""
    return NOTHING if value is None else f"{number(value)} {shown_unit(unit)}".rstrip()


def whole(value: float | None) -> str:
    """Return a count in full. The mean of several is rounded to a whole number."""
    return NOTHING if value is None else f"{value:,.0f}"


def percent(value: float | None) -> str:
    """Return a fraction in per cent. Only exactly 0 and 1 are shown as 0 % and 100 %."""
    if value is None:
        return NOTHING
    if value in (0, 1):
        return f"{100 * value:.0f} %"
    return f"{100 * min(max(value, 0.001), 0.999):.1f} %"


def hundredths(value: float | None) -> str:
    """Return a score from -1 to 1 with two decimals. Only exactly 1 is shown as 1.00."""
    if value is None:
        return NOTHING
    return f"{value if value == 1 else min(value, 0.99):z.2f}"


def ratio(value: float) -> str:
    """Return a ratio with two decimals, or more where two significant digits need them."""
    if 0.1 <= value < 100:
        return f"{value:.2f}"
    if 1e-4 <= value < 0.1:
        return f"{value:#.2g}"
    return number(value)


def seconds(value: float | None) -> str:
    """Return a time that is given in seconds, in s or ms, with its unit."""
    if value is None:
        return NOTHING
    if value >= 0.9995 or value == 0:
        return f"{value:.3g} s"
    return f"{1e3 * value:.3g} ms"


def milliseconds(value: float | None) -> str:
    """Return a time that is given in seconds as a number of milliseconds, without the unit."""
    if value is None:
        return NOTHING
    decimals = 2 if 0 < value < 0.01 else 0
    return f"{1e3 * value:.{decimals}f}"


def group_unit(group: str, all_scores: Iterable[EstimatorScores]) -> str:
    """Return the unit of a group's pooled errors, or "" if it has none or the scores disagree."""
    stated = {scores.get("group_units", {}).get(group) for scores in all_scores}
    units = {unit for unit in stated if unit is not None} or {unstated_group_unit(group)}
    return shown_unit(units.pop()) if len(units) == 1 else ""
