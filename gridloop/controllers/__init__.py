"""The built-in controllers. Each may be subclassed.

Like estimators they run on targets, and know only a model.
"""

from typing import TYPE_CHECKING

from gridloop.core.exports import lazy_exports

if TYPE_CHECKING:
    from gridloop.controllers.pi import PiController as PiController
    from gridloop.controllers.secondary import SecondaryControl as SecondaryControl
    from gridloop.controllers.voltage import VoltageControl as VoltageControl
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "pi": ["PiController"],
            "secondary": ["SecondaryControl"],
            "voltage": ["VoltageControl"],
        },
    )
