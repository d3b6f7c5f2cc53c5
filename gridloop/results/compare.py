"""Compares run folders: the settings in which they differ, and their scores."""

import hashlib
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridloop.core.control import CONTROL
from gridloop.core.errors import InputError, listing
from gridloop.core.paths import flatten
from gridloop.results.changes.digest import Changes, change_text, changes_of, unchanged_section
from gridloop.results.changes.trends import Study
from gridloop.results.paired import (
    OVER_SEEDS,
    Difference,
    estimator_tables,
    point_tables,
    write_paired,
)
from gridloop.results.paired_runs import (
    OVER_STEPS,
    differences_over_seeds,
    differences_over_steps,
    scores_by_group,
    seed_groups,
)
from gridloop.results.report.control_means import control_metrics, control_of
from gridloop.results.report.estimator_labels import labels_of_summaries
from gridloop.results.report.formatting import NOTHING
from gridloop.results.report.means import Metric, Scores, main_metrics, signal_units
from gridloop.results.report.notebook import changes_html
from gridloop.results.report.score_tables import Cell, ScoreTable
from gridloop.results.report.sections import Figure, Line, Section, Sentence, document_page
from gridloop.results.run import Run, open_run
from gridloop.results.storage.folder import claimed, new_folder
from gridloop.results.storage.manifest import Manifest, write_atomically
from gridloop.results.sweep import kept_pace

MARKER = "comparison.json"
_HOST_FACTS = ("model", "machine", "route", "python", "numpy", "scipy", "compiler")
_KEYS_WITHOUT_EFFECT = ("name", "description", "strict")
_SCORES_CAPTION = "The changes in brackets are relative to the first run. Part of each is random."
_GROUPING = (
    "Runs that differ only in their seed form a group, which has the name of its first run. Each "
    "group is compared with the first group, on the seeds that they share."
)
_ONLY_SEEDS = "The runs differ only in their seed, so they are averaged."
_LEADING_PLOTS = 3
_UNPAIRED = (
    "There are no paired differences. They need runs with an estimator in common, and either "
    "several seeds in common, or the seed and the steps of the first run."
)

