"""Collects the plots of the estimators' time per step, for `assets/timing_plots.js`."""

from typing import TypedDict

from gridloop.core.estimates import Status
from gridloop.results.report.series import PackedLine, Packer, thinned_marks
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records


class TimingPlot(TypedDict):
    """One estimator's time per step, in ms, and the times of its failed steps."""

    name: str
    deadline: float
    """The deadline in seconds."""
    latency: PackedLine
    compute: PackedLine
    marks: dict[str, list[float]]
    """The times of the failed steps, by their status."""
    thinned: bool


def timing_plots(records: Records, packer: Packer) -> list[TimingPlot]:
    """Return a plot for each estimator but the emulated ones, whose times are not a chip's."""
    return [
        _timing_plot(estimator, packer, records.manifest.duration)
        for estimator in records.estimators.values()
        if not estimator.record.is_emulated
    ]


def _timing_plot(estimator: EstimatorRecords, packer: Packer, duration: float) -> TimingPlot:
    steps = estimator.steps
    times = estimator.times
    marks = {}
    for status in Status:
        failed = times[(steps["status"] == status).to_numpy()]
        if status is not Status.OK and len(failed):
            label = status.value.replace("_", " ")
            marks[label] = thinned_marks(failed, duration, packer.most_points)
    return TimingPlot(
        name=estimator.name,
        deadline=estimator.record.timing.deadline,
        latency=packer.line(times, 1e3 * steps["latency"].to_numpy()),
        compute=packer.line(times, 1e3 * steps["compute"].to_numpy()),
        marks=marks,
        thinned=len(times) > packer.most_points,
    )
