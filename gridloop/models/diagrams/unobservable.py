"""Which buses of a grid an estimator's meters leave unobservable."""

from collections.abc import Sequence

from gridloop.models.base import Model
from gridloop.models.grid.model import GridModel

# Other models than the balanced grid's test the rank of a dense matrix, in cubic time.
_MOST_DENSE_STATES = 700


def needed_states(states: list[str], outputs: Sequence[str] | None) -> list[str]:
    """Leave out the states of each element, such as `bus.7`, for which there is no output."""
    if not outputs:
        return states
    elements = set(map(_element_of, outputs))
    return [state for state in states if "." not in state or _element_of(state) in elements]


def unobservable_buses(fitted: Model, outputs: Sequence[str]) -> list[str] | None:
    """Return the buses among the states that `gridloop check` calls unobservable.

    `fitted` is the estimator's `fitted_part` of its model. The result is None if the analysis would
    take long.
    """
    if not isinstance(fitted, GridModel) and len(fitted.states) > _MOST_DENSE_STATES:
        return None
    states = needed_states(fitted.unobservable(), outputs)
    return list(dict.fromkeys(name.split(".")[1] for name in states if name.startswith("bus.")))


def _element_of(name: str) -> str:
    return ".".join(name.split(".")[:2])
