"""An FMU's variables as scalars, and the values that each can take."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridloop.core.signals import Signal

_REALS = ("Real", "Float32", "Float64")
_MOST_ELEMENTS = 1_000_000
_NO_LIMIT = 1e60  # Modelica's infinity; Simulink writes the largest float

Slot = tuple[str, int]
"""Where an FMU keeps a scalar or a whole array: the type and the value reference."""


@dataclass(frozen=True)
class Variable:
    """A scalar of an FMU. The elements of an array are called `a[1]` or `a[1,2]`, from 1."""

    name: str
    type: str
    """The end of the names of the FMI functions that get and set it, such as `Float64`."""
    reference: int
    """The value reference, which aliases and the elements of an array share."""
    causality: str
    description: str
    unit: str
    nominal: float
    low: float
    high: float
    items: Mapping[str, int]
    """The values of an enumeration, by their names."""
    start: str | None
    """The start value as the XML has it."""
    start_number: float | None
    """The start value of this element as a number, if the XML states one."""
    varies: bool
    """Whether it can change in time."""
    settable: bool
    """Whether it can be given a value before the start, as a parameter can."""
    is_state: bool
    is_alias: bool
    """Whether it is a further name of a variable of FMI 3."""
    index: int = 0
    """Its place in its array, row by row."""
    size: int = 1
    """The number of elements in its array."""

    @property
    def slot(self) -> Slot:
        """Where the FMU keeps it."""
        return self.type, self.reference

    @property
    def is_real(self) -> bool:
        """Whether it is a floating-point number."""
        return self.type in _REALS

    @property
    def is_number(self) -> bool:
        """Whether it is no text. Booleans count as 0 and 1."""
        return self.type != "String"

    @property
    def range_text(self) -> str:
        """Its range, for a message."""
        return f"{self.low:g} to {self.high:g} {self.unit}".rstrip()

    def nearest(self, value: float) -> float:
        """Return the nearest value that its type has."""
        if self.is_real:
            return value
        if self.items:
            return min(self.items.values(), key=lambda item: abs(item - value))
        return math.floor(value + 0.5)

    def signal(self) -> Signal:
        """Return it as a signal. The name `time` is taken by the first column of every table."""
        name = "fmu.time" if self.name == "time" else self.name
        return Signal(name, self.unit, self.description, base=self.nominal)


def variables_of(
    declared: Sequence[Any], version: int, sizes: Mapping[int, int]
) -> Iterator[Variable]:
    """Yield the scalars of FMPy's variables, without those that only an event can get or set."""
    states = {id(variable.derivative) for variable in declared if variable.derivative}
    for variable in declared:
        if variable.type in ("Binary", "Clock") or variable.clocks:
            continue
        scalar = _scalar(variable, version, is_state=id(variable) in states)
        shape = [
            sizes.get(dimension.valueReference, length)
            for dimension, length in zip(variable.dimensions, variable.shape, strict=True)
        ]
        size = math.prod(shape)
        if size > _MOST_ELEMENTS:
            raise ValueError(f"{scalar.name} has {size} elements, over {_MOST_ELEMENTS}")
        starts = _start_numbers(scalar, variable.start, size)
        for index, place in enumerate(np.ndindex(*shape)):
            name = scalar.name
            if shape:
                name += f"[{','.join(str(number + 1) for number in place)}]"
            yield replace(scalar, name=name, start_number=starts[index], index=index, size=size)


def _start_numbers(variable: Variable, text: str | None, size: int) -> Sequence[float | None]:
    """Return each element's start value. One value stands for all."""
    words = (text or "").lower().split() if variable.is_number else []
    numbers = [float({"false": "0", "true": "1"}.get(word, word)) for word in words]
    numbers = [variable.nearest(number) for number in numbers] * (size if len(words) == 1 else 1)
    return numbers if len(numbers) == size else [None] * size


def _scalar(variable: Any, version: int, is_state: bool) -> Variable:
    def stated(attribute: str) -> Any:
        """A variable inherits what it does not state from its declared type."""
        return getattr(variable, attribute) or getattr(variable.declaredType, attribute, None)

    kind = variable.type
    if kind == "Enumeration":
        kind = "Integer" if version == 2 else "Int64"
    items = {item.name: int(item.value) for item in getattr(variable.declaredType, "items", ())}
    lowest, highest = (min(items.values()), max(items.values())) if items else _range_of(kind)
    low = float(stated("min") or -math.inf)
    high = float(stated("max") or math.inf)
    nominal = abs(float(stated("nominal") or 1.0))
    is_constant = variable.variability == "constant"
    return Variable(
        name=variable.name,
        type=kind,
        reference=variable.valueReference,
        causality=variable.causality,
        description=" ".join((variable.description or "").split()),
        unit=stated("unit") or "",
        nominal=nominal if 0 < nominal < _NO_LIMIT else 1.0,
        low=max(low, lowest) if low > -_NO_LIMIT else lowest,
        high=min(high, highest) if high < _NO_LIMIT else highest,
        items=items,
        start=variable.start,
        start_number=None,
        varies=variable.variability in ("continuous", "discrete"),
        settable=variable.initial in ("exact", "approx") and not is_constant,
        is_state=is_state,
        is_alias=variable.alias is not None,
    )


def _range_of(kind: str) -> tuple[float, float]:
    if kind == "Boolean":
        return 0, 1
    if "Int" not in kind:
        return -math.inf, math.inf
    whole = np.iinfo("int32" if kind == "Integer" else kind.lower())
    # The nearest float may lie above the largest integer, and would wrap around.
    highest = float(whole.max) if whole.bits < 64 else math.nextafter(whole.max, 0)
    return whole.min, highest
