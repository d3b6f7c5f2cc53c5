"""Checks a scenario's values of an FMU's parameters against their types and ranges."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from gridloop.core.errors import InputError, OptionError, suggest
from gridloop.core.options import within
from gridloop.plants.fmu.description import Description
from gridloop.plants.fmu.variables import Variable

Setting = tuple[Variable, float | str]


def sized_variables(description: Description, table: Mapping[str, Any]) -> dict[str, Variable]:
    """Return the variables, with arrays of the sizes that the table's parameters give them."""
    variables = description.variables()
    structural = {
        name: value
        for name, value in table.items()
        if name in variables and variables[name].causality == "structuralParameter"
    }
    sizes = {
        variable.reference: value
        for variable, value in settings_of(structural, variables)
        if isinstance(value, int)
    }
    try:
        return description.variables(sizes) if sizes else variables
    except (InputError, ValueError) as error:
        raise OptionError((), str(error)) from None


def settings_of(table: Mapping[str, Any], variables: Mapping[str, Variable]) -> list[Setting]:
    """Return the value of each scalar that the table sets, or raise `OptionError`."""
    settings: dict[tuple[str, int, int], Setting] = {}
    for key, given in table.items():
        with within(key):
            elements = dict(_elements(key, given))
            _require_whole_array(key, elements, variables)
            for name, value in elements.items():
                variable = _settable(name, variables)
                place = (*variable.slot, variable.index)
                if place in settings:
                    raise OptionError((), f"it is also set as '{settings[place][0].name}'")
                settings[place] = (variable, _checked(variable, value))
    return list(settings.values())


def _elements(name: str, value: Any, place: tuple[int, ...] = ()) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list):
        for number, inner in enumerate(value, 1):
            yield from _elements(name, inner, (*place, number))
    else:
        yield (f"{name}[{','.join(map(str, place))}]" if place else name), value


def _require_whole_array(
    key: str, elements: Mapping[str, Any], variables: Mapping[str, Variable]
) -> None:
    if key in variables:
        if key not in elements:
            raise OptionError((), "should be one value, not a list")
        return
    own = [name for name in variables if name.endswith("]") and name.rpartition("[")[0] == key]
    if own and set(own) != set(elements):
        raise OptionError((), f"should be a list of the elements from {own[0]} to {own[-1]}")
    if not elements:
        _settable(key, variables)


def _settable(name: str, variables: Mapping[str, Variable]) -> Variable:
    variable = variables.get(name)
    if variable is None:
        known = [other.name for other in variables.values() if other.settable]
        raise OptionError((), f"the FMU has no parameter '{name}'. {suggest(name, known)}")
    if variable.causality == "input":
        raise OptionError((), "this is an input, so set it in [plant.inputs]")
    if not variable.settable:
        raise OptionError((), "it cannot be set, since the FMU calculates it or holds it constant")
    return variable


def _checked(variable: Variable, value: Any) -> float | str:
    def wrong(wanted: str) -> OptionError:
        return OptionError((), f"should be {wanted}, but is {json.dumps(value, default=str)[:80]}")

    if not variable.is_number:
        if not isinstance(value, str):
            raise wrong("text")
        return value
    if variable.type == "Boolean":
        if value not in (False, True):
            raise wrong("true or false")
        return bool(value)
    number = variable.items.get(value) if isinstance(value, str) else value
    if variable.items and number not in variable.items.values():
        raise wrong(f"one of {', '.join(variable.items)}")
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise wrong("a number")
    if not variable.low <= number <= variable.high:
        raise wrong(f"from {variable.range_text}")
    if variable.is_real:
        return float(number)
    if math.floor(number) != number:
        raise wrong("a whole number")
    return int(number)
