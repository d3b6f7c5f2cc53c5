"""What every estimator is given in place of the truth."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, TypedDict

import numpy as np
from pydantic import TypeAdapter

from gridloop.core.arrays import Floats
from gridloop.core.control import SetPoint
from gridloop.core.frames import Frame
from gridloop.core.options import Options, validate
from gridloop.core.registry import MODELS
from gridloop.core.sigmas import Sigmas
from gridloop.core.signals import Channel
from gridloop.models.parameters import numbers_of

if TYPE_CHECKING:
    from gridloop.models.filtering.view import FilterView


@dataclass(frozen=True)
class FurtherMeters:
    """The meters that would make a model's states observable."""

    signals: Sequence[str] = ()
    """The signals that need a meter."""
    pmu_buses: Sequence[str] = ()
    """The buses that need a PMU, which measures the voltage and the current of each branch."""
    is_fewest: bool = True
    """Whether it is proved that fewer would not do."""


class Model(ABC):
    """What the operator knows: the measurement equations for one estimator's channels.

        z = h(x) + e

    z is `frame.values`, with an entry for each of the m channels. x is the state, with n entries.
    The error e of each channel has the standard deviation `sigma`, in the channel's unit.

    A model is built again on the estimator's target, from its parameters and channels alone. Its
    module must therefore not import `gridloop.plants`, `gridloop.sensors` or simpy.
    """

    Parameters: ClassVar[type[Options]]
    """The keys that `Plant.model_parameters` gives, and that a scenario's `[model]` can change."""
    states: Sequence[str]
    """The names of the entries of x."""
    outputs: Sequence[str]
    """The names of the signals that `evaluate` gives."""
    branches: Sequence[str] = ()
    """The names of the branches that have a breaker."""
    tolerances: Mapping[str, float] = MappingProxyType({})
    """The relative standard deviation of each parameter that may be wrong, by its dotted path, such
    as `branches.4032-4044.x`. It is set after the constructor has run."""
    set_points: Mapping[str, SetPoint] = MappingProxyType({})
    """In a controller's model: the plant's set-points by name."""
    field_tolerances: ClassVar[Mapping[str, float]] = {}
    """Realistic tolerances by pattern, which `gridloop stress` uses if a scenario states none."""

    def __init__(self, parameters: Any, channels: Sequence[Channel]) -> None:
        """Keep the parameters and the channels. A subclass calls this first.

        The channels may read any of the plant's signals, in any order, and a signal more than once.
        Use each channel's `signal` to find its equation.
        """
        self.parameters = parameters
        """An instance of `Parameters`."""
        self.channels = tuple(channels)
        """The estimator's channels, in the order of a frame's values."""
        self.sigma: Floats = np.array([channel.sigma for channel in channels], dtype=float)
        """The stated standard deviation of each channel, with the shape (m,)."""
        self._sigmas = Sigmas(channels)

    @classmethod
    def ordered_parameters(cls, parameters: Any) -> list[tuple[str, str]]:
        """Return the pairs of dotted paths whose first number must not exceed the second.

        The errors that `[mismatch]` draws keep these orders.
        """
        return []

    @cached_property
    def parameter_paths(self) -> list[str]:
        """The dotted path of each real number in `parameters`."""
        return [parameter.path for parameter in numbers_of(self.parameters)]

    def sigmas(self, frame: Frame) -> Floats:
        """Return the sigma of each reading. For some instruments it depends on the reading."""
        return self._sigmas.of(frame.values)

    @abstractmethod
    def initial_state(self, frame: Frame | None = None) -> Floats:
        """Return an x from which to start iterating: a nominal one, or one read from the frame.

        It has the shape (n,), and is finite even where the frame holds NaN.
        """

    @abstractmethod
    def measure(self, state: Floats, frame: Frame) -> Floats:
        """Return h(x), with the shape (m,).

        It is NaN for a channel that is a known input, and where the frame lacks a needed input.
        """

    @abstractmethod
    def jacobian(self, state: Floats, frame: Frame) -> Floats:
        """Return dh/dx, with the shape (m, n)."""

    @abstractmethod
    def evaluate(self, state: Floats, frame: Frame) -> Floats:
        """Return the value of each of `outputs` at this state."""

    @abstractmethod
    def unobservable(self) -> list[str]:
        """Return the states that a complete frame of these channels leaves undetermined."""

    def filter_view(self, *, drift: float | None = None, snapshot: bool = False) -> "FilterView":
        """Return the model in the form that a textbook filter needs; see docs/guides/filters.md.

        - `drift`: how fast the things change that the model cannot predict, such as a grid's loads.
          It is the sigma of their random walk after one second, as a share of their size. By
          default it is 0.01, and 1 for the unknown inputs of a `LinearModel`.
        - `snapshot`: for an estimator without memory. A sample that an earlier frame had is given
          again, and the outputs that only a filter can give are left out.
        """
        from gridloop.models.filtering.choice import view_class  # it imports this module

        return view_class(self)(self, drift=drift, snapshot=snapshot)

    def critical(self) -> list[str]:
        """Return the critical channels: those whose errors no other channel can reveal.

        The list is empty if the model cannot tell.
        """
        return []

    def critical_sets(self) -> list[list[str]]:
        """Return the sets of channels that only check each other.

        An error in such a set is detected, but cannot be traced to one channel. The list is empty
        if the model cannot tell.
        """
        return []

    def leverage_points(self) -> dict[str, float]:
        """Return the channels that pull the estimate far more than their neighbours do.

        Each comes with a measure of that, and the largest comes first. Critical channels are left
        out. The result is empty if the model cannot tell.
        """
        return {}

    def further_meters(self, available: Collection[str]) -> FurtherMeters | None:
        """Return the fewest meters that would leave nothing `unobservable`.

        `available` holds the names of the plant's signals. The result is None if no meter is
        needed, or if the model cannot tell.
        """
        return None


class ModelDescription(TypedDict):
    """A model as plain data, which is how it travels to an agent."""

    kind: str
    parameters: dict[str, Any]
    """The model's `Parameters`, as JSON values."""
    channels: list[dict[str, Any]]
    """The fields of each `Channel`."""
    tolerances: dict[str, float]


def describe_model(kind: str, model: Model) -> ModelDescription:
    """Return the plain data from which `rebuild_model` makes the same model."""
    return {
        "kind": kind,
        "parameters": model.parameters.model_dump(mode="json"),
        "channels": [asdict(channel) for channel in model.channels],
        "tolerances": dict(model.tolerances),
    }


def rebuild_model(description: ModelDescription, cls: type[Model] | None = None) -> Model:
    """Build the model of the described kind, after validating its parameters.

    `cls` is the model's class, where the caller has it. A class in memory has no kind to find.
    """
    cls = cls or MODELS.find(description["kind"])
    channels = TypeAdapter(list[Channel]).validate_python(description["channels"])
    model = cls(validate(cls.Parameters, description["parameters"]), channels)
    model.tolerances = description.get("tolerances", {})
    return model
