"""Converts between the values of a sensor's channels and the numbers in its data frames."""

from collections.abc import Sequence

import numpy as np

from gridloop.core.arrays import Floats, Indices
from gridloop.core.phasors import PhasorMap
from gridloop.core.signals import Channel

ANALOG_ROLES = (None, "dc_voltage", "dc_current")
"""The roles of the channels that are sent as analog values."""
_LARGEST = 1e38  # a phasor with such parts fits float32 in either form


class NumberMap:
    """The map from channels to the vector of numbers that `DataCodec` reads and writes.

    Phasors are scaled from per unit to V or A. They are converted between polar and rectangular
    form only if their channels and the stream differ in that. Breakers have no number.
    """

    def __init__(
        self, channels: Sequence[Channel], block_of: Indices, polar: bool, nominal: float
    ) -> None:
        """Take each channel's block, whether the stream is polar, and its frequency in Hz."""
        phasors = PhasorMap(channels)
        phasor_count = len(phasors.first)
        block_count = int(block_of.max()) + 1
        analogs = np.flatnonzero([channel.role in ANALOG_ROLES for channel in channels])
        first_frequency = 2 * phasor_count
        first_rocof = first_frequency + block_count
        first_analog = first_rocof + block_count
        number_count = first_analog + len(analogs)
        self.of_blocks = slice(first_frequency, first_analog)
        """The part of the vector that holds the frequencies and the ROCOFs."""
        # Every block has FREQ and DFREQ, even if no channel measures them.
        self._defaults = np.zeros(number_count)
        self._defaults[first_frequency:first_rocof] = nominal

        # Each channel's index in the vector, or -1 if it has none.
        roles = np.array([channel.role for channel in channels])
        indices = np.full(len(channels), -1)
        indices[phasors.first] = np.arange(phasor_count)
        indices[phasors.second] = phasor_count + np.arange(phasor_count)
        indices[roles == "frequency"] = first_frequency + block_of[roles == "frequency"]
        indices[roles == "rocof"] = first_rocof + block_of[roles == "rocof"]
        indices[analogs] = first_analog + np.arange(len(analogs))
        self._sent_channels = np.flatnonzero(indices >= 0)
        self._write_indices = indices[self._sent_channels]
        self._read_indices = indices.clip(0)

        bases = np.array([phasor.scale for phasor in phasors.phasors])
        self._scales = np.ones(len(channels))
        self._scales[phasors.first] = bases
        self._scales[phasors.second] = np.where(phasors.polar, 1.0, bases)
        self._sent_scales = self._scales[self._sent_channels]

        # Indices in the vector, shape (2, phasors): a row of first parts and one of second parts.
        part_offsets = np.array([[0], [phasor_count]])
        self._polar_parts = np.flatnonzero(phasors.polar) + part_offsets
        converted = np.flatnonzero(phasors.polar != polar) + part_offsets
        self._converted_parts = converted if converted.size else None
        self.converts = bool(converted.size)
        """Whether any phasor changes between polar and rectangular form."""
        self._to_wire = _to_polar if polar else _to_rectangular
        self._from_wire = _to_rectangular if polar else _to_polar

        # A number within these bounds can be sent as it is.
        magnitudes, angles = self._polar_parts
        self._lowest = np.full(number_count, -_LARGEST)
        self._highest = np.full(number_count, _LARGEST)
        self._lowest[magnitudes] = 0.0
        self._lowest[angles] = -np.pi
        self._highest[angles] = np.pi

    def numbers(self, values: Floats) -> tuple[Floats, bool]:
        """Return the vector for these values, and whether it `fits` for `DataCodec.write`."""
        numbers = self._defaults.copy()
        numbers[self._write_indices] = values.take(self._sent_channels) * self._sent_scales
        in_range = (numbers >= self._lowest) & (numbers <= self._highest)
        fits = bool(np.count_nonzero(in_range) == len(numbers))
        if not fits:
            numbers[np.isinf(numbers)] = np.nan
            # Normalise the phasors with a negative magnitude, or an angle beyond half a turn.
            irregular = self._polar_parts[:, ~in_range[self._polar_parts].all(axis=0)]
            numbers[irregular] = _to_polar(*_to_rectangular(*numbers[irregular]))
        if self._converted_parts is not None:
            numbers[self._converted_parts] = self._to_wire(*numbers[self._converted_parts])
        return numbers, fits

    def values(self, numbers: Floats) -> Floats:
        """Return the channels' values for a vector, which this may overwrite.

        The entries of channels without a number, such as breakers, are arbitrary.
        """
        if self._converted_parts is not None:
            numbers[self._converted_parts] = self._from_wire(*numbers[self._converted_parts])
        return numbers.take(self._read_indices) / self._scales


def _to_polar(real: Floats, imaginary: Floats) -> tuple[Floats, Floats]:
    return np.hypot(real, imaginary), np.arctan2(imaginary, real)


def _to_rectangular(magnitude: Floats, angle: Floats) -> tuple[Floats, Floats]:
    return magnitude * np.cos(angle), magnitude * np.sin(angle)
