"""Builds the live page's data from the rows of a run so far, with the report's own code."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

from gridloop.results.live.follower import Follower
from gridloop.results.live.totals import TotalsRow
from gridloop.results.report.diagram import DiagramData, diagram_data
from gridloop.results.report.estimator_labels import EstimatorLabel, labels_of_manifest
from gridloop.results.report.happenings import Happening
from gridloop.results.report.series import Packer
from gridloop.results.report.set_point_plots import SetPointPlot, set_point_plots
from gridloop.results.report.signal_choice import SHOWN_FIRST, SignalChoice
from gridloop.results.report.signal_plots import SignalPlot, empty_plots, named_plots
from gridloop.results.report.signal_sources import sources_of
from gridloop.results.report.timeline import Timeline
from gridloop.results.report.timing_plots import TimingPlot, timing_plots
from gridloop.results.storage.aligned_tables import Records

MOST_SIGNALS = 40
_POINTS_IN_LINE = 600
_MOST_HAPPENINGS_HEEDED = 6  # later ones do not change which plots come first


class LiveData(TypedDict):
    """The `data` of `assets/live.html`. The keys that the report has too mean the same there."""

    revision: str
    warmup: float
    start: float
    """Where the window starts, in seconds. The plots and the diagram reach back to it."""
    end: float
    estimators: list[EstimatorLabel]
    totals: list[TotalsRow]
    happenings: list[Happening]
    timeline: Timeline | None
    diagram: DiagramData | None
    first_signals: list[str]
    """The signals that matter most."""
    angle_reference: str | None
    signals: list[SignalPlot]
    """Only those that the page has asked for."""
    set_points: list[SetPointPlot]
    timing: list[TimingPlot]
    arrays: list[str]


class _Choice(NamedTuple):
    occasion: tuple[int, bool]
    """The number of happenings when it was made, and whether the warm-up was over."""
    first: list[str]
    reference: str | None


class View:
    """The data of one run's live page. Only one thread at a time may use it, or its follower."""

    def __init__(self, follower: Follower) -> None:
        self.follower = follower
        self._labels = labels_of_manifest(follower.manifest)
        self._choice: _Choice | None = None
        self._latest: LiveData | None = None
        records = follower.records()
        sources = sources_of(records)
        names = SignalChoice(records, sources, faulty=()).ranked
        self.catalogue = list(empty_plots(records, names, sources).values())
        """A plot without lines for each signal that can be chosen."""

    @property
    def revision(self) -> str:
        """A word that changes whenever there is new data."""
        return str(self.follower.rows_taken)

    def data(self, signals: Sequence[str] | None) -> LiveData:
        """Return the data with the plots of these signals, or of the first ones for None."""
        records = self.follower.records()
        if self._latest and self._latest["revision"] == self.revision:
            happenings = self._latest["happenings"]
            timeline = self._latest["timeline"]
            diagram = self._latest["diagram"]
        else:
            history = self.follower.history(records)
            happenings = history.happenings
            timeline = history.timeline
            diagram = diagram_data(records, happenings)
        choice = self._chosen(records, happenings)
        if signals is None:
            first = dict.fromkeys([*choice.first, *(plot["name"] for plot in self.catalogue)])
            signals = [*list(first)[:SHOWN_FIRST], choice.reference or ""]
        times = records.truth.times
        packer = Packer(_POINTS_IN_LINE, clock=times)
        self._latest = LiveData(
            revision=self.revision,
            warmup=records.manifest.warmup,
            start=float(times[0]) if len(times) else 0.0,
            end=max(records.end, 0.0),
            estimators=self._labels,
            totals=[self.follower.totals[label["name"]].row() for label in self._labels],
            happenings=happenings,
            timeline=timeline,
            diagram=diagram,
            first_signals=choice.first,
            angle_reference=choice.reference,
            signals=named_plots(records, packer, signals[:MOST_SIGNALS]),
            set_points=set_point_plots(records, packer),
            timing=timing_plots(records, packer),
            arrays=packer.arrays,
        )
        return self._latest

    def _chosen(self, records: Records, happenings: Sequence[Happening]) -> _Choice:
        """Choosing reads every signal and moves the plots, so it is done only on an occasion."""
        heeded = min(len(happenings), _MOST_HAPPENINGS_HEEDED)
        occasion = (heeded, records.end > records.manifest.warmup)
        if self._choice is None or self._choice.occasion != occasion:
            faults = [found for found in happenings if found["kind"] == "fault"]
            faulty = {place for fault in faults for place in fault["places"]}
            choice = SignalChoice(records, sources_of(records), faulty)
            reference = self._choice.reference if self._choice else choice.reference()
            self._choice = _Choice(occasion, list(choice.first(happenings)), reference)
        return self._choice
