"""Finds the description of a plant's grid, for the network diagram of its run."""

from gridloop.core.diagram import Diagram, DiagramBus
from gridloop.core.errors import listing
from gridloop.core.options import Options
from gridloop.core.tracebacks import describe_exception
from gridloop.plants.base import Plant
from gridloop.plants.optional import call_if_fitting


def plant_diagram(plant: Plant, parameters: Options, warnings: list[str]) -> Diagram | None:
    """Return the plant's own diagram, or else that of its model's `parameters` if it is a grid's.

    A run does not depend on it, so a mistake only adds to `warnings`.
    """
    hook = f"{type(plant).__name__}.network_diagram()"
    try:
        own = call_if_fitting(plant.network_diagram)
    except Exception as error:
        own = None
        warnings.append(f"{hook} failed, so it is not drawn: {describe_exception(error)}")
    if not isinstance(own, Diagram):  # a plugin may have the name for another purpose
        return _of_model(plant, parameters)
    signals = {signal.name for signal in plant.signals}
    # A grid model estimates every voltage, also one that a recording lacks.
    unknown = [name for bus in own.buses for name in _voltage_signals(bus) if name not in signals]
    if unknown and not _of_model(plant, parameters):
        warnings.append(f"{hook} names signals that the plant lacks: {listing(unknown, 5)}.")
    return own


def _of_model(plant: Plant, parameters: Options) -> Diagram | None:
    if plant.model_kind in ("signals", "wtg"):  # which spares these plants the import
        return None
    from gridloop.models.diagrams.parameters import diagram_of_parameters

    try:
        return diagram_of_parameters(parameters, plant.signals)
    except ValueError:  # such as for a model that lists a bus twice
        return None


def _voltage_signals(bus: DiagramBus) -> list[str]:
    return [*bus.magnitudes, *bus.angles, *(part for pair in bus.phasors for part in pair)]
