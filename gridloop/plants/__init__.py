"""The simulated physical systems. Only they know the truth, so a board never gets them."""

from typing import TYPE_CHECKING

from gridloop.core.exports import lazy_exports

if TYPE_CHECKING:
    from gridloop.core.control import SetPoint as SetPoint
    from gridloop.core.diagram import Diagram as Diagram
    from gridloop.core.diagram import DiagramBranch as DiagramBranch
    from gridloop.core.diagram import DiagramBus as DiagramBus
    from gridloop.plants.actuators import Actuators as Actuators
    from gridloop.plants.actuators import ActuatorTable as ActuatorTable
    from gridloop.plants.base import Defaults as Defaults
    from gridloop.plants.base import Event as Event
    from gridloop.plants.base import Plant as Plant
    from gridloop.plants.base import Surroundings as Surroundings
    from gridloop.plants.inputs.profiles import Curve as Curve
    from gridloop.plants.inputs.profiles import Profile as Profile
    from gridloop.plants.inputs.profiles import curve_of as curve_of
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "actuators": ["ActuatorTable", "Actuators", "SetPoint"],
            "base": ["Defaults", "Event", "Plant", "Surroundings"],
            "diagram": ["Diagram", "DiagramBranch", "DiagramBus"],
            "inputs.profiles": ["Curve", "Profile", "curve_of"],
        },
    )
