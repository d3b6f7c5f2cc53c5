"""Shows the set-points and the controller that `gridloop check` has found."""

from collections.abc import Sequence

from gridloop.cli.terminal import say, show_rows
from gridloop.core.errors import listing
from gridloop.core.shown_units import shown_unit
from gridloop.hil.check_control import ControlCheck, SetPointCheck

_MOST_SINGLE_ROWS = 24
_MOST_ROWS = 40
_NAMES_SHOWN = 12


def show_set_points(set_points: Sequence[SetPointCheck]) -> None:
    """Show a row for each set-point, or for each pattern if there are many."""
    if not set_points:
        return
    is_grouped = len(set_points) > _MOST_SINGLE_ROWS
    groups: dict[tuple[str, str], list[SetPointCheck]] = {}
    for set_point in set_points:
        name = _pattern_of(set_point["name"]) if is_grouped else set_point["name"]
        groups.setdefault((name, set_point["unit"]), []).append(set_point)
    rows = []
    for (pattern, unit), group in list(groups.items())[:_MOST_ROWS]:
        rows.append(
            [
                f"{pattern} ({len(group)})" if len(group) > 1 else group[0]["name"],
                shown_unit(unit),
                _span([member["low"] for member in group]),
                _span([member["high"] for member in group]),
                _span([member["ramp"] for member in group]),
                _span([member["initial"] for member in group]),
            ]
        )
    show_rows(["Set-point", "unit", "min", "max", "ramp per s", "at the start"], rows)
    if len(rows) < len(set_points):
        say(f"--json lists all {len(set_points)} set-points.\n")


def show_controller(control: ControlCheck) -> None:
    """Show where the controller runs, what it gets and sets, and when."""
    timing = control["timing"]
    estimator = f"'{control['estimator']}'"
    source = "the truth at the frames of" if control["ideal"] else "the estimates of"
    link = f", then the link '{timing['link']}'" if timing["link"] else ""
    fallback = "never: the last set-point holds"
    if timing["fallback_after"] is not None:
        fallback = f"to the schedule, after {timing['fallback_after']:g} s without a set-point"
    rows = [
        ["target", control["target"]],
        ["gets", f"{source} {estimator}"],
        ["inputs", _names(control["inputs"])],
        ["outputs", _names(control["outputs"])],
        ["delay", f"{timing['delay']:g} s{link}"],
        ["fallback", fallback],
    ]
    show_rows(["Controller", control["kind"]], rows)


def _pattern_of(name: str) -> str:
    """Return a name with a star for its element, as in `gen.*.vref` or `valve.*`."""
    parts = name.split(".")
    if len(parts) > 2:
        return f"{parts[0]}.*.{parts[-1]}"
    return f"{parts[0]}.*" if len(parts) == 2 else name


def _span(limits: Sequence[float | None]) -> str:
    """Return the range of a group's numbers. None stands for no limit."""
    numbers = [limit for limit in limits if limit is not None]
    if not numbers:
        return "none"
    ends = " to ".join(dict.fromkeys(f"{end:g}" for end in (min(numbers), max(numbers))))
    return ends if len(numbers) == len(limits) else f"{ends}, or none"


def _names(names: list[str] | None) -> str:
    if names is None:
        return "not checked, since it runs on another machine"
    return listing(names, _NAMES_SHOWN) if names else "none"