_ScoresByRun = Sequence[Scores | None]
"""One estimator's scores in each run, with None where a run does not have that estimator."""


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`. Every list of values is in the order of `runs`."""

    runs: dict[str, Run]
    """The runs, by their folders' names, or by their relative paths if two names are equal."""
    differences: dict[str, list[Any]]
    """Each setting that is not the same in all runs, with its value in each, or None if absent.

    The settings are the scenario's keys by dotted path, the hashes of the files under `code/`, the
    targets' hardware and software as `host.ESTIMATOR.FACT`, and `versions.PACKAGE`.
    """
    scores: dict[str, dict[str, list[float | None]]]
    """The main figures in each run, by estimator and dotted path: `scores["paper"]["rmse.p"]`.

    Those of the control stand under `control`: `scores["control"]["objectives.voltage.rms"]`.
    A figure is None where it is undefined, or where a run does not have that estimator.
    """
    warnings: list[str]
    """The reasons and warnings of all runs, each after the name of its run."""
    digests: list[ScoreTable]
    """The differing settings, the scores and the paired differences, as text for the terminal."""
    report_path: Path
    """The path of the comparison's `report.html`."""
    paired: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The content of `paired.csv`, laid out as `Sweep.paired`, with `run` as the varied key.

    Runs that differ only in their seed form a group, which is named after its first run. Groups are
    paired `over` their `seeds`. With one seed, the RMSEs are paired over the `steps`.
    """
    pairing: str = ""
    """How the runs were paired and what the intervals cover, or why they could not be paired."""
    changes: Changes = field(default_factory=Changes)
    """What the terminal and the page open with, as for a `Sweep`."""

    def _repr_html_(self) -> str:
        changes = replace(self.changes, caption=self.pairing)
        folder = self.report_path.parent
        return changes_html("Comparison", "", changes, self.warnings, folder, self.digests[:1])


def compare(*folders: str | Path | Run, out: str | Path | None = None) -> Comparison:
    """Compare runs with the first of them, write a report, and return the `Comparison`.

    - `folders`: two or more runs, each a `Run` or the path of a run folder.
    - `out`: the folder for the report. It must be new, empty, or that of an earlier comparison.
      By default it is a new folder under `runs/`.

    Raises `InputError` if there are fewer than two runs, if one is given twice or cannot be read,
    or if `out` cannot be used. Raises `RunError` if writing the report fails.
    """
    if len(folders) < 2:
        raise InputError("name at least two run folders")
    opened = [folder if isinstance(folder, Run) else open_run(folder) for folder in folders]
    labels = _labels(opened)
    runs = dict(zip(labels, opened, strict=True))
    settings = [_settings(run) for run in opened]
    differences = _differences(settings)
    groups = seed_groups(dict(zip(runs, settings, strict=True)))
    units = signal_units(run.summary for run in opened)
    paired, pairing = _pair(runs, groups, units)
    paired_tables = [table.turned() for table in point_tables(paired) or estimator_tables(paired)]
    warnings = [
        f"{label}: {text}"
        for label, run in runs.items()
        for text in dict.fromkeys((*run.summary["reasons"], *run.summary["warnings"]))
    ]

    estimator_labels = labels_of_summaries(run.summary for run in opened)
    names = [label["name"] for label in estimator_labels]
    estimators = {name: [run.summary["estimators"].get(name) for run in opened] for name in names}
    figures: dict[str, dict[str, list[float | None]]] = {}
    score_tables = []
    controls = [control_of(run.summary) for run in opened]
    of_control = control_metrics(controls)
    if of_control:
        figures[CONTROL] = {
            ".".join(metric.keys[1:]): list(map(metric.stored, controls)) for metric in of_control
        }
        score_tables.append(_scores_table(CONTROL, labels, controls, of_control))
    for name, by_run in estimators.items():
        metrics = main_metrics(by_run, by_signal=True, units=units)
        own = {metric.path: list(map(metric.stored, by_run)) for metric in metrics}
        figures[name] = figures.get(name, {}) | own  # one run may call an estimator `control`
        score_tables.append(_scores_table(name, labels, by_run, metrics))

    settings_table = _settings_table(labels, differences)
    all_scores = [scores for by_run in estimators.values() for scores in by_run]
    plotted = main_metrics(all_scores, units=units)
    over_steps = [each for each in paired if each.over == "steps"]
    cases = scores_by_group(runs, groups, names)
    study = Study((), cases, [*of_control, *plotted], over_steps, units)
    changes = changes_of(study)
    if not study.is_varied:
        changes = replace(changes, lines=[Sentence(_ONLY_SEEDS), *changes.lines])
    changes = replace(changes, lines=[*_caveats(runs), *changes.lines], estimators=estimator_labels)
    moved = dict.fromkeys(trend.metric for trend in study.moved()) if study.is_varied else {}
    charts = [_bar_chart(metric, study) for metric in moved]
    sections = [
        Section(
            "What changed",
            changes.caption,
            [settings_table, *changes.tables],
            charts[:_LEADING_PLOTS],
            lines=changes.lines,
        ),
        *([Section("More plots", figures=rest)] if (rest := charts[_LEADING_PLOTS:]) else []),
        *unchanged_section(study, changes),
        Section("All scores and timings", _SCORES_CAPTION, score_tables, folded=True),
        Section("Paired differences", pairing, paired_tables, folded=True),
    ]
    lead = f"{', '.join(labels)}. What differs: {listing(list(differences), 4) or 'nothing'}."
    folder = new_folder("compare") if out is None else Path(out)
    report_path = folder / "report.html"
    with claimed(folder, MARKER):
        page = document_page("Comparison", lead, warnings, sections, estimator_labels)
        write_atomically(report_path, page)
        paired_table = write_paired(folder, ["run"], paired)
    return Comparison(
        runs=runs,
        differences=differences,
        scores=figures,
        warnings=warnings,
        digests=[settings_table, *score_tables, *paired_tables],
        report_path=report_path,
        paired=paired_table,
        pairing=pairing,
        changes=changes,
    )


def _caveats(runs: Mapping[str, Run]) -> list[Sentence]:
    """Return lines on the runs whose figures may differ for another cause than their settings."""
    aborted = [label for label, run in runs.items() if run.summary["status"] == "aborted"]
    invalid = [label for label, run in runs.items() if not kept_pace(run.summary)]
    causes = {
        "Aborted, and so scored only in part": aborted,
        "The testbed could not keep pace, so the timing and the late steps are not valid": invalid,
    }
    return [Sentence(f"{cause}: {', '.join(named)}.") for cause, named in causes.items() if named]


def _pair(
    runs: Mapping[str, Run], groups: Mapping[str, str], units: Mapping[str, str]
) -> tuple[list[Difference], str]:
    """Return the paired differences, and a caption that says how they were found."""
    over_seeds = differences_over_seeds(runs, groups)
    captions = [_GROUPING, OVER_SEEDS] if over_seeds else []
    first = next(iter(runs))
    done = {each.case.point for each in over_seeds if each.reference.point != each.case.point}
    single = {label: runs[label] for label in runs if label == first or groups[label] not in done}
    try:
        over_steps = list(differences_over_steps(single, units))
    except InputError as error:  # a run's summary can be compared without its tables
        return over_seeds, " ".join([*captions, f"The steps cannot be paired: {error}"])
    if over_steps:
        captions.append(OVER_STEPS)
    return [*over_seeds, *over_steps], " ".join(captions) or _UNPAIRED


def _labels(runs: Sequence[Run]) -> list[str]:
    paths = [run.path.resolve() for run in runs]
    if len(set(paths)) < len(paths):
        raise InputError("the same run folder is named twice")
    names = [path.name for path in paths]
    return names if len(set(names)) == len(names) else [os.path.relpath(path) for path in paths]


def _settings(run: Run) -> dict[str, Any]:
    """Return the scenario's keys, the hashes of its code, and what it ran on, by dotted path."""
    manifest = Manifest.read(run.path)
    try:
        scenario = tomllib.loads((run.path / "scenario.toml").read_text(encoding="utf-8"))
        code = {file: (run.path / file).read_bytes() for file in manifest.code}
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the scenario of {run.path}: {error}") from None
    for array in ("faults", "events"):  # so that their entries are compared key by key
        scenario[array] = {str(index): table for index, table in enumerate(scenario.get(array, []))}
    settings = {
        key: value for key, value in flatten(scenario).items() if key not in _KEYS_WITHOUT_EFFECT
    }
    for name, record in manifest.estimators.items():
        if not record.takes_description:
            settings.pop(f"estimators.{name}.description", None)
    for file, content in code.items():
        # Python source means the same with either line end.
        hashed = content.replace(b"\r\n", b"\n") if file.endswith(".py") else content
        settings[file] = f"sha256 {hashlib.sha256(hashed).hexdigest()[:12]}"
    for name, scores in run.summary["estimators"].items():
        settings |= {f"host.{name}.{fact}": scores["host"].get(fact) for fact in _HOST_FACTS}
    for name in filter(manifest.was_replayed, manifest.estimators):
        settings[f"estimators.{name}.replayed"] = True  # so it never ran in the loop
    return settings | flatten(run.summary["versions"], "versions.")


def _differences(by_run: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    differences = {}
    for key in dict.fromkeys(key for settings in by_run for key in settings):
        values = [settings.get(key) for settings in by_run]
        if any(value != values[0] for value in values):
            differences[key] = values
    return differences


def _settings_table(labels: list[str], differences: Mapping[str, list[Any]]) -> ScoreTable:
    rows = [
        (key, [Cell(NOTHING if value is None else str(value)) for value in values])
        for key, values in differences.items()
    ]
    return ScoreTable("What differs", labels, rows or [("nothing", [])])


def _scores_table(
    name: str, labels: list[str], by_run: _ScoresByRun, metrics: Sequence[Metric]
) -> ScoreTable:
    rows = []
    for metric in metrics:
        first, *others = values = list(map(metric.of, by_run))
        changes = ["", *(change_text(first, value, metric) for value in others)]
        cells = [
            Cell(metric.undefined, change, badness=np.inf)
            if metric.spoils_mean(scores)
            else Cell(metric.show(value), change, badness=value)
            for scores, value, change in zip(by_run, values, changes, strict=True)
        ]
        rows.append((metric.label, cells))
    return ScoreTable(name, labels, rows)


def _bar_chart(metric: Metric, study: Study) -> Figure:
    lines = []
    spoilt = []
    for trend in (trend for trend in study.trends if trend.metric == metric):
        means = trend.means.values()
        heights = metric.scale * np.array([mean.value for mean in means], dtype=float)
        margins = metric.scale * np.array([mean.margin for mean in means], dtype=float)
        line = Line(
            trend.estimator,
            x=[case.point for case in trend.means],
            y=heights,
            style="bars",
            low=heights - margins,
            high=heights + margins,
            estimator="" if metric.keys[0] == CONTROL else trend.estimator,
        )
        lines.append(line)
        spoilt += [case.point for case, mean in trend.means.items() if mean.spoilt]
    gaps = f"{metric.undefined} in {', '.join(spoilt)}" if spoilt else ""
    return Figure(metric.label, gaps, x_label="", y_label=metric.unit, lines=lines)
