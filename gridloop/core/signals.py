"""Signals are what a plant has; channels are what sensors read of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase


@dataclass(frozen=True)
class Signal:
    name: str
    unit: str
    description: str = ""
    group: str | None = None
    base: float = 1.0
    """What 1 pu is, in `unit`. A group's error is taken in per unit."""
    angle: bool = False
    """Errors are wrapped to half a turn."""
    exact: bool = False
    """An input that sensors read without noise unless they are told to add some."""


@dataclass(frozen=True)
class Channel:
    """One sensor's reading of one signal, as the operator knows it."""

    name: str
    signal: str
    sensor: str
    unit: str
    sigma: float


def matching(pattern: str, names: Sequence[str]) -> list[str]:
    """The names that a shell-style pattern such as `bus.*.vm` selects, in their own order."""
    return [name for name in names if name == pattern or fnmatchcase(name, pattern)]
