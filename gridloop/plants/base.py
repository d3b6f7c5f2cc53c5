"""The contract between a plant and the run loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.control import SetPoint
from gridloop.core.diagram import Diagram
from gridloop.core.options import Options, Seconds
from gridloop.core.randomness import Streams
from gridloop.core.rows import Rows
from gridloop.core.signals import Channel, Signal


class Event(Options):
    """Something that happens to the plant: one `[[events]]` table of a scenario.

    Subclass it for an action that takes further keys.
    """

    at: Seconds
    """When it happens, in seconds."""
    action: str
    """What happens. Each plant has its own actions."""

    def scenario_warnings(self, channels: Mapping[str, Sequence[Channel]]) -> list[str]:
        """Return a sentence for each likely mistake in a scenario that has this event.

        `channels` holds, by the name of each estimator, the channels that it gets.
        """
        return []


@dataclass(frozen=True)
class Surroundings:
    """What a run gives its plant."""

    duration: float
    """The length of the run, in seconds."""
    streams: Streams
    """The source of all the plant's random numbers."""
    note: Callable[[float, str], None] = lambda time, text: None
    """Writes a time in seconds and a text to the run's journal."""
    warn: Callable[[str], None] = lambda text: None
    """Shows the user a warning about the input. It works in the constructor and in `check`."""


@dataclass(frozen=True)
class Defaults:
    """The values that a plant proposes for keys that the scenario leaves out."""

    duration: float | None = None
    """The length of the run, in seconds."""
    sensors: Mapping[str, float] = field(default_factory=dict)
    """Options such as `rate`. Each applies to every sensor that has an option of that name."""


class Plant(ABC):
    """A simulation of a physical system, which steps forward in time.

    Its course must not depend on the instants at which it is advanced and observed. Otherwise,
    adding a sensor would change the truth. So integrate with a fixed step of the plant's own, and
    take random numbers only from `surroundings.streams`.
    """

    Options: ClassVar[type[Options]]
    """The keys of the scenario's `[plant]` table."""
    actions: ClassVar[Mapping[str, type[Event]]] = {}
    """The class of each event that the plant can carry out, by its `action`."""
    model_kind: str
    """The kind of `Model` that estimators get. `"signals"` is the one that has no equations."""
    signals: Sequence[Signal]
    """The quantities that `observe` returns, in that order."""
    set_points: Sequence[SetPoint] = ()
    """The inputs that a controller may set. A plant that has any defines `command` and
    `release`."""

    @abstractmethod
    def __init__(self, options: Any, surroundings: Surroundings) -> None:
        """Set the plant up at tick 0. `options` is an instance of `Options`.

        A plant is built when its scenario is checked, and again for each run.
        """

    @abstractmethod
    def model_parameters(self) -> dict[str, Any]:
        """Return what an operator knows of the plant, as the keys of its model's `Parameters`.

        The values are plain data: numbers, text, lists and dicts. The scenario's `[model]` table
        can change them. They must not reveal the true state.
        """

    @abstractmethod
    def advance(self, tick: int) -> None:
        """Simulate up to this tick. It is never earlier than that of the last call."""

    @abstractmethod
    def observe(self) -> Floats:
        """Return the true value of each signal at the tick reached, in a new array."""

    def total(self, ticks: Sequence[int]) -> Floats:
        """Advance through these ticks, and return the sum of what `observe` gives at them.

        Sensors that average use it. Override it only for speed.
        """
        total = np.zeros(len(self.signals))
        for tick in ticks:
            self.advance(tick)
            total += self.observe()
        return total

    def defaults(self) -> Defaults:
        """Return the values that the plant proposes for keys that the scenario leaves out."""
        return Defaults()

    @classmethod
    def default_duration(cls, options: Any) -> float | None:
        """Return `defaults().duration`, if it is known before the plant is built.

        The constructor then gets it in `surroundings`, also when the scenario is checked.
        """
        return None

    def sampling_warning(self, rate: float) -> str | None:
        """Return a sentence if the plant is too coarse for a sensor with this rate, per second."""
        return None

    def rows(self) -> Rows | None:
        """Return when a plant that replays measured data has rows. Other plants return None.

        A sensor without a stated rate then samples at those instants, if it can.
        """
        return None

    def network_diagram(self) -> Diagram | None:
        """Return the buses and branches that the report draws, with their signals.

        With None, a plant whose model is a grid's gets the diagram of that model.
        """
        return None

    def check_duration(self, duration: float) -> None:  # noqa: B027
        """Raise `OptionError` if the plant cannot run for this many seconds."""

    def check(self, event: Event) -> None:  # noqa: B027
        """Raise `OptionError` if the event names something that the plant does not have."""

    def foresee_events(self, events: Sequence[Event]) -> None:  # noqa: B027
        """Learn of all the scenario's events before a run starts, such as to choose a step."""

    def de_energised_by(self, events: Sequence[Event]) -> list[str]:
        """Return the buses that these events leave without a supply at some time.

        A bus is not scored while its signal `bus.ID.vm` is exactly zero, so that is recorded too.
        """
        return []

    def apply(self, event: Event) -> None:
        """Carry out one of `actions` at the tick reached."""
        raise NotImplementedError(
            f"{type(self).__name__} lists the action '{event.action}' but cannot apply it"
        )

    def command(self, values: Mapping[str, float]) -> Mapping[str, float] | None:
        """Follow these of `set_points` from the tick reached, until others replace them.

        The values are finite, and within each set-point's `low` and `high`. If the plant's state
        limits some further, as that of an empty battery does, return the values that it takes in
        their place. They are counted as clipped.
        """
        raise NotImplementedError(f"{type(self).__name__} lists set-points but has no `command`")

    def release(self, names: Sequence[str]) -> None:
        """Return these set-points to the plant's own schedule, from the tick reached."""
        raise NotImplementedError(f"{type(self).__name__} lists set-points but has no `release`")

    def close(self) -> None:  # noqa: B027
        """Free what the plant holds, such as native code. It is called once, however a run ends.

        A constructor that raises must itself free what it has taken.
        """
