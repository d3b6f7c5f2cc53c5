"""Signals are the quantities that a plant has. Channels are what sensors read of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal

from gridloop.core.accuracy import Accuracy
from gridloop.core.errors import OptionError, suggest

SMALLEST_SIGMA = 1e-6
"""The sigma of a channel that is stated to be exact. It keeps the channel's weight finite."""

Role = Literal[
    "magnitude",
    "angle",
    "real",
    "imaginary",
    "frequency",
    "rocof",
    "dc_voltage",
    "dc_current",
    "status",
    "breaker",
]
"""A part of a phasor, or another quantity that protocols and scores treat in a special way.

`status` is the true state of a branch, which no sensor can read. `breaker` is the state that is
reported, which may be wrong.
"""


@dataclass(frozen=True)
class Phasor:
    """A voltage or current phasor. The signals that are its parts all refer to it."""

    name: str
    """Its name, such as `bus.4032.v`."""
    unit: Literal["V", "A"]
    """Whether it is a voltage or a current."""
    scale: float
    """The value of 1 pu, in `unit`."""
    frequency: float
    """The nominal frequency, in Hz. Angles are measured against a frame that turns at it."""
    phase: str = ""
    """`a`, `b` or `c`. It is empty for a positive-sequence phasor."""


@dataclass(frozen=True)
class Signal:
    """A real quantity of a plant, which sensors can read and estimates are scored against."""

    name: str
    """Its name, which is unique in the plant, such as `bus.4032.vm`."""
    unit: str
    """The unit of its values, such as `pu` or `m/s`."""
    description: str = ""
    """A few words for the report."""
    group: str | None = None
    """The signals of one group are also scored together."""
    base: float = 1.0
    """The value of 1 pu, in `unit`. A group's error is computed in per unit."""
    angle: bool = False
    """Whether it is an angle in radians. Its errors are then wrapped to the range -pi to pi."""
    exact: bool = False
    """Whether it is a known input. Sensors read it without noise, unless told to add some."""
    role: Role | None = None
    """Which part of `phasor` it is, or which other special quantity."""
    phasor: Phasor | None = None
    """The phasor of which it is a part."""
    place: str | None = None
    """The bus at which an instrument would read it."""
    element: str | None = None
    """The branch that it belongs to."""
    rating: float | None = None
    """The rated value of its meter, in `unit`. By default it is `base`."""
    recorded: bool = False
    """Whether it is itself a measurement. It may then be NaN, and an estimate's distance from it
    is a residual, not an error."""
    reference: bool = False
    """Whether it is only scored against. No sensor can read it then."""
    normally_open: bool = False
    """For a part of a current phasor: whether its branch is open at the start of the run."""
    on_request: bool = False
    """Whether a sensor reads it only if one of its `signals` spells out the name's first part. So
    `gen.*.efd` selects such a signal, and `*` does not."""


@dataclass(frozen=True)
class Channel:
    """One sensor's reading of one signal, as the operator knows it."""

    name: str
    """The signal's name, or `SENSOR:SIGNAL` where several sensors read that signal."""
    signal: str
    """The name of the signal that it reads."""
    sensor: str
    """The name of its sensor in the scenario."""
    unit: str
    """The unit of its values and of `sigma`."""
    sigma: float
    """The stated standard deviation of its noise. For a phasor, it holds at a magnitude of 1 pu."""
    relative: float = 0.0
    """The part of `sigma` that grows in proportion to the phasor's magnitude."""
    node: str | None = None
    """The device that reads it, in a sensor that has several."""
    role: Role | None = None
    """The same as its signal's."""
    phasor: Phasor | None = None
    """The same as its signal's."""
    element: str | None = None
    """The same as its signal's."""
    accuracy: Accuracy | None = None
    """If given, the sigma depends on the reading. `sigma` is then the larger of the sigmas along
    and across the phasor, at the instrument's rating."""
    period: float | None = None
    """For a channel that sends events: the time between its node's values, in seconds."""
    delta: float = 0.0
    """The threshold that such a node starts with, in `unit`. Each event carries the next one."""
    window: float = 0.0
    """The time from the first to the last sample that such a node averages, in seconds."""
    ratio_sigma: float = 0.0
    """The standard deviation of its lasting relative error, which is the same throughout a run.
    The two channels of a phasor share one such error."""
    phase_sigma: float = 0.0
    """The same for the lasting error in its phasor's angle, in radians."""
    offset_sigma: float = 0.0
    """The standard deviation of its lasting offset, in `unit`."""
    transformer: Accuracy | None = None
    """If given, `ratio_sigma` and `phase_sigma` hold at the transformer's rating, and are larger
    at a lower load."""

    @property
    def has_lasting_errors(self) -> bool:
        """Whether any lasting error is stated."""
        return bool(self.ratio_sigma or self.phase_sigma or self.offset_sigma)


def matching(pattern: str, names: Sequence[str]) -> list[str]:
    """Return the names that match a shell-style pattern such as `bus.*.vm`, in their own order."""
    return [name for name in names if name == pattern or fnmatchcase(name, pattern)]


def select(patterns: Sequence[str], names: Sequence[str], noun: str) -> list[str]:
    """Return the names that match, in the order of the patterns.

    Raises `OptionError` for a pattern that matches nothing. `noun` is what the error calls a name.
    """
    chosen: dict[str, None] = {}
    known = set(names)
    for pattern in patterns:
        found = [pattern] if pattern in known else matching(pattern, names)
        if not found:
            raise OptionError((), f"'{pattern}' matches no {noun}. {suggest(pattern, names)}")
        chosen |= dict.fromkeys(found)
    return list(chosen)
