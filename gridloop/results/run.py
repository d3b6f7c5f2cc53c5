"""Opens a run folder from Python, and scores it."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

import pandas as pd

from gridloop.core.errors import InputError, suggest
from gridloop.core.frames import Frame
from gridloop.models.base import Model
from gridloop.results.report.junit import junit_xml
from gridloop.results.report.notebook import run_html
from gridloop.results.report.run_file import page_or_notice
from gridloop.results.report.status import status_label
from gridloop.results.scoring.expectations import figures_of
from gridloop.results.scoring.statistics import METRICS
from gridloop.results.scoring.summary import diagnostics_of, summarise
from gridloop.results.scoring.summary_types import Summary
from gridloop.results.storage.aligned_tables import Records
from gridloop.results.storage.folder import locked, writing
from gridloop.results.storage.manifest import Manifest, write_atomically
from gridloop.results.storage.tables import is_sealed, no_commands, read_steps, read_table, seal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gridloop.hil.replay.recorded import RecordedRun


class Run:
    """The results of one run, as returned by `run`, `open_run` and `report`.

    The tables are pandas data frames. Except for `scores`, they include the warm-up, have a `time`
    column in seconds of simulated time, and are read from the folder on every access. Reading one
    raises `InputError` if its file is missing or damaged.
    """

    def __init__(self, path: Path, summary: Mapping[str, Any]) -> None:
        self.path = path
        """The run folder."""
        self.summary: Summary = cast(Summary, summary)
        """The content of `summary.json`, as a dictionary; see docs/reference/results.md."""

    def __repr__(self) -> str:
        return f"<Run {self.summary['name']}: {status_label(self.summary)}, in {self.path}>"

    def _repr_html_(self) -> str:
        return run_html(self.summary, self.path)

    @property
    def status(self) -> str:
        """How the run ended. `summary["reasons"]` says why it did not pass.

        - `passed`: it reached its end, and met every expectation. There may be none: see `checked`.
        - `failed`: an expectation was not met, an estimator gave no usable estimate, no set-point
          of a controller acted, or the run is strict and either earned a warning for doing badly.
        - `aborted`: it stopped early, or lost an estimator or the controller for good.
        """
        return self.summary["status"]

    @property
    def passed(self) -> bool:
        """Whether the status is `passed`."""
        return self.status == "passed"

    @property
    def checked(self) -> bool:
        """Whether the run had any expectation. Without one, `passed` only says that it finished."""
        return bool(self.summary["expectations"])

    @property
    def report_path(self) -> Path:
        """The path of `report.html`. A run with `report=False` does not write that file."""
        return self.path / "report.html"

    @property
    def truth(self) -> pd.DataFrame:
        """The plant's true values: `time`, and a column for each signal in its unit."""
        return self._table("truth")

    @property
    def measurements(self) -> pd.DataFrame:
        """The values that the sensors sent: `time`, and a column for each channel in its unit.

        They include noise and faults, and also the values that a link then lost. A channel is NaN
        at the times at which it sent nothing.
        """
        return self._table("measurements")

    @property
    def messages(self) -> pd.DataFrame:
        """The sensors' messages, one in each row.

        - `time`: when its sample was taken, or when it was sent if it has no sample.
        - `sensor`: the sensor to which it belongs.
        - `node`: the node or PMU within that sensor. It is empty for a sensor's whole sample.
        - `kind`: `sample`, `event`, `ack` (an acknowledgement) or `consensus`.
        - `sequence`: its sequence number, if it has one.
        - `bytes`: the size of its payload.
        - `arrival`: when it arrived, or NaN if it was lost.
        - `loss`: why it was lost, if it was.
        - `ended`: when it arrived or was lost.
        - `airtime`: its time on the radio, in seconds, including retries.
        - `value`: the value in an event or a consensus message.
        - `delta`: the node's threshold at an event, in the signal's unit.
        """
        return self._table("messages")

    @property
    def faults(self) -> pd.DataFrame:
        """The injected faults, with a row for each sample on which a fault acted.

        - `time`: when the sample was taken.
        - `channel`: the channel's name.
        - `kind`: the fault's kind.
        - `error`: what the fault added, in the channel's unit. It is NaN for a missing value.
        """
        return self._table("faults")

    @property
    def journal(self) -> pd.DataFrame:
        """The log of the scenario's events, and of what the plant and the targets did.

        The columns are `time`, the entry's `source`, and its `text`.
        """
        return self._table("journal")

    @property
    def commands(self) -> pd.DataFrame:
        """The controller's set-points, with a row for each frame and output. An open loop has none.

        - `time`: the frame's time, or that of a return to the schedule.
        - `set_point`: its name.
        - `status`: what became of it, as a value of `CommandStatus`.
        - `requested`: the controller's number, in the set-point's unit, or NaN.
        - `applied`: the number that the plant took and then ramped towards, or NaN.
        - `arrival`: when it reached the plant, or NaN.
        - `compute`: the seconds within the controller's `step`, or NaN.
        - `message`: why the step failed, or why the link lost it.
        """
        is_closed = "controller" in self.summary.get("control", {})
        rows = read_table(self.path, "commands") if is_closed else no_commands()
        table: pd.DataFrame = rows.to_pandas()
        return table.sort_values("time", kind="stable", ignore_index=True)

    @property
    def scores(self) -> pd.DataFrame:
        """The errors after the warm-up, with a row for each estimator and signal that has a truth.

        - `estimator`, `signal`: their names.
        - `unit`: the unit of the signal and of its errors.
        - `coverage`: the share of the steps that gave this signal in time, from 0 to 1.
        - `rmse`, `mae`, `bias`, `max`: the root-mean-square, mean absolute, mean and largest
          absolute error of the estimates.
        - `raw_rmse`, `raw_mae`, `raw_bias`, `raw_max`: the same for the measurements that the
          estimator received. They are empty for a signal that is not measured.
        - `crps`: the continuous ranked probability score, which judges values and sigmas together.
        """
        rows = [
            {
                "estimator": name,
                "signal": signal,
                "unit": self.summary["units"][signal],
                "coverage": scores["signal_coverage"][signal],
                **{metric: scores[metric][signal] for metric in METRICS},
                **{f"raw_{metric}": scores["raw"][metric].get(signal) for metric in METRICS},
                "crps": scores.get("crps", {}).get(signal),
            }
            for name, scores in self.summary["estimators"].items()
            for signal in scores["rmse"]
        ]
        return pd.DataFrame(rows)

    def estimates(self, estimator: str) -> pd.DataFrame:
        """Return an estimator's values: each step's `time`, and a column for each output.

        They are as the estimator returned them, with NaN where a step gave nothing. The scores, in
        contrast, hold the last estimate in such a step.

        `estimator` is its name in the scenario. Raises `InputError` if the run has none so named.
        """
        return self._estimator_table("estimates", estimator)

    def sigmas(self, estimator: str) -> pd.DataFrame:
        """Return the standard deviations that an estimator reported, laid out as `estimates`.

        They are NaN where it reported none.

        `estimator` is its name in the scenario. Raises `InputError` if the run has none so named.
        """
        return self._estimator_table("sigmas", estimator)

    def steps(self, estimator: str) -> pd.DataFrame:
        """Return the status, the alarms and the timing of each of an estimator's steps.

        - `time`: the frame's time.
        - `status`, `message`: how the step ended, as a value of `Status`, and why.
        - `alarm`, `suspects`: whether the estimator reported bad data, and the channels it named.
        - `topology_alarm`, `wrong_branches`: the same for errors in the topology.
        - `model_alarm`, `wrong_parameters`: the same for errors in the model's parameters.
        - `faulty`: the channels in the frame that a fault had really changed.
        - `sampled`: for each of its sensors, the time of the sample in the frame, or NaN.
        - `latency`: the seconds from the frame's time until the estimate was back, or NaN.
        - `wait`, `lateness`, `compute`: the parts of the latency that were spent waiting for the
          link, behind the real-time schedule, and within the estimator's `step`.
        - `undelivered`: how many messages had so far left the testbed but not reached the agent.
        - `instructions`: how many the step executed, if the estimator ran on an emulator. Its
          `latency` is then the emulator's, and its `compute` is NaN.
        - A column for each of the estimator's diagnostics. One that has the name of a column
          above is called `diagnostics.NAME`.

        `estimator` is its name in the scenario. Raises `InputError` if the run has none so named.
        """
        self._require_estimator(estimator)
        steps: pd.DataFrame = read_steps(self.path, estimator).to_pandas()
        renamed_if_taken = {name: f"diagnostics.{name}" for name in steps}
        diagnostics = diagnostics_of(steps).rename(columns=renamed_if_taken)
        return steps.drop(columns="diagnostics").join(diagnostics)

    def frames(self, estimator: str) -> Iterator[Frame]:
        """Return the frames that an estimator's `step` was given, bit for bit and in order.

        Each is built when it is asked for, so a long run needs no more memory than a short one. A
        frame that the estimator skipped, or that fell due while it was lost, is not among them.

        `estimator` is its name in the scenario. Raises `InputError` if the run has none so named,
        if it is an external device, or if an older folder cannot be simulated again exactly.
        """
        return self._recorded().frames(estimator)

    def model(self, estimator: str) -> Model:
        """Return a new model that equals the one with which an estimator was constructed.

        It has the changes of `[model]`, the draws of `[mismatch]`, and the tolerances.

        `estimator` is its name in the scenario. Raises `InputError` as `frames` does.
        """
        return self._recorded().model(estimator)

    def figure(self, path: str) -> Any:
        """Return one figure of the summary, or None if it is undefined.

        `path` is an estimator's name or `control`, and the figure's dotted path, as in `[expect]`.
        An example is `run.figure("paper.rmse.p")`.

        Raises `InputError` if the run has no such figure.
        """
        figures = figures_of(self.summary)
        if path in figures:
            return figures[path]
        parent, _, name = path.rpartition(".")
        siblings = [
            known.removeprefix(f"{parent}.")
            for known in figures
            if known.rpartition(".")[0] == parent
        ]
        if siblings:
            hint = f"Under '{parent}': {suggest(name, siblings)}"
        else:
            hint = suggest(path, figures)
        raise InputError(f"this run has no figure '{path}'. {hint}")

    def plot(
        self,
        *signals: str | Sequence[str],
        estimators: str | Sequence[str] | None = None,
        errors: bool | Literal["below"] = False,
        truth: bool = True,
        measurements: bool = True,
        band: float = 3,
        start: float | None = None,
        end: float | None = None,
        degrees: bool = False,
        reference: str | None = None,
        marks: bool = True,
        legend: bool = True,
        width: str | float = "column",
        height: float | None = None,
        ax: Any = None,
        out: str | Path | None = None,
    ) -> "Figure":
        """Draw signals over time, each in a panel, and return the matplotlib figure.

        - `signals`: names or patterns, such as `"bus.4032.vm"` or `"bus.404?.va"`. They may also
          name a controller's set-points.
        - `estimators`: the ones to draw. By default, all.
        - `errors`: True draws the scored errors in place of the values, and `"below"` draws both.
        - `truth`, `measurements`: whether to draw these.
        - `band`: half the width of the band around each estimate, in its sigmas. 0 draws none.
        - `start`, `end`: the range of time, in seconds.
        - `degrees`: draw angles in degrees.
        - `reference`: an angle to subtract from each angle.
        - `marks`: whether to mark the warm-up, events, bad data, failed steps and objectives.
        - `legend`: whether to add a legend above the panels.
        - `width`: `"column"` (3.5 inches), `"page"` (7.16 inches) or a number of inches.
        - `height`: in inches. By default it grows with the number of panels.
        - `ax`: your own matplotlib axes to draw in, one for each panel.
        - `out`: a file to write, whose name ends in `.svg`, `.pdf` or `.png`.

        Raises `InputError` for a wrong name or option, and if matplotlib is not installed.
        """
        from gridloop.results.figures.run_artist import View
        from gridloop.results.figures.run_figure import plot_run
        from gridloop.results.figures.sheet import Layout

        view = View(
            estimators=estimators,
            errors=errors,
            truth=truth,
            measurements=measurements,
            band=band,
            start=start,
            end=end,
            degrees=degrees,
            reference=reference,
            marks=marks,
        )
        layout = Layout(width=width, height=height, legend=legend, ax=ax, out=out)
        return plot_run(self.path, signals, view, layout)

    def _recorded(self) -> "RecordedRun":
        # The one import from above this package. Frames are built by the agent's own aligner, and
        # an older folder is simulated again.
        from gridloop.hil.replay.recorded import RecordedRun

        return RecordedRun(self)

    def _estimator_table(self, table: str, estimator: str) -> pd.DataFrame:
        self._require_estimator(estimator)
        return self._table(f"{table}/{estimator}")

    def _require_estimator(self, estimator: str) -> None:
        if estimator not in self.summary["estimators"]:
            hint = suggest(estimator, self.summary["estimators"])
            raise InputError(f"this run has no estimator '{estimator}'. {hint}")

    def _table(self, name: str) -> pd.DataFrame:
        table: pd.DataFrame = read_table(self.path, name).to_pandas()
        return table


