"""Stores the description of a run's grid, from which its pages draw the network diagram."""

from contextlib import suppress
from pathlib import Path

from gridloop.core.estimates import Estimator
from gridloop.hil.check import class_of
from gridloop.results.storage.diagram import write_diagram
from gridloop.results.storage.manifest import Manifest
from gridloop.scenarios.scenario import Scenario


def store_diagram(scenario: Scenario, manifest: Manifest, folder: Path) -> None:
    """Write `diagram.json` if the plant is a grid.

    Observability is analysed here only for an estimator whose model or class the run folder will
    not give. For any other, that waits until a page is drawn.
    """
    if scenario.diagram is None:
        return
    unobservable = {}
    for name, record in manifest.estimators.items():
        entry = scenario.estimators[name]
        with suppress(Exception):  # the run does not depend on it
            has_own_equations = entry.given and _overrides_fitted_part(entry.given.cls)
            if has_own_equations or scenario.model.is_in_memory or not record.frames:
                from gridloop.models.diagrams.unobservable import unobservable_buses

                fitted = class_of(entry).fitted_part(scenario.model_for(name))
                if (buses := unobservable_buses(fitted, record.outputs)) is not None:
                    unobservable[name] = buses
    write_diagram(folder, scenario.diagram.model_copy(update={"unobservable": unobservable}))


def _overrides_fitted_part(cls: type) -> bool:
    return any("fitted_part" in vars(base) for base in cls.__mro__ if base is not Estimator)
