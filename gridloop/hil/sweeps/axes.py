"""The values over which a sweep varies its keys, and the labels by which its tables show them."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from gridloop.core.arguments import argument
from gridloop.core.errors import InputError, OptionError
from gridloop.scenarios.document import Document, split_key
from gridloop.scenarios.nesting import require_shallow
from gridloop.scenarios.values import Held, plain, scenario_value

_LARGEST_ARRAY_SHOWN = 64  # elements


class Setting(NamedTuple):
    """One value of a varied key."""

    value: Any
    label: Any
    """The value as plain data. A class or another object is shown by its name."""


def axes_of(vary: Mapping[str, Iterable[Any]]) -> dict[str, list[Setting]]:
    """Check `vary`, and return the settings of each key."""
    if not isinstance(vary, Mapping) or not all(isinstance(key, str) for key in vary):
        example = '{"sensors.scada.sigma": [0.01, 0.02]}'
        raise InputError(f"{argument('vary')} maps dotted paths to lists, as in {example}")
    return {key: _settings(key, values) for key, values in vary.items()}


def _settings(key: str, given: Any) -> list[Setting]:
    is_series = isinstance(given, Iterable) and not isinstance(given, str | Mapping | type)
    if hasattr(given, "columns"):
        raise InputError(f'{key}: give the rows of a DataFrame as .to_dict("records")')
    values = list(given) if is_series and getattr(given, "ndim", None) != 0 else [given]
    require_shallow(values, "a value")
    settings = []
    uses: Counter[str] = Counter()
    identities = set()
    for value in values:
        objects: list[Any] = []
        with Document.blame_on(argument("vary")):
            label = _label(scenario_value(value, tuple(split_key(key))), objects)
        text = json.dumps(label)
        identities.add((text, *map(id, objects)))
        uses[text] += 1
        if uses[text] > 1:  # such as two classes of one name
            label = f"{label if isinstance(label, str) else text} ({uses[text]})"
        settings.append(Setting(value, label))
    if not values or len(identities) < len(values):
        raise InputError(f"{key}: give at least one value to vary over, and each only once")
    return settings


def _label(value: Any, objects: list[Any]) -> Any:
    """Return the value as plain data, and add what is only named in it to `objects`."""
    if isinstance(value, dict):
        return {name: _label(inner, objects) for name, inner in value.items()}
    if isinstance(value, list):
        return [_label(inner, objects) for inner in value]
    value = value.value if isinstance(value, Held) else value
    try:
        size = getattr(value, "size", 0)
        if not isinstance(size, int) or size <= _LARGEST_ARRAY_SHOWN:
            return plain(value)
    except OptionError:
        pass
    objects.append(value)
    return str(getattr(value, "__name__", type(value).__name__))
