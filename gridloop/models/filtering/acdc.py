"""The AC/DC grid in the form that a textbook filter needs."""

from typing import Any

from gridloop.core.arrays import Floats
from gridloop.core.frames import Frame
from gridloop.models.acdc.model import AcDcModel
from gridloop.models.filtering.step import FilterStep
from gridloop.models.filtering.view import FilterView


class AcDcView(FilterView):
    """Kron reduction takes every zero-injection bus out of the state, so those hold exactly."""

    model: AcDcModel

    def __init__(self, model: AcDcModel, *, drift: float | None, snapshot: bool) -> None:
        data = model.parameters
        all_reduced = data.model_copy(update={"reduced": data.ac.zero_injection})
        super().__init__(AcDcModel(all_reduced, model.channels), drift=drift, snapshot=snapshot)

    def _step(self, frame: Frame, previous: Any) -> "AcDcStep":
        return AcDcStep(self, frame, previous)


class AcDcStep(FilterStep):
    """One frame of the AC/DC grid."""

    _view: AcDcView

    def _output_jacobian(self, state: Floats) -> Floats:
        model = self._view.model
        return model.output_rows @ model.voltage_jacobian(state, self.frame)
