"""The baseline that estimates nothing."""

from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.models.base import Model


class Passthrough(Estimator):
    """Returns the measurements as they arrive: what a consumer would have without an estimator."""

    def __init__(self, model: Model) -> None:
        self.outputs = [channel.name for channel in model.channels]
        self._sigma = model.sigma

    def step(self, frame: Frame) -> Estimate:
        return Estimate(frame.values, sigma=self._sigma)
