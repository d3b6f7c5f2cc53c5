"""Uses the members that a plant need not have.

A plugin's plant may have their names for another purpose, as in `close(self, branch)` or a dict
called `set_points`. Such a member is left alone.
"""

import inspect
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from gridloop.core.control import SetPoint
from gridloop.core.tracebacks import describe_exception
from gridloop.plants.base import Plant


def set_points_of(plant: Plant) -> list[SetPoint]:
    """Return the plant's `set_points`, if they are a collection of `SetPoint`."""
    given: object = plant.set_points
    if not isinstance(given, Collection) or getattr(given, "ndim", 1) != 1:
        return []
    return list(given) if all(isinstance(each, SetPoint) for each in given) else []


def call_if_fitting(method: Any, *arguments: Any) -> Any:
    """Return the method's result, or None if it is no method that takes these arguments."""
    try:
        inspect.signature(method).bind(*arguments)
    except (TypeError, ValueError):
        return None
    return method(*arguments)


def close_plant(plant: Plant) -> None:
    """Free the plant. A failure is only a warning, since its work is done."""
    try:
        call_if_fitting(plant.close)
    except Exception as error:
        problem = f"{type(plant).__name__}.close() failed: {describe_exception(error)}"
        warnings.warn(problem, RuntimeWarning, stacklevel=2)


@contextmanager
def closing_plant(plant: Plant) -> Iterator[Plant]:
    """Close the plant after the block."""
    try:
        yield plant
    finally:
        close_plant(plant)


@contextmanager
def closing_on_failure(plant: Plant) -> Iterator[None]:
    """Close the plant if the block raises, since no caller then gets it."""
    try:
        yield
    except BaseException:
        close_plant(plant)
        raise
