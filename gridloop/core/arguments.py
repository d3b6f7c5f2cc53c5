"""Names an argument in a message as the user gave it: as a flag, or in a call from Python."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

COMMAND_FLAGS = {"overrides": "--set"} | {
    name: f"--{name}"
    for name in (
        *("seed", "seeds", "clock", "direct", "strict", "target", "debug"),
        *("vary", "jobs", "scheduler", "python", "identity", "estimator"),
    )
}
"""The flag of the `gridloop` command for each argument of the Python functions."""

_flags: dict[str, str] = {}  # not a context variable, since targets start on threads


@contextmanager
def given_as(flags: Mapping[str, str]) -> Iterator[None]:
    """Within this block, messages name these arguments by their flags."""
    before = dict(_flags)
    _flags.update(flags)
    try:
        yield
    finally:
        _flags.clear()
        _flags.update(before)


def argument(name: str) -> str:
    """Return such as `--target` on the command line, and "the argument `target`" in Python."""
    return _flags.get(name, "overrides" if name == "overrides" else f"the argument `{name}`")
