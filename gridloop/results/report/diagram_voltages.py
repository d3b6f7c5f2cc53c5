"""The buses' true voltages and the estimators' errors in them, at the instants of a diagram."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats, Indices, wrap_angle
from gridloop.core.diagram import DiagramBus
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records


class BusErrors(NamedTuple):
    """The errors of held estimates. They are NaN where there is no estimate, or no supply."""

    magnitude: Floats
    """In per unit."""
    angle: Floats
    """In radians, from -pi to pi."""


def true_voltage(records: Records, bus: DiagramBus, rows: Indices) -> Floats:
    """Return a bus's voltage magnitude in per unit in these rows of the truth.

    Of several phases, it is the one furthest from 1 pu. It is NaN if it was not recorded.
    """
    truth = records.truth
    phases = [truth[name][rows] for name in bus.magnitudes if name in records.signals]
    for real, imaginary in bus.phasors:
        if real in records.signals and imaginary in records.signals:
            phases.append(np.hypot(truth[real][rows], truth[imaginary][rows]))
    return 1 + _furthest([phase / bus.nominal - 1 for phase in phases], len(rows))


def bus_errors(
    records: Records, estimator: EstimatorRecords, buses: Sequence[DiagramBus]
) -> Iterator[tuple[int, BusErrors]]:
    """Yield the index of each bus that the estimator estimates, and its errors in every step.

    For the held estimate V' of the voltage V, they are |V'| - |V| and arg V' - arg V. Of several
    phases, the largest error counts.
    """
    output_of: dict[str, str] = {}
    for output in estimator.outputs():
        output_of.setdefault(output.signal.name, output.name)

    def errors_of(signal: str) -> Floats:
        return estimator.held(output_of[signal], records.signals[signal]).errors

    steps = len(estimator.times)
    rows = np.searchsorted(records.truth.times, estimator.times)
    for index, bus in enumerate(buses):
        magnitudes = [errors_of(name) for name in bus.magnitudes if name in output_of]
        angles = [errors_of(name) for name in bus.angles if name in output_of]
        for real, imaginary in bus.phasors:
            if real in output_of and imaginary in output_of:
                truth = records.truth[real][rows] + 1j * records.truth[imaginary][rows]
                held = truth + errors_of(real) + 1j * errors_of(imaginary)
                magnitudes.append(np.abs(held) - np.abs(truth))
                angles.append(wrap_angle(np.angle(held) - np.angle(truth)))
        if magnitudes or angles:
            magnitude = _furthest(magnitudes, steps) / bus.nominal
            yield index, BusErrors(magnitude=magnitude, angle=_furthest(angles, steps))


def without_truth(
    records: Records, estimator: EstimatorRecords, buses: Sequence[DiagramBus]
) -> dict[str, list[int]]:
    """Return the buses with a "magnitude" or an "angle" that is estimated, but not recorded."""
    unscored = set(estimator.record.outputs).difference(records.signals)
    found: dict[str, list[int]] = {"magnitude": [], "angle": []}
    for index, bus in enumerate(buses):
        parts = [part for pair in bus.phasors for part in pair]
        for kind, names in (("magnitude", bus.magnitudes), ("angle", bus.angles)):
            if unscored.intersection([*names, *parts]):
                found[kind].append(index)
    return found


def largest_errors(
    records: Records, estimator: EstimatorRecords, buses: Sequence[DiagramBus]
) -> BusErrors:
    """Return the largest absolute errors among all buses, for each step."""
    largest = BusErrors(*np.full((2, len(estimator.times)), np.nan))
    for _, errors in bus_errors(records, estimator, buses):
        for so_far, own in zip(largest, errors, strict=True):
            np.fmax(so_far, np.abs(own), out=so_far)
    return largest


def errors_at(
    records: Records, estimator: EstimatorRecords, buses: Sequence[DiagramBus], steps: Indices
) -> BusErrors:
    """Return the errors in these steps, of shape (steps, buses). The step -1 has none."""
    tables = BusErrors(*np.full((2, len(steps), len(buses)), np.nan))
    has_begun = steps >= 0
    for index, errors in bus_errors(records, estimator, buses):
        for table, own in zip(tables, errors, strict=True):
            table[has_begun, index] = own[steps[has_begun]]
    return tables


def _furthest(phases: Sequence[Floats], length: int) -> Floats:
    """Return at each position the phase's value that is furthest from 0, or NaN if any is NaN."""
    if len(phases) <= 1:
        return phases[0] if phases else np.full(length, np.nan)
    stacked = np.array(phases)
    furthest: Floats = stacked[np.abs(stacked).argmax(axis=0), np.arange(length)]
    return furthest
