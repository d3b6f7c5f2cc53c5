"""The baseline estimator, which returns the raw measurements."""

from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.models.base import Model


class Passthrough(Estimator):
    """Returns the measurements unchanged, which shows the accuracy without an estimator.

    Its outputs are the channels, in their own units, and its sigmas are those stated for them.
    """

    detects = False

    def __init__(self, model: Model) -> None:
        self.outputs = [channel.name for channel in model.channels]
        self._sigma = model.sigma

    def step(self, frame: Frame) -> Estimate:
        return Estimate(frame.values, sigma=self._sigma)
