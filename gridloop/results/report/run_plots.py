"""Collects the data of all plots on a run's page."""

from gridloop.results.report.distributions import Distributions, error_distributions
from gridloop.results.report.happenings import Happening, happenings_of
from gridloop.results.report.network import NetworkPlot, network_plots
from gridloop.results.report.series import Packer
from gridloop.results.report.set_point_plots import SetPointPlot, set_point_plots
from gridloop.results.report.signal_plots import POINTS_ON_PAGE, SignalPlots, signal_plots
from gridloop.results.report.timing_plots import TimingPlot, timing_plots
from gridloop.results.storage.aligned_tables import Records

_MOST_POINTS_IN_LINE = 4000


class CoursePlots(SignalPlots):
    """The plots that can follow a run in progress. `assets/course_plots.js` draws them."""

    warmup: float
    end: float
    happenings: list[Happening]
    set_points: list[SetPointPlot]
    timing: list[TimingPlot]
    arrays: list[str]
    """The encoded arrays to which each `PackedLine` refers."""


class PlotData(CoursePlots):
    """The data of all plots on the page."""

    network: list[NetworkPlot]
    distributions: Distributions


def course_plots(
    records: Records, points: int = POINTS_ON_PAGE, points_in_line: int = _MOST_POINTS_IN_LINE
) -> CoursePlots:
    """Return the plots of the signals, the set-points and the timing, thinned to about `points`."""
    packer = Packer(points_in_line, clock=records.truth.times)
    happenings = happenings_of(records)
    return CoursePlots(
        warmup=records.manifest.warmup,
        end=max(records.end, 0.0),
        happenings=happenings,
        **signal_plots(records, packer, happenings, points),
        set_points=set_point_plots(records, packer),
        timing=timing_plots(records, packer),
        arrays=packer.arrays,
    )


def plot_data(records: Records) -> PlotData:
    """Return the data of all plots, thinned so that the page's size is bounded."""
    return PlotData(
        **course_plots(records),
        network=network_plots(records),
        distributions=error_distributions(records),
    )
