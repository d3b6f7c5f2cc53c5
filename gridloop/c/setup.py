"""What `gl_init` is told, as flat tables: in memory for a library, or as a header for firmware."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from ctypes import c_float
from dataclasses import dataclass
from typing import Any, NamedTuple

from gridloop.core.control import SetPoint
from gridloop.core.errors import KeyPath, dotted
from gridloop.core.options import within
from gridloop.core.signals import Channel, select
from gridloop.models.base import Model


class Value(NamedTuple):
    """A `gl_value`."""

    name: str
    text: str | None
    number: float
    tolerance: float

    @property
    def remainder(self) -> float:
        """What rounding to single precision takes from the number."""
        rounded = c_float(self.number).value
        return self.number - rounded if math.isfinite(rounded) else 0.0


@dataclass(frozen=True)
class Setup:
    """A `gl_setup`; see include/gridloop.h."""

    period: float
    channels: Sequence[Channel]
    parameters: Sequence[Value]
    options: Sequence[Value]
    model_outputs: Sequence[str]
    branches: Sequence[str]
    set_points: Sequence[SetPoint] = ()
    """The `gl_plant`, which only a controller is told."""


def setup_of(
    model: Model, options: Mapping[str, Any], period: float, patterns: Sequence[str]
) -> Setup:
    """Return the setup with those of the model's parameters that match the patterns.

    Raises `OptionError` for a pattern that matches none.
    """
    parameters = list(_flattened(model.parameters.model_dump(mode="json"), (), model.tolerances))
    if list(patterns) != ["*"]:
        with within("build", "parameters"):
            chosen = set(select(patterns, [value.name for value in parameters], "parameter"))
        parameters = [value for value in parameters if value.name in chosen]
    return Setup(
        period=period,
        channels=model.channels,
        parameters=parameters,
        options=list(_flattened(_sorted(options), (), {})),
        model_outputs=list(model.outputs),
        branches=list(model.branches),
    )


def numbers_of(set_point: SetPoint) -> list[float]:
    """Return the numbers of a `gl_set_point`, in the order of its members."""
    numbers = (set_point.low, set_point.high, set_point.ramp, set_point.initial, set_point.base)
    return [float(number) for number in numbers]


def _sorted(options: Mapping[str, Any]) -> Any:
    """The order of keys changes as a scenario is written out, and its firmware must stay valid."""
    return json.loads(json.dumps(options, sort_keys=True))


def _flattened(data: Any, key: KeyPath, tolerances: Mapping[str, float]) -> Iterator[Value]:
    """Yield each number and text within JSON data, by its dotted path. A null is left out."""
    if isinstance(data, Mapping | list):
        for name, inner in data.items() if isinstance(data, Mapping) else enumerate(data):
            yield from _flattened(inner, (*key, name), tolerances)
    elif isinstance(data, str):
        yield Value(dotted(key), text=data, number=math.nan, tolerance=0.0)
    elif data is not None:
        path = dotted(key)
        yield Value(path, text=None, number=float(data), tolerance=tolerances.get(path, 0.0))
