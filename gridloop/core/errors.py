"""The errors that a user is meant to read, and help with wording them."""

from collections.abc import Iterable
from difflib import get_close_matches

KeyPath = tuple[str | int, ...]
"""The place of a key in a scenario, such as `("faults", 0, "size")`."""


class GridloopError(Exception):
    """The base of gridloop's errors. Its message says all that the user needs to know."""

    def _render_traceback_(self) -> list[str]:
        """Return what IPython shows in place of a traceback."""
        return [f"{type(self).__name__}: {self}"]


class InputError(GridloopError):
    """A scenario, file or argument is wrong."""


class RunError(GridloopError):
    """The input was valid, but the run could not start or go on."""


class StepMissedError(RunError):
    """An adapter got no answer to one frame. That step is `missing`, and the next may work."""


class EstimatorLostError(RunError):
    """An adapter cannot reach its estimator any more. The message continues "The estimator ..."."""


class OptionError(InputError, ValueError):
    """One key of a scenario is wrong.

    A part raises it with the key's path inside its own table, as in
    `OptionError(("rate",), "should be below 100")`. The loader adds the tables around that, and the
    name of the file that set the key.
    """

    def __init__(self, key: KeyPath, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{dotted(self.key)}: {self.problem}" if self.key else self.problem

    def under(self, *table: str | int) -> "OptionError":
        """Return the same error, with its key placed inside that table."""
        return OptionError((*table, *self.key), self.problem)


def dotted(key: KeyPath) -> str:
    """Return the path as a user writes it, such as `faults.0.size`."""
    return ".".join(map(str, key))


def listing(names: Iterable[str], most: int = 12) -> str:
    """Join the first `most` names with commas, and count the rest."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or else lists the known names."""
    by_folded = {option.casefold(): option for option in known}
    if close := get_close_matches(name.casefold(), by_folded, n=1):
        return f"Did you mean '{by_folded[close[0]]}'?"
    return (
        f"Choose from: {listing(by_folded.values())}."
        if by_folded
        else "There are none to choose from."
    )
