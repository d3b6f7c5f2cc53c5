"""Collects the plots of a run's signals, in the form in which `assets/signal_plots.js` reads it."""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from typing import NotRequired, TypedDict

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.shown_units import shown_unit
from gridloop.results.report.happenings import Happening, Span, usual_period
from gridloop.results.report.series import PackedLine, Packer, spans, thinned_marks
from gridloop.results.report.signal_choice import SignalChoice, is_bus_voltage
from gridloop.results.report.signal_sources import Column, SharedInstants, Source, sources_of
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records, Series

POINTS_ON_PAGE = 600_000
_USUAL_PLOTS = 1500
_MOST_PLOTS = 6000
_BESIDE_VOLTAGES = 300
_FEWEST_POINTS_IN_LINE = 40
_MOST_BANDS = 800


class SeriesLines(TypedDict):
    """A series' values and errors, for the upper and the lower panel of a plot."""

    name: str
    source: str
    """Its sensor or its estimator."""
    values: PackedLine
    errors: PackedLine
    alarms: NotRequired[list[float]]
    """The times of an estimator's alarms that named a channel of the signal."""


class Levels(TypedDict):
    """An objective's name, and the two limits of its band or else its reference."""

    name: str
    levels: list[float]


class SignalPlot(TypedDict):
    """The plot of one signal. An output that is not a signal has no description and no truth."""

    name: str
    unit: str
    description: NotRequired[str]
    why: NotRequired[str]
    """Why it is among the first plots."""
    angle: NotRequired[bool]
    """Whether it is in radians. All angles of one source are thinned to the same instants."""
    thinned: NotRequired[bool]
    truth: NotRequired[PackedLine]
    measured: list[SeriesLines]
    estimates: list[SeriesLines]
    faults: NotRequired[list[Span]]
    """The start and the end of each band that marks faulty samples."""
    objectives: NotRequired[list[Levels]]


class SignalPlots(TypedDict):
    """The plots of the signals, with those that matter most first."""

    signals: list[SignalPlot]
    angle_reference: str | None
    """The angle against which the others are shown, until the reader chooses another."""
    left_out: int
    """The number of signals that did not fit on the page."""


def signal_plots(
    records: Records, packer: Packer, happenings: Sequence[Happening], points: int = POINTS_ON_PAGE
) -> SignalPlots:
    """Return the plots of the signals.

    The lines of the first plots have up to `packer.most_points`. The others share `points`.
    """
    fault_times = _fault_times(records)
    faulty = {one.signal for one in records.manifest.channels if one.name in fault_times}
    sources = sources_of(records)
    with np.errstate(over="ignore", invalid="ignore"):  # an estimate may have diverged
        choice = SignalChoice(records, sources, faulty)
        reasons = choice.first(happenings)
        reference = choice.reference()
        detailed = [*reasons, *([reference] if reference else [])]
        names = _names_that_fit(records, [*reasons, *choice.ranked], {*detailed, *faulty})
        plots = empty_plots(records, names, sources)
        for name, reason in reasons.items():
            plots[name]["why"] = reason
        builder = _LineBuilder(
            records, packer, plots, set(detailed), _share(points, sources, plots)
        )
        for source in sources:
            builder.add(source, fault_times)
    return SignalPlots(
        signals=list(plots.values()),
        angle_reference=reference,
        left_out=len(records.signals) - len(names),
    )


def named_plots(records: Records, packer: Packer, names: Sequence[str]) -> list[SignalPlot]:
    """Return the plots of those of these names that the run has, all in full detail."""
    sources = sources_of(records)
    known = empty_plots(records, [name for name in names if name in records.signals], sources)
    plots = {name: known[name] for name in names if name in known}
    builder = _LineBuilder(records, packer, plots, plots, packer.most_points)
    fault_times = _fault_times(records)
    for source in sources:
        builder.add(source, fault_times)
    return list(plots.values())


def _fault_times(records: Records) -> dict[str, Floats]:
    return {
        str(channel): rows["time"].to_numpy()
        for channel, rows in records.table("faults").groupby("channel")
    }


def _names_that_fit(records: Records, ranked: Sequence[str], needed: Container[str]) -> list[str]:
    """Return those of the signals that get a plot. A large grid keeps all its buses' voltages."""
    order = list(dict.fromkeys(ranked))
    first = [name for name in order if name in needed]
    first += [name for name in order if is_bus_voltage(records.signals[name])]
    count = min(max(_USUAL_PLOTS, len(set(first)) + _BESIDE_VOLTAGES), _MOST_PLOTS)
    kept = set(list(dict.fromkeys(first + order))[:count])
    return [name for name in order if name in kept]


