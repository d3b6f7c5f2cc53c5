"""Warns of failed steps, and of settings that make an estimator's scores misleading."""

from collections.abc import Iterator

from gridloop.core.errors import listing, suggest
from gridloop.core.estimates import Status
from gridloop.results.scoring.summary_types import EstimatorScores
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records

_NAMES_SHOWN = 4
_SHORT_DELAY = 0.25  # frame periods; events with less delay are worth waiting for


def warnings_for(
    records: Records, estimator: EstimatorRecords, scores: EstimatorScores
) -> Iterator[str]:
    """Yield the warnings about one estimator, given its finished scores."""
    yield from _failed_steps(estimator, scores)
    yield from _unscored_outputs(records, estimator, scores)
    yield from _undeclared_alarms(estimator)
    yield from _undelivered_messages(estimator, scores)
    yield from _short_wait(estimator, scores)
    yield from _avoidable_losses(records, estimator)
    yield from _slow_testbed(estimator, scores)


def _failed_steps(estimator: EstimatorRecords, scores: EstimatorScores) -> Iterator[str]:
    steps = estimator.steps
    failed = steps[estimator.scored & (steps["status"] != Status.OK)]
    for status, rows in failed.groupby("status"):
        first = rows.iloc[0]
        cause = f": {first['message']}" if first["message"] else "."
        label = str(status).replace("_", " ")
        yield (
            f"'{estimator.name}': {len(rows)} of {scores['steps']} steps {label}, "
            f"first at {first['time']:g} s{cause}"
        )


def _unscored_outputs(
    records: Records, estimator: EstimatorRecords, scores: EstimatorScores
) -> Iterator[str]:
    undefined = [
        output
        for output, rmse in scores["rmse"].items()
        if rmse is None and scores["signal_coverage"][output]
    ]
    if undefined:
        yield (
            f"'{estimator.name}' had given no estimate of {listing(undefined, _NAMES_SHOWN)} when "
            f"scoring began at {records.manifest.warmup:g} s, so those errors are undefined. "
            "Set a longer `warmup`."
        )
    with_truth = {output.name for output in estimator.outputs()}
    without_truth = [output for output in estimator.record.outputs if output not in with_truth]
    if without_truth and not records.is_replay:
        yield (
            f"'{estimator.name}': the run has no truth for {listing(without_truth, _NAMES_SHOWN)}, "
            f"so that is recorded but not scored. {suggest(without_truth[0], records.signals)}"
        )


def _undeclared_alarms(estimator: EstimatorRecords) -> Iterator[str]:
    if estimator.record.detects is False and estimator.has_alarmed:
        yield (
            f"'{estimator.name}' raised alarms although its `detects` is false, so they are scored "
            "and shown. Set `detects` to true."
        )


def _undelivered_messages(estimator: EstimatorRecords, scores: EstimatorScores) -> Iterator[str]:
    count = scores["traffic"]["undelivered"]
    if count:
        steps = estimator.steps
        # The count falls again when a message was only delayed, so take its lasting part.
        lasting = steps["undelivered"][::-1].cummin()[::-1]
        first = steps["time"][lasting > 0].iloc[0]
        yield (
            f"'{estimator.name}': {count} messages left the testbed but never reached it, "
            f"from {first:g} s on."
        )


def _short_wait(estimator: EstimatorRecords, scores: EstimatorScores) -> Iterator[str]:
    timing = estimator.record.timing
    delay = scores["traffic"]["delay"]["p50"]
    if delay is None or delay <= timing.wait:
        return
    cause = f"the median delay ({delay:.3g} s) is longer than timing.wait ({timing.wait:g} s)"
    if not scores["traffic"]["events"]:
        yield f"'{estimator.name}': {cause}, so most samples arrive after their frame has closed."
    at_most_one_event_per_frame = all(
        (channel.period or 0) * timing.rate > 0.999 for channel in estimator.channels
    )
    if at_most_one_event_per_frame and delay < _SHORT_DELAY / timing.rate:
        yield (
            f"'{estimator.name}': {cause}, so most events are used one frame late. "
            "Set timing.wait above the delay."
        )


def _avoidable_losses(records: Records, estimator: EstimatorRecords) -> Iterator[str]:
    sensors = estimator.record.sensors
    losses = records.messages["loss"][records.messages["sensor"].isin(sensors)]
    late = int((losses == "late").sum())
    if late > len(losses) / 10:
        yield (
            f"'{estimator.name}': {late} of the PMUs' messages reached the concentrator too late "
            "for their frame. Raise the sensor's `wait`."
        )
    if records.oversized & set(sensors):
        yield (
            f"'{estimator.name}': messages were lost because they are too large for their link. "
            "Measure fewer signals with each sensor."
        )


def _slow_testbed(estimator: EstimatorRecords, scores: EstimatorScores) -> Iterator[str]:
    lateness = scores["timing"]["lateness"]["p99"]  # a replayed estimator has none of its own
    if not scores["timing"]["valid"] and lateness is not None:
        yield (
            f"The testbed could not keep pace ({1e3 * lateness:.3g} ms behind at p99), so the "
            f"timing of '{estimator.name}' is not valid, nor is any score that its late steps "
            "changed. Lower the rate, or use the lockstep clock."
        )
