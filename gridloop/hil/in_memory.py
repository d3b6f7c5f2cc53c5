"""Keeps a run's classes that its folder cannot hold, for as long as its `Run` object lives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from gridloop.models.base import Model
from gridloop.results.run import Run
from gridloop.scenarios.document import Table
from gridloop.scenarios.scenario import Scenario
from gridloop.scenarios.values import as_given


@dataclass(frozen=True)
class InMemory:
    """The classes of one run that were given from Python, and have no source in its folder."""

    model: type[Model] | None = None
    estimators: Mapping[str, Table] = field(default_factory=dict)
    """The table of each such estimator, with its class as the `kind`."""


_BY_RUN: WeakKeyDictionary[Run, InMemory] = WeakKeyDictionary()


def remember(run: Run, scenario: Scenario, earlier: InMemory | None = None) -> None:
    """Keep the scenario's classes with the run, besides those of a run that it has replayed."""
    estimators = dict(earlier.estimators) if earlier else {}
    for name, entry in scenario.estimators.items():
        if entry.given and not entry.code:
            estimators[name] = as_given(scenario.document.table["estimators"][name])
    model = scenario.model.cls if scenario.model.is_in_memory else None
    _BY_RUN[run] = InMemory(model, estimators)


def in_memory(run: Run) -> InMemory:
    """Return what was kept with the run. That is nothing if it was opened from its folder."""
    return _BY_RUN.get(run, InMemory())
