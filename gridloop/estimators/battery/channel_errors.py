"""The lasting errors of the battery systems' own meters.

reading = (1 + ratio error) signal + offset
"""

import numpy as np

from gridloop.core.arrays import Floats, Indices
from gridloop.estimators.numerics.lasting_errors import GROSS_SIGMA
from gridloop.models.battery.with_grid import BatteryGridModel


class ChannelErrors:
    """The ratio errors of some channels, followed by their offsets, in units of their sigmas.

    A channel has the errors that it states. Each current meter has both, so that they can be found
    to be gross. The prior of a gross ratio error is then at least `doubt`, and that of a gross
    offset a tenth of that times the rated current.
    """

    def __init__(self, model: BatteryGridModel, channels: Indices, doubt: float) -> None:
        own = [model.channels[index] for index in channels]
        ratio_sigmas = np.array([channel.ratio_sigma for channel in own], dtype=float)
        offset_sigmas = np.array([channel.offset_sigma for channel in own], dtype=float)
        self.ammeters: dict[int, str] = {}
        """The battery of each current meter, by its position in `channels`."""
        least_ratio = doubt / GROSS_SIGMA
        for name, battery in model.batteries.items():
            least_offset = least_ratio / 10 * battery.data.rated_current
            for position, channel in enumerate(own):
                if channel.signal == f"bess.{name}.i":
                    self.ammeters[position] = name
                    ratio_sigmas[position] = max(channel.ratio_sigma, least_ratio)
                    offset_sigmas[position] = max(channel.offset_sigma, least_offset)

        with_ratio = np.flatnonzero(ratio_sigmas)
        with_offset = np.flatnonzero(offset_sigmas)
        self.channels: Indices = channels[np.concatenate([with_ratio, with_offset])]
        """The model's channel that each error acts on."""
        ratios = np.diag(ratio_sigmas)[:, with_ratio]
        offsets = np.diag(offset_sigmas)[:, with_offset]
        self.ratios: Floats = np.hstack([ratios, np.zeros_like(offsets)])
        """The matrix from the errors to each channel's ratio error, shape (channels, errors)."""
        self.offsets: Floats = np.hstack([np.zeros_like(ratios), offsets])
        """The same for each channel's offset."""

    def slopes(self, signals: Floats) -> Floats:
        """Return the Jacobian of the readings by the errors, at these values of their signals."""
        return signals[:, None] * self.ratios + self.offsets