def open_run(path: str | Path) -> Run:
    """Return the `Run` that is stored in the folder `path`, with its scores as stored.

    If the run was killed, or its `summary.json` is missing or damaged, it is first recovered and
    scored as by `report`.

    Raises `InputError` if `path` is not a run folder, if its `run.json` is damaged or comes from a
    newer gridloop, or if the recovery fails.
    """
    folder = Path(path)
    if is_sealed(folder, Manifest.read(folder)):
        try:
            return Run(folder, json.loads((folder / "summary.json").read_bytes()))
        except (OSError, ValueError):
            pass
    return report(folder)


def report(path: str | Path, *, strict: bool | None = None) -> Run:
    """Score the run in the folder `path` again from its tables, and return it as a `Run`.

    This rewrites `summary.json`, `junit.xml` and `report.html`. A run that was killed is scored as
    far as it was recorded. `strict` replaces the run's own setting, for this scoring only.

    Raises `InputError` if `path` is not a run folder, is damaged, comes from a newer gridloop,
    cannot be written to, or belongs to a run that is still going on.
    """
    folder = Path(path)
    manifest = Manifest.read(folder)
    if strict is not None:
        manifest.strict = strict
    with locked(folder), writing(folder):
        return conclude(folder, manifest)


def conclude(folder: Path, manifest: Manifest, page: bool = True) -> Run:
    """Convert the tables to Parquet, and write the scores and, with `page`, the report.

    The caller must hold the folder's lock.
    """
    seal(folder, manifest)
    records = Records(folder, manifest)
    summary = summarise(records)
    write_atomically(folder / "summary.json", json.dumps(summary, indent=1, allow_nan=False) + "\n")
    write_atomically(folder / "junit.xml", junit_xml(summary))
    if page:
        write_atomically(folder / "report.html", page_or_notice(records, summary))
    return Run(folder, summary)