def empty_plots(
    records: Records, names: Sequence[str], sources: Sequence[Source]
) -> dict[str, SignalPlot]:
    """Return a plot without lines for these signals, and for the outputs that are no signal."""
    plots = {}
    for name in names:
        signal = records.signals[name]
        plots[name] = SignalPlot(
            name=name,
            unit=shown_unit(signal.unit),
            description=signal.description,
            measured=[],
            estimates=[],
        )
        if signal.angle:
            plots[name]["angle"] = True
    for name, objective in records.manifest.objectives.items():
        levels = Levels(name=name, levels=objective.band or [objective.reference])
        for member in plots.keys() & objective.signals:
            plots[member].setdefault("objectives", []).append(levels)
    others = [one.name for source in sources for one in source.columns if one.signal is None]
    for name in list(dict.fromkeys(others))[:_USUAL_PLOTS]:
        plots.setdefault(name, SignalPlot(name=name, unit="", measured=[], estimates=[]))
    return plots


def _share(points: int, sources: Sequence[Source], plots: Container[str]) -> int:
    """Return the points of each line. All but the truth have two lines: values and errors."""
    lines = sum(
        1 if source.kind == "truth" else 2
        for source in sources
        for column in source.columns
        if column.plot in plots
    )
    return max(points // max(lines, 1), _FEWEST_POINTS_IN_LINE)


class _LineBuilder:
    """Adds the sources' lines to the plots. All but the `detailed` get at most `points` points."""

    def __init__(
        self,
        records: Records,
        packer: Packer,
        plots: Mapping[str, SignalPlot],
        detailed: Container[str],
        points: int,
    ) -> None:
        self._records = records
        self._packer = packer
        self._plots = plots
        self._detailed = detailed
        self._points = min(points, packer.most_points)
        self._angles = {name for name, plot in plots.items() if plot.get("angle")}
        self._instants: dict[Source, SharedInstants] = {}

    def add(self, source: Source, fault_times: Mapping[str, Floats]) -> None:
        """Add all that one source has, with a sensor's faults or an estimator's alarms."""
        is_estimator = source.kind == "estimator"
        alarms = _alarm_times(self._records.estimators[source.name]) if is_estimator else {}
        for column, series in source.read(self._plots):
            plot = self._plots[column.plot]
            most = self._packer.most_points if column.plot in self._detailed else self._points
            if len(series.times) > most:
                plot["thinned"] = True
            if column.is_angle:
                series, most = self._at_shared_instants(source, series, most)
            values = self._packer.line(series.times, series.values, most)
            if source.kind == "truth":
                plot["truth"] = values
                continue
            errors = self._packer.line(series.times, series.errors, most)
            lines = SeriesLines(name=column.name, source=source.name, values=values, errors=errors)
            if is_estimator:
                is_plain = column.name == column.plot
                lines["name"] = source.name if is_plain else f"{source.name} ({column.name})"
                if times := alarms.get(column.plot):
                    duration = self._records.manifest.duration
                    lines["alarms"] = thinned_marks(np.array(times), duration, most)
                plot["estimates"].append(lines)
            else:
                plot["measured"].append(lines)
                if column.name in fault_times:
                    bands = self._fault_bands(fault_times[column.name], column, most)
                    plot.setdefault("faults", []).extend(bands)

    def _at_shared_instants(self, source: Source, series: Series, most: int) -> tuple[Series, int]:
        """Return an angle's thinned series and its length. A detailed one has all others' too."""
        if len(series.times) <= most:
            return series, most
        if source not in self._instants:
            self._instants[source] = SharedInstants(source, self._angles, self._records.truth.times)
        kept = self._instants[source].among(series.times, self._points, most)
        return Series(series.times[kept], series.values[kept], series.errors[kept]), len(kept)

    def _fault_bands(self, fault_times: Floats, column: Column, most: int) -> list[Span]:
        """Return bands around the faulty samples, each wide enough to be visible."""
        narrowest = self._records.manifest.duration / min(most, _MOST_BANDS)
        width = max(usual_period(column.read().times) or 1.0, narrowest)
        clusters = spans(fault_times, gap=1.5 * width)
        return [(first - width / 2, last + width / 2) for first, last in clusters]


def _alarm_times(estimator: EstimatorRecords) -> dict[str, list[float]]:
    """Return, for each signal, the times of the alarms that named one of its channels."""
    signal_of = {channel.name: channel.signal for channel in estimator.channels}
    alarm_times = defaultdict(list)
    alarmed = estimator.steps[estimator.steps["alarm"]]
    for time, suspects in zip(alarmed["time"], alarmed["suspects"], strict=True):
        for channel in suspects:
            alarm_times[signal_of[channel]].append(time)
    return alarm_times
