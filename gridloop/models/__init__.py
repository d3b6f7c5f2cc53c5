"""What an operator knows of a plant: its equations and their Jacobians."""

from typing import TYPE_CHECKING

from gridloop.core.exports import lazy_exports

if TYPE_CHECKING:
    from gridloop.models.base import FurtherMeters as FurtherMeters
    from gridloop.models.base import Model as Model
    from gridloop.models.filtering.step import FilterStep as FilterStep
    from gridloop.models.filtering.view import FilterView as FilterView
    from gridloop.models.grid.machine_equations import MachineEquations as MachineEquations
    from gridloop.models.grid.machine_model import MachineGridModel as MachineGridModel
    from gridloop.models.grid.model import GridModel as GridModel
    from gridloop.models.linear import DiscreteDynamics as DiscreteDynamics
    from gridloop.models.linear import Dynamics as Dynamics
    from gridloop.models.linear import LinearModel as LinearModel
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "base": ["FurtherMeters", "Model"],
            "filtering.step": ["FilterStep"],
            "filtering.view": ["FilterView"],
            "grid.machine_equations": ["MachineEquations"],
            "grid.machine_model": ["MachineGridModel"],
            "grid.model": ["GridModel"],
            "linear": ["DiscreteDynamics", "Dynamics", "LinearModel"],
        },
    )
