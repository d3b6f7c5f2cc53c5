"""The model without equations in the form that a textbook filter needs."""

from typing import Any

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.frames import Frame
from gridloop.models.filtering.step import FilterStep, Rows
from gridloop.models.filtering.view import FilterView


class SignalsView(FilterView):
    """Each signal makes a random walk of its own."""

    def _step(self, frame: Frame, previous: Any) -> "SignalsStep":
        return SignalsStep(self, frame, previous)


class SignalsStep(FilterStep):
    """One frame. A signal that it reads without noise is known exactly."""

    def _select(self, previous: Any) -> Rows:
        model = self._view.model
        self._exact = np.full(len(model.states), np.nan)
        for index in np.flatnonzero(self._new & (model.sigma == 0)):
            self._exact[model.states.index(model.channels[index].signal)] = self.frame.values[index]
        return super()._select(previous)

    def _evaluate(self, state: Floats) -> Floats:
        return np.where(np.isnan(self._exact), state, self._exact)

    def _output_jacobian(self, state: Floats) -> Floats:
        return np.diag(np.where(np.isnan(self._exact), 1.0, 0.0))
