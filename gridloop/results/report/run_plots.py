"""Collects the data of a run's plots, in the form in which `assets/run.js` reads it."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NotRequired, TypedDict

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.estimates import Status
from gridloop.results.report.distributions import Distributions, error_distributions
from gridloop.results.report.happenings import Happening, happenings_of
from gridloop.results.report.network import NetworkPlot, network_plots
from gridloop.results.report.series import PackedLine, Packer, spans
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records, Series

MOST_SIGNALS = 1500
_POINTS_ON_PAGE = 800_000
_FEWEST_POINTS_IN_LINE = 40
_MOST_POINTS_IN_LINE = 4000
_MOST_BANDS = 800
_MOST_MARKS = 1000


class SeriesLines(TypedDict):
    """A series' values and errors, for the upper and the lower panel of a plot."""

    name: str
    values: PackedLine
    errors: PackedLine


class EstimateLines(SeriesLines):
    """An estimate's lines, and the times of the alarms that named a channel of its signal."""

    colour: int
    alarms: list[float]


class SignalPlot(TypedDict):
    """The plot of one signal. An output that is not a signal has no description and no truth."""

    name: str
    unit: str
    description: NotRequired[str]
    truth: NotRequired[PackedLine | None]
    measured: list[SeriesLines]
    estimates: list[EstimateLines]
    faults: list[tuple[float, float]]
    """The start and the end of each band that marks faulty samples."""


class TimingPlot(TypedDict):
    """One estimator's time per step, in ms, and the times of its alarms and failed steps."""

    name: str
    deadline: float
    """The deadline in seconds."""
    latency: PackedLine
    compute: PackedLine
    marks: dict[str, list[float]]


class PlotData(TypedDict):
    """The data of all plots on the page."""

    warmup: float
    end: float
    happenings: list[Happening]
    signals: list[SignalPlot]
    timing: list[TimingPlot]
    network: list[NetworkPlot]
    distributions: Distributions
    left_out: int
    """The number of signals that did not fit on the page."""
    thinned: bool
    """Whether any line has fewer points than its series."""
    arrays: list[str]
    """The encoded arrays to which each `PackedLine` refers."""


def plot_data(records: Records) -> PlotData:
    """Return the data of all plots, thinned so that the page's size is bounded."""
    fault_times = {
        str(channel): rows["time"].to_numpy()
        for channel, rows in records.table("faults").groupby("channel")
    }
    plotted = _signals_to_plot(records, fault_times)
    builder = _PlotBuilder(records, plotted)
    builder.add_measurements(fault_times)
    for colour, estimator in enumerate(records.estimators.values()):
        builder.add_estimates(estimator, colour)
    timing = [builder.timing_plot(estimator) for estimator in records.estimators.values()]
    # Signals that are estimated come first, and among them those that had a fault.
    signals = sorted(
        builder.plots.values(), key=lambda plot: (not plot["estimates"], not plot["faults"])
    )
    return PlotData(
        warmup=records.manifest.warmup,
        end=max(records.end, 0.0),
        happenings=happenings_of(records),
        signals=signals,
        timing=timing,
        network=network_plots(records),
        distributions=error_distributions(records),
        left_out=len(records.signals) - len(plotted),
        thinned=builder.packer.thinned,
        arrays=builder.packer.arrays,
    )


def _signals_to_plot(records: Records, fault_times: Mapping[str, Floats]) -> set[str]:
    """Return the signals that fit on the page: first those with a fault, then the estimated."""
    manifest = records.manifest
    faulty = {channel.signal for channel in manifest.channels if channel.name in fault_times}
    estimated = {output for record in manifest.estimators.values() for output in record.outputs}
    ranked = sorted(records.signals, key=lambda name: (name not in faulty, name not in estimated))
    return set(ranked[:MOST_SIGNALS])


