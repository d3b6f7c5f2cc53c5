"""Collects what a run's figure shows, from the aligned tables that the scores are made of."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridloop.core.arrays import Floats, Mask, wrap_angle
from gridloop.core.errors import InputError, suggest
from gridloop.core.estimates import Status
from gridloop.core.signals import Channel, Signal
from gridloop.results.figures.run_control import Commands, commands_of, set_points_of
from gridloop.results.report.estimator_colours import colours_of
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records, Series

_NEAR = 0.5  # rad


@dataclass(frozen=True)
class Readings:
    """All that a sensor sent of one signal."""

    sensor: str
    series: Series
    faulty: Mask
    """Marks the values that a fault changed."""


@dataclass(frozen=True)
class Estimates:
    """An estimator's held estimates of one signal."""

    label: str
    index: int
    """The estimator's place in the run, which sets its dashes."""
    colour: str
    series: Series
    failed: Mask
    """Marks the steps that failed, or gave no value in time."""


@dataclass
class Panel:
    """One signal from every source, in the signal's unit."""

    name: str
    signal: Signal | None
    """It is None for an output that the plant does not have."""
    truth: Series | None = None
    readings: list[Readings] = field(default_factory=list)
    estimates: list[Estimates] = field(default_factory=list)
    commands: Commands | None = None
    """Present if a set-point of the controller has this name."""

    @property
    def is_angle(self) -> bool:
        """Whether the values are in radians."""
        return self.signal is not None and (self.signal.angle or self.signal.unit == "rad")


def plottable(records: Records) -> list[str]:
    """Return the names of the signals, of the estimators' other outputs, and of the set-points."""
    names = dict.fromkeys(records.signals)
    for estimator in records.estimators.values():
        names |= dict.fromkeys(_without_truth(estimator))
    return list(names | dict.fromkeys(set_points_of(records)))


def panel_of(records: Records, name: str, estimators: Sequence[str]) -> Panel:
    """Return the truth and the measurements of a signal, and these estimators' estimates.

    The sensors that feed only other estimators are left out.
    """
    signal = records.signals.get(name)
    panel = Panel(name, signal, commands=commands_of(records, name))
    if signal is not None:
        times = records.truth.times
        panel.truth = Series(times, records.truth[name], errors=np.zeros(len(times)))
        left_out = _sensors_of_others(records, estimators)
        panel.readings = [
            _readings(records, channel)
            for channel in records.manifest.channels
            if channel.signal == name and channel.sensor not in left_out
        ]
    for chosen in estimators:
        estimator = records.estimators[chosen]
        if signal is None:
            outputs = [name] if name in _without_truth(estimator) else []
        else:
            outputs = [output.name for output in estimator.outputs() if output.signal is signal]
        panel.estimates += [_estimates(records, estimator, output, panel) for output in outputs]
    return panel


def against(panel: Panel, reference: Panel) -> Panel:
    """Subtract from each source's angle that source's own reference angle, at the same times.

    The differences have no sigma, since a run does not store covariances. Measurements are left
    out where no sensor sent the reference at the same time.
    """
    assert panel.truth is not None and reference.truth is not None
    result = Panel(f"{panel.name} \N{MINUS SIGN} {reference.name}", panel.signal)
    result.truth = _difference(panel.truth, reference.truth)
    for readings in panel.readings:
        own_first = sorted(reference.readings, key=lambda other: other.sensor != readings.sensor)
        for other in own_first[:1]:
            times = readings.series.times
            faulty = readings.faulty | np.isin(times, other.series.times[other.faulty])
            series = _difference(readings.series, other.series)
            result.readings.append(Readings(readings.sensor, series, faulty))
    references = {estimates.index: estimates for estimates in reference.estimates}
    for estimates in panel.estimates:
        if estimates.index not in references:
            raise InputError(
                f"'{estimates.label}' does not estimate the reference '{reference.name}'. "
                "Choose another reference, or other estimators."
            )
        own = references[estimates.index]
        series = _difference(estimates.series, own.series)
        failed = estimates.failed | own.failed
        result.estimates.append(replace(estimates, series=series, failed=failed))
    return result


def reference_panel(records: Records, name: str, estimators: Sequence[str]) -> Panel:
    """Return the panel of a reference angle. Raises `InputError` if the plant has no such angle."""
    angles = [signal.name for signal in records.signals.values() if signal.angle]
    if name not in angles:
        raise InputError(f"reference: this run has no angle '{name}'. {suggest(str(name), angles)}")
    return panel_of(records, name, estimators)


def beside_truth(series: Series, truth: Series) -> Floats:
    """Return angles moved by whole turns to the truth, so that -179 is drawn as 181 beside 180.

    Where the truth itself wraps, an angle that is far from it stays, or it would seem to jump.
    """
    true_values = truth.values[np.searchsorted(truth.times, series.times)]
    turns = np.nan_to_num(np.round((true_values - series.values) / (2 * np.pi)))
    if not (np.abs(truth.values) > np.pi).any():
        turns[np.abs(series.errors) > _NEAR] = 0
    moved: Floats = series.values + 2 * np.pi * turns
    return moved


def _without_truth(estimator: EstimatorRecords) -> list[str]:
    scored = {output.name for output in estimator.outputs()}
    return [output for output in estimator.record.outputs if output not in scored]


def _sensors_of_others(records: Records, estimators: Sequence[str]) -> set[str]:
    sensors = {name: set(record.sensors) for name, record in records.manifest.estimators.items()}
    own = {sensor for name in estimators for sensor in sensors[name]}
    return set().union(*sensors.values()) - own if estimators else set()


def _readings(records: Records, channel: Channel) -> Readings:
    series = records.measured(channel)
    faults = records.table("faults")
    fault_times = faults["time"][faults["channel"] == channel.name]
    return Readings(channel.sensor, series, faulty=np.isin(series.times, fault_times))


def _estimates(
    records: Records, estimator: EstimatorRecords, output: str, panel: Panel
) -> Estimates:
    # A partial step has failed only for the outputs that it left out.
    is_sound = estimator.steps["status"].isin([Status.OK.value, Status.PARTIAL.value]).to_numpy()
    failed = ~(is_sound & estimator.answered(output))
    if panel.signal is not None:
        failed &= records.energised(panel.signal, estimator.times)
    return Estimates(
        label=estimator.name if output == panel.name else f"{estimator.name} ({output})",
        index=list(records.estimators).index(estimator.name),
        colour=colours_of(records.estimators)[estimator.name],
        series=estimator.held(output, panel.signal),
        failed=failed,
    )


def _difference(series: Series, reference: Series) -> Series:
    _, own, other = np.intersect1d(series.times, reference.times, return_indices=True)
    values = np.full(len(series.times), np.nan)
    errors = values.copy()
    values[own] = wrap_angle(series.values[own] - reference.values[other])
    errors[own] = wrap_angle(series.errors[own] - reference.errors[other])
    return Series(series.times, values, errors)
