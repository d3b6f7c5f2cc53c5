"""Checks the `[model]` table, which changes what the operator believes of the plant."""

from typing import Any

from gridloop.core.errors import OptionError
from gridloop.core.options import validate
from gridloop.core.registry import MODELS
from gridloop.plants.base import Plant
from gridloop.scenarios.document import Table
from gridloop.scenarios.plugin_checks import options_class
from gridloop.scenarios.scenario import ModelPart, Part
from gridloop.scenarios.tables import find_kind


def model_part(table: Table, plant: Plant) -> ModelPart:
    """Return the operator's model: the plant's parameters, changed by the `[model]` table."""
    changes = dict(table)
    named = changes.pop("kind", plant.model_kind)
    known = plant.model_parameters() if _same_model(named, plant.model_kind) else {}
    try:
        kind, cls = find_kind(MODELS, named if isinstance(named, type) else str(named))
        return Part(kind, cls, validate(options_class(MODELS, cls), _merged(known, changes)))
    except OptionError as error:
        if table:
            raise error.under("model") from error.__cause__
        # The user wrote no [model], so the mistake is in the plant's code.
        name = type(plant).__name__
        if error.key == ("kind",):
            problem = f"the model that {name}.model_kind names cannot be used: {error.problem}"
        else:
            problem = f"{name}.model_parameters() is wrong: {error}"
        raise OptionError(("plant",), problem) from error.__cause__


def _same_model(named: Any, of_plant: Any) -> bool:
    """Return whether a `[model]` table names the plant's own model, or a subclass of it."""
    if isinstance(named, type):
        own = of_plant if isinstance(of_plant, type) else MODELS.find(of_plant)
        return issubclass(named, own)
    return bool(named == of_plant)


def _merged(parameters: Table, changes: Table) -> Table:
    """Apply the changes, which may reach a single key deep within the parameters."""
    merged = dict(parameters)
    for key, change in changes.items():
        is_table = isinstance(change, dict)
        if is_table and change.get("enabled") is False:
            continue
        if is_table and isinstance(parameters.get(key), dict):
            merged[key] = _merged(parameters[key], change)
        else:
            merged[key] = change
    return merged
