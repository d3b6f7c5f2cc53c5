"""Chooses the filter view of a model."""

from gridloop.models.acdc.model import AcDcModel
from gridloop.models.base import Model
from gridloop.models.battery.standalone import BatteriesModel
from gridloop.models.battery.with_grid import BatteryGridModel
from gridloop.models.filtering.acdc import AcDcView
from gridloop.models.filtering.battery import BatteriesView, BatteryGridView
from gridloop.models.filtering.grid import GridView
from gridloop.models.filtering.linear import LinearView
from gridloop.models.filtering.signals import SignalsView
from gridloop.models.filtering.view import FilterView
from gridloop.models.grid.model import GridModel
from gridloop.models.linear import LinearModel
from gridloop.models.signals import SignalsModel

_VIEWS: dict[type[Model], type[FilterView]] = {
    AcDcModel: AcDcView,
    BatteriesModel: BatteriesView,
    BatteryGridModel: BatteryGridView,
    GridModel: GridView,
    LinearModel: LinearView,
    SignalsModel: SignalsView,
}
_EQUATIONS = ("measure", "jacobian", "evaluate")
_LINEAR_PARTS = ("dynamics", "inputs", "initial_covariance")


def view_class(model: Model) -> type[FilterView]:
    """Return the view of the model's family, or else the one that suits any model.

    A family's view would not see the equations that a subclass has changed, and that of a
    linear model needs all of its parts.
    """
    if isinstance(model, LinearModel) and not all(hasattr(model, name) for name in _LINEAR_PARTS):
        return FilterView
    for family, view in _VIEWS.items():
        if isinstance(model, family) and all(
            getattr(type(model), name) is getattr(family, name) for name in _EQUATIONS
        ):
            return view
    return FilterView