def _points_per_line(records: Records, plotted_signals: int) -> int:
    manifest = records.manifest
    outputs = sum(len(record.outputs) for record in manifest.estimators.values())
    # A signal has one line. A channel or an output has two: its values and its errors.
    all_lines = len(manifest.signals) + 2 * len(manifest.channels) + 2 * outputs
    lines = all_lines * plotted_signals // len(manifest.signals)
    return int(np.clip(_POINTS_ON_PAGE // lines, _FEWEST_POINTS_IN_LINE, _MOST_POINTS_IN_LINE))


class _PlotBuilder:
    """Starts a plot with the truth for each of the `plotted` signals, and adds lines to it."""

    def __init__(self, records: Records, plotted: set[str]) -> None:
        self._records = records
        self._plotted = plotted
        self.packer = Packer(_points_per_line(records, len(plotted)))
        self.plots: dict[str, SignalPlot] = {}
        for name, signal in records.signals.items():
            if name not in plotted:
                continue
            truth = None
            if not signal.recorded:
                truth = self.packer.line(records.truth.times, records.truth[name])
            self.plots[name] = SignalPlot(
                name=name,
                unit=signal.unit,
                description=signal.description,
                truth=truth,
                measured=[],
                estimates=[],
                faults=[],
            )

    def add_measurements(self, fault_times: Mapping[str, Floats]) -> None:
        """Add each channel's lines, and the bands of its faults."""
        for channel in self._records.manifest.channels:
            if channel.signal in self._plotted:
                plot = self.plots[channel.signal]
                series = self._records.measured(channel)
                plot["measured"].append(self._lines(channel.name, series))
                if channel.name in fault_times:
                    plot["faults"] += self._fault_bands(fault_times[channel.name], series.times)

    def add_estimates(self, estimator: EstimatorRecords, colour: int) -> None:
        """Add an estimator's lines. An output without a truth gets a plot of its own."""
        signal_of = {output.name: output.signal for output in estimator.outputs()}
        without_truth = [output for output in estimator.record.outputs if output not in signal_of]
        for output in without_truth[:MOST_SIGNALS]:
            empty = SignalPlot(name=output, unit="", measured=[], estimates=[], faults=[])
            plot = self.plots.setdefault(output, empty)
            lines = self._lines(estimator.name, estimator.held(output, None))
            plot["estimates"].append({**lines, "colour": colour, "alarms": []})

        alarm_times = _alarm_times_by_signal(estimator)
        for output, signal in signal_of.items():
            if signal.name in self._plotted:
                plot = self.plots[signal.name]
                label = estimator.name if output == signal.name else f"{estimator.name} ({output})"
                lines = self._lines(label, estimator.held(output, signal))
                alarms = self._thinned_marks(np.array(alarm_times.get(signal.name, [])))
                plot["estimates"].append({**lines, "colour": colour, "alarms": alarms})

    def timing_plot(self, estimator: EstimatorRecords) -> TimingPlot:
        """Return the plot of an estimator's time per step."""
        steps = estimator.steps
        times = estimator.times
        marked = {
            "alarm": steps["alarm"],
            "topology alarm": steps["topology_alarm"],
            "model alarm": steps["model_alarm"],
        }
        for status in Status:
            if status is not Status.OK:
                marked[status.value.replace("_", " ")] = steps["status"] == status
        # An emulator's latency says nothing about a chip's.
        latency = steps["latency"].to_numpy() * (np.nan if estimator.record.is_emulated else 1e3)
        return TimingPlot(
            name=estimator.name,
            deadline=estimator.record.timing.deadline,
            latency=self.packer.line(times, latency),
            compute=self.packer.line(times, 1e3 * steps["compute"].to_numpy()),
            marks={
                label: self._thinned_marks(times[is_marked.to_numpy()])
                for label, is_marked in marked.items()
                if is_marked.any()
            },
        )

    def _lines(self, name: str, series: Series) -> SeriesLines:
        return SeriesLines(
            name=name,
            values=self.packer.line(series.times, series.values),
            errors=self.packer.line(series.times, series.errors),
        )

    def _fault_bands(self, fault_times: Floats, sample_times: Floats) -> list[tuple[float, float]]:
        """Return bands around the faulty samples, each wide enough to be visible."""
        period = float(np.median(np.diff(sample_times))) if len(sample_times) > 1 else 1.0
        narrowest = self._records.manifest.duration / min(self.packer.most_points, _MOST_BANDS)
        width = max(period, narrowest)
        clusters = spans(fault_times, gap=1.5 * width)
        return [(first - width / 2, last + width / 2) for first, last in clusters]

    def _thinned_marks(self, times: Floats) -> list[float]:
        """Split the run into equal bins, and return the first of the times in each."""
        bin_count = min(self.packer.most_points, _MOST_MARKS)
        bins = np.floor(times / self._records.manifest.duration * bin_count)
        _, first_in_bin = np.unique(bins, return_index=True)
        thinned: list[float] = times[first_in_bin].tolist()
        return thinned


def _alarm_times_by_signal(estimator: EstimatorRecords) -> dict[str, list[float]]:
    signal_of = {channel.name: channel.signal for channel in estimator.channels}
    alarm_times = defaultdict(list)
    alarmed = estimator.steps[estimator.steps["alarm"]]
    for time, suspects in zip(alarmed["time"], alarmed["suspects"], strict=True):
        for channel in suspects:
            alarm_times[signal_of[channel]].append(time)
    return alarm_times
