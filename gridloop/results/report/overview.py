"""The table of each estimator's main figures, which leads the terminal's output and the report."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from gridloop.core.shown_units import labelled
from gridloop.results.report.formatting import (
    NOTHING,
    group_unit,
    hundredths,
    number,
    percent,
    seconds,
    whole,
)
from gridloop.results.report.score_tables import (
    Cell,
    ErrorPair,
    Estimators,
    Row,
    ScoreTable,
    compared,
    detects,
    for_detectors,
    ranked,
)
from gridloop.results.scoring.summary_types import (
    DetectionScores,
    EstimatorScores,
    GroupScores,
    Score,
    Spread,
    TopologyScores,
    TrafficScores,
)
from gridloop.results.storage.manifest import Memory

_LEAST_BEST_INFORMEDNESS = 0.5


def overview(estimators: Estimators) -> ScoreTable:
    """Return the main figures of each estimator, without the rows that do not apply to the run."""
    columns = list(estimators.values())
    rows = [
        ("Target", [Cell(scores["target"]) for scores in columns]),
        ("Coverage", [_share_of_steps(scores["coverage"], scores["steps"]) for scores in columns]),
        *_serial_rows(columns),
        *_accuracy_rows(columns),
        *for_detectors(columns, _topology_rows(columns)),
        *for_detectors(columns, _detection_rows(columns)),
        *for_detectors(columns, _model_rows(columns)),
        *_traffic_rows([scores["traffic"] for scores in columns]),
        *_emulation_rows(columns),
    ]
    return ScoreTable("Overview", list(estimators), rows, is_sortable=False)


def _serial_rows(columns: Sequence[EstimatorScores]) -> Iterable[Row]:
    def cell(scores: EstimatorScores) -> Cell:
        if "serial" not in scores:
            return Cell(NOTHING)
        line = scores["serial"]
        counts = (line["gaps"], line["corrupt_packets"], line["resets"])
        return Cell(" / ".join(map(number, counts)), bad=any(counts))

    if any("serial" in scores for scores in columns):
        yield "Serial gaps / corrupt / resets", [cell(scores) for scores in columns]


def _accuracy_rows(columns: Sequence[EstimatorScores]) -> Iterable[Row]:
    groups = dict.fromkeys(group for scores in columns for group in scores["groups"])
    for group in groups:
        pooled = [scores["groups"].get(group) for scores in columns]
        pairs = [
            ErrorPair(errors["rmse"], errors["raw_rmse"]) if errors else ErrorPair(None, None)
            for errors in pooled
        ]
        yield labelled(f"RMSE, {group}", group_unit(group, columns)), compared(pairs)
    if all("tve" in scores for scores in columns):
        tves = [scores["tve"] for scores in columns]
        pairs = [ErrorPair(_in_percent(tve["mean"]), _in_percent(tve["raw_mean"])) for tve in tves]
        if any(pair.estimated is not None for pair in pairs):
            yield "Mean TVE (%)", compared(pairs)
    for group in groups:
        pooled = [scores["groups"].get(group) for scores in columns]
        values = [errors.get("crps") if errors else None for errors in pooled]
        label = labelled(f"CRPS, {group}", group_unit(group, columns))
        yield label, ranked(columns, values, number, min)
    for group in groups:
        cells = [_pooled_consistency(scores["groups"].get(group)) for scores in columns]
        if any(cell.aside for cell in cells):
            yield f"NEES, {group}", cells


def _pooled_consistency(scores: GroupScores | None) -> Cell:
    if not scores or scores.get("within_3_sigma") is None:
        return Cell(NOTHING)
    return Cell(number(scores["nees"]), f"{percent(scores['within_3_sigma'])} in 3\u03c3")


def _against_chance(estimators: Sequence[EstimatorScores], values: Sequence[Score]) -> list[Cell]:
    pairs = zip(estimators, values, strict=True)
    values = [value if detects(scores) else None for scores, value in pairs]
    cells = ranked(estimators, values, hundredths, max)
    # A figure that chance could give in a short run is not the best, even among worse.
    return [
        replace(cell, best=cell.best and (value or 0) >= _LEAST_BEST_INFORMEDNESS)
        for cell, value in zip(cells, values, strict=True)
    ]


def _topology_rows(estimators: Sequence[EstimatorScores]) -> Iterable[Row]:
    columns = [scores["topology"] for scores in estimators if "topology" in scores]
    if any(scores["wrong_steps"] for scores in columns):
        detected = []
        identified = []
        for scores in columns:
            total = scores["episodes"]
            detected.append(_episodes(scores["episodes_detected"], total, scores["delay"]))
            identified.append(
                _episodes(scores["episodes_identified"], total, scores["identification_delay"])
            )
        yield "Topology errors detected", detected
        yield "Topology errors identified", identified
        values = [scores.get("informedness") for scores in columns]
        yield "Informedness, topology", _against_chance(estimators, values)
    if columns:
        yield "False topology alarms", [_false_alarms(scores) for scores in columns]


def _detection_rows(estimators: Sequence[EstimatorScores]) -> Iterable[Row]:
    columns = [scores["detection"] for scores in estimators]
    if any(scores["faulty_steps"] for scores in columns):
        detected = [
            _share_of_steps(scores["detection_rate"], scores["faulty_steps"]) for scores in columns
        ]
        identified = [Cell(percent(scores["identification_rate"])) for scores in columns]
        delays = [Cell(seconds(scores["delay"]["mean"])) for scores in columns]
        yield "Faults detected", detected
        yield "Faults identified", identified
        yield "Detection delay, mean", delays
        by_step = [scores.get("informedness") for scores in columns]
        by_channel = [scores.get("channel_informedness") for scores in columns]
        yield "Informedness, by step", _against_chance(estimators, by_step)
        yield "Informedness, by channel", _against_chance(estimators, by_channel)
    yield "False alarms", [_false_alarms(scores) for scores in columns]


def _model_rows(estimators: Sequence[EstimatorScores]) -> Iterable[Row]:
    columns = [scores["model_errors"] for scores in estimators if "model_errors" in scores]
    if any(scores["alarms"] for scores in columns):
        cells = []
        for scores in columns:
            named = list(scores["parameters"])
            further = f" and {len(named) - 1} more" if len(named) > 1 else ""
            cells.append(Cell(percent(scores["alarm_rate"]), "".join(named[:1]) + further))
        yield "Model alarms", cells


def _traffic_rows(columns: Sequence[TrafficScores]) -> Iterable[Row]:
    messages = [Cell(number(scores["messages"]), f"{scores['lost']:,} lost") for scores in columns]
    yield "Messages", messages
    if any(scores["events"] for scores in columns):
        ages = [Cell(seconds(scores["information_age"]["mean"])) for scores in columns]
        yield "Events", [Cell(number(scores["events"])) for scores in columns]
        yield "Age of information, mean", ages
    if any(scores["airtime"] for scores in columns):
        yield "Air time", [Cell(seconds(scores["airtime"])) for scores in columns]
    yield "Bytes", [Cell(number(scores["bytes"])) for scores in columns]


def _emulation_rows(columns: Sequence[EstimatorScores]) -> Iterable[Row]:
    def per_step(counts: Spread | None) -> Cell:
        if counts is None:
            return Cell(NOTHING)
        text = " / ".join(map(whole, (counts["p50"], counts["p99"], counts["max"])))
        return Cell(text, f"mean {whole(counts['mean'])}")

    def used(memory: Memory | None) -> Cell:
        if memory is None:
            return Cell(NOTHING)
        return Cell(" / ".join(map(whole, (memory["flash"], memory["ram"], memory["stack"]))))

    if any("memory" in scores for scores in columns):
        counts = [per_step(scores.get("instructions")) for scores in columns]
        yield "Emulated instructions: p50 / p99 / max", counts
        yield "Flash / RAM / stack (bytes)", [used(scores.get("memory")) for scores in columns]


def _in_percent(fraction: Score) -> Score:
    return None if fraction is None else 100 * fraction


def _share_of_steps(share: Score, steps: int) -> Cell:
    return Cell(percent(share), f"of {steps:,} steps")


def _false_alarms(scores: DetectionScores | TopologyScores) -> Cell:
    return _share_of_steps(scores["false_alarm_rate"], scores["sound_steps"])


def _episodes(found: int, total: int, delay: Spread) -> Cell:
    return Cell(f"{found} of {total}", f"after {seconds(delay['mean'])}" if found else "")
