"""Scores a run, and so makes the content of `summary.json`."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.core.control import CONTROL
from gridloop.core.estimates import Status
from gridloop.results.scoring.accuracy import score_accuracy
from gridloop.results.scoring.concerns import concern_warnings, concerns_of
from gridloop.results.scoring.control import ControlOutcome, score_control
from gridloop.results.scoring.detection import score_detection
from gridloop.results.scoring.emulation import (
    emulation_warnings,
    score_emulation,
    without_emulators_times,
)
from gridloop.results.scoring.expectations import describe_expectation, judge
from gridloop.results.scoring.labels import descriptions_of, own_estimators
from gridloop.results.scoring.model_errors import score_model_errors
from gridloop.results.scoring.outages import outage_warnings, outages_of
from gridloop.results.scoring.replays import (
    correct_replayed_timing,
    incomplete_original,
    judged_estimators,
    replay_warnings,
)
from gridloop.results.scoring.run_warnings import warnings_for
from gridloop.results.scoring.serial_line import serial_warnings
from gridloop.results.scoring.statistics import share, spread, with_none_for_nan
from gridloop.results.scoring.summary_types import (
    EstimatorScores,
    GridScores,
    RunStatus,
    SerialScores,
    Verdict,
)
from gridloop.results.scoring.summary_types import Summary as Summary
from gridloop.results.scoring.timing import score_timing
from gridloop.results.scoring.topology import score_topology
from gridloop.results.scoring.traffic import score_traffic
from gridloop.results.scoring.tve import score_phasors
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records
from gridloop.results.storage.manifest import FORMAT, Manifest


def summarise(records: Records) -> Summary:
    """Score every estimator, judge the expectations, and return the summary."""
    manifest = records.manifest
    estimators: dict[str, EstimatorScores] = {}
    outages = outages_of(records)
    warnings = [*manifest.warnings, *outage_warnings(outages)]
    for name, estimator in records.estimators.items():
        with np.errstate(all="ignore"):  # an estimator may have diverged
            estimators[name] = with_none_for_nan(_score_estimator(records, estimator))
            correct_replayed_timing(manifest, name, estimators)
            estimators[name]["concerns"] = concerns_of(records, estimator, estimators[name])
        warnings += replay_warnings(manifest, estimator)
        warnings += emulation_warnings(manifest, estimator)
        warnings += warnings_for(records, estimator, estimators[name])
        warnings += serial_warnings(manifest, name)
    with np.errstate(over="ignore", invalid="ignore"):  # so may the plant
        control = score_control(records)
    warnings += control.warnings
    warnings += concern_warnings(estimators).values()
    expectations = judge(manifest.expect, {CONTROL: control.scores, **estimators})
    status, reasons = _outcome(manifest, estimators, expectations, control)
    units = {signal.name: signal.unit for signal in manifest.signals}
    units |= {channel.name: channel.unit for channel in manifest.channels}
    summary = Summary(
        format=FORMAT,
        status=status,
        reasons=reasons,
        warnings=warnings,
        name=manifest.name,
        description=manifest.description,
        started=manifest.started,
        duration=manifest.duration,
        warmup=manifest.warmup,
        seed=manifest.seed,
        clock=manifest.clock,
        strict=manifest.strict,
        recorded_until=max(records.end, 0.0),
        versions=manifest.versions,
        descriptions=descriptions_of(manifest, records.folder),
        own=own_estimators(manifest),
        targets={name: record.target for name, record in manifest.estimators.items()},
        recordings=manifest.recordings,
        units=units,
        bases={signal.name: signal.base for signal in manifest.signals if signal.base != 1},
        expectations=expectations,
        estimators=estimators,
    )
    if outages:
        summary["de_energised"] = outages
    if control.scores:
        summary["control"] = control.scores
    if manifest.replay:
        summary["replay"] = manifest.replay
    return summary


def diagnostics_of(steps: pd.DataFrame) -> pd.DataFrame:
    """Return a column for each diagnostic in the steps' JSON, with NaN where a step has none."""
    columns: dict[str, Floats] = defaultdict(lambda: np.full(len(steps), np.nan))
    for row, text in enumerate(steps["diagnostics"]):
        if isinstance(text, str):
            for name, value in json.loads(text).items():
                columns[name][row] = value
    return pd.DataFrame(dict(columns), index=steps.index)


def _outcome(
    manifest: Manifest,
    estimators: Mapping[str, EstimatorScores],
    expectations: Sequence[Verdict],
    control: ControlOutcome,
) -> tuple[RunStatus, list[str]]:
    """Return the run's status and the reasons for it."""
    reasons = [manifest.aborted] if manifest.aborted else []
    reasons += incomplete_original(manifest)
    estimators = {name: estimators[name] for name in judged_estimators(manifest)}
    for name in estimators:
        if lost := manifest.estimators[name].lost:
            reasons.append(f"'{name}' {lost}")
    reasons += control.losses
    if reasons:
        return "aborted", reasons
    reasons = [describe_expectation(verdict) for verdict in expectations if not verdict["passed"]]
    # A device that sets set-points itself need not estimate anything.
    record = manifest.control
    controlling_device = record.estimator if record and record.kind == "external" else None
    for name, scores in estimators.items():
        if name != controlling_device and not any(scores["signal_coverage"].values()):
            reasons.append(f"'{name}' gave no usable estimate.")
    reasons += control.failures
    if manifest.strict:
        reasons += concern_warnings(estimators).values()
    return ("failed" if reasons else "passed"), reasons


def _score_estimator(records: Records, estimator: EstimatorRecords) -> EstimatorScores:
    record = estimator.record
    steps = estimator.scored_steps
    counts = steps["status"].value_counts()
    sample_ages = np.concatenate(
        [(estimator.times - sampled)[estimator.scored] for sampled in estimator.sampled.values()]
    )
    timing = score_timing(steps, record.timing.deadline, 1 / record.timing.rate, sample_ages)
    return {
        "kind": record.kind,
        "target": record.target,
        "steps": len(steps),
        "coverage": share(steps["status"] == Status.OK),
        "statuses": {status.value: int(counts.get(status.value, 0)) for status in Status},
        **score_accuracy(records, estimator),
        **_score_grid(records, estimator),
        **score_emulation(estimator),
        "detects": record.detects is not False or estimator.has_alarmed,
        "detection": score_detection(records, estimator),
        "model_errors": score_model_errors(estimator),
        "timing": without_emulators_times(timing) if record.is_emulated else timing,
        "traffic": score_traffic(_messages_of(records, record.sensors), steps),
        **(SerialScores(serial=record.serial) if record.serial else SerialScores()),
        "diagnostics": {
            str(name): spread(column.to_numpy()) for name, column in diagnostics_of(steps).items()
        },
        "host": record.host,
        "concerns": {},  # they follow from the finished scores
    }


def _score_grid(records: Records, estimator: EstimatorRecords) -> GridScores:
    scores = GridScores()
    tve = score_phasors(records, estimator)
    if tve is not None:
        scores["tve"] = tve
    topology = score_topology(records, estimator)
    if topology is not None:
        scores["topology"] = topology
    return scores


def _messages_of(records: Records, sensors: Sequence[str]) -> pd.DataFrame:
    selected = records.messages["sensor"].isin(sensors)
    # Selecting every row would copy a large table.
    return records.messages if selected.all() else records.messages[selected]
