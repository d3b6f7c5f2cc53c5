"""Checks a scenario's `[expect]`: its paths before the run, and its limits after it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

from gridloop.core.control import CONTROL
from gridloop.core.errors import OptionError, suggest
from gridloop.core.estimates import Status
from gridloop.core.paths import flatten
from gridloop.core.signals import Channel, Signal
from gridloop.results.scoring.emulation import EMULATED_FIGURES
from gridloop.results.scoring.statistics import METRICS, SPREAD, TIME_PARTS
from gridloop.results.scoring.summary_types import Bounds, Summary, Verdict
from gridloop.results.storage.manifest import Memory

NAMED_PARAMETERS = "model_errors.parameters."
"""The figures below this path are named after the parameters of the model."""
_OPEN_ENDED = ("diagnostics.", "host.", NAMED_PARAMETERS)  # signals and channels cannot tell these
_DEADLINE_FIGURES = ("deadline", "deadline_misses", "miss_rate", "valid")
_TRAFFIC_TOTALS = (
    "messages",
    "transmitted",
    "events",
    "bytes",
    "airtime",
    "delivered",
    "lost",
    "undelivered",
)
_ALARM_FIGURES = (
    "detection_rate",
    "identification_rate",
    "sound_steps",
    "false_alarms",
    "false_alarm_rate",
    "informedness",
    "episodes",
    "episodes_detected",
)
_CHANNEL_FIGURES = ("faulty_steps", "detection_rate", "identification_rate", "false_flag_rate")


def known_figures(signals: Sequence[Signal], channels: Sequence[Channel]) -> Iterator[str]:
    """Yield the path of every figure that an estimator can have with these signals and channels."""
    yield from ("steps", "coverage", "detects")
    yield from _below("timing", _DEADLINE_FIGURES)
    yield from _below("statuses", Status)
    yield from _below("traffic", _TRAFFIC_TOTALS)
    yield from _below("serial", ("gaps", "corrupt_packets", "resets"))
    yield from _below("detection", ("faulty_steps", *_ALARM_FIGURES))
    yield from _below("detection", ("false_flag_rate", "channel_informedness"))
    yield from _below("model_errors", ("alarms", "alarm_rate"))
    yield from _below("instructions", SPREAD)
    yield from _below("memory", Memory.__annotations__)
    times = _below("timing", (*TIME_PARTS, "age"))
    for time in (*times, "traffic.delay", "traffic.information_age", "detection.delay"):
        yield from _below(time, SPREAD)
    yield from _grid_figures(signals)
    yield from _accuracy_figures(signals, channels)
    for channel in channels:
        yield from _below(f"detection.channels.{channel.name}", _CHANNEL_FIGURES)


def _grid_figures(signals: Sequence[Signal]) -> Iterator[str]:
    voltages = [
        signal.phasor.name for signal in signals if signal.phasor and signal.role == "magnitude"
    ]
    if voltages:
        yield from _below("tve", ("mean", "max", "raw_mean"))
        yield from _below("tve.phasors", voltages)
    if any(signal.role == "status" for signal in signals):
        yield from _below("topology", ("wrong_steps", *_ALARM_FIGURES, "episodes_identified"))
        yield from _below("topology.delay", SPREAD)
        yield from _below("topology.identification_delay", SPREAD)


def _accuracy_figures(signals: Sequence[Signal], channels: Sequence[Channel]) -> Iterator[str]:
    for group in dict.fromkeys(signal.group for signal in signals if signal.group):
        yield from _below(f"groups.{group}", ("rmse", "raw_rmse", "crps", "nees", "within_3_sigma"))
    by_signal = [*METRICS, "crps", *_below("raw", METRICS), "rmse_ratio", "signal_coverage"]
    if any(signal.recorded for signal in signals):
        by_signal += _below("residuals", METRICS)
    by_signal += _below("consistency", ("nees", "within_3_sigma"))
    names = [signal.name for signal in signals] + [channel.name for channel in channels]
    for name in dict.fromkeys(names):
        yield from (f"{figure}.{name}" for figure in by_signal)


def _below(parent: str, names: Iterable[str]) -> list[str]:
    return [f"{parent}.{name}" for name in names]


def check_figure(figure: str, signals: Sequence[Signal], channels: Sequence[Channel]) -> None:
    """Raise `OptionError` if no summary can have this path, so that no run is wasted on it."""
    known = list(known_figures(signals, channels))
    if figure in known or figure.startswith(_OPEN_ENDED):
        return
    longer = [path for path in known if path.startswith(f"{figure}.")]
    hint = suggest("", longer) if longer else suggest(figure, known)
    raise OptionError((), f"'{figure}' is not a figure of the summary. {hint}")


def figures_of(summary: Summary) -> dict[str, Any]:
    """Return every figure of a run by its path in `[expect]`."""
    return flatten({CONTROL: summary.get("control", {}), **summary["estimators"]})


def judge(expect: Mapping[str, Mapping[str, float]], scores: Mapping[str, object]) -> list[Verdict]:
    """Return a verdict for each expectation: min <= value <= max.

    `scores` holds those of each estimator and of the control, by the first part of their paths.
    An undefined figure fails, and so does a figure of timing that is not valid.
    """
    figures = flatten(scores)
    verdicts: list[Verdict] = []
    for path, limits in expect.items():
        bounds = cast(Bounds, limits)
        figure = figures.get(path)
        estimator, is_parameter, _ = path.partition(f".{NAMED_PARAMETERS}")
        if is_parameter and figures.get(f"{estimator}.model_errors.alarm_rate") is not None:
            figure = figure or 0.0  # the summary lists only the parameters that were named
        value = figure if isinstance(figure, int | float) else None
        passed = value is not None and bounds.get("min", value) <= value <= bounds.get("max", value)
        verdict = cast(Verdict, {"path": path, **bounds, "value": value, "passed": passed})
        if _is_invalid_timing(path, figures):
            verdict["passed"] = False
            verdict["invalid"] = True
        verdicts.append(verdict)
    return verdicts


def _is_invalid_timing(path: str, figures: Mapping[str, object]) -> bool:
    estimator, _, figure = path.partition(".")
    is_timing = figure.startswith("timing.") and figure != "timing.valid"
    return is_timing and figures.get(f"{estimator}.timing.valid") is False


def describe_expectation(verdict: Verdict) -> str:
    """Return a sentence with the verdict, the figure and its limits."""
    limits = []
    if "min" in verdict:
        limits.append(f"at least {verdict['min']:g}")
    if "max" in verdict:
        limits.append(f"at most {verdict['max']:g}")
    found = "undefined" if verdict["value"] is None else f"{verdict['value']:.6g}"
    outcome = "Met" if verdict["passed"] else "Not met"
    sentence = f"{outcome}: {verdict['path']} is {found}, and should be {' and '.join(limits)}."
    if verdict.get("invalid"):
        return f"{sentence} The timing is not valid, since the testbed could not keep pace."
    if verdict["value"] is None and verdict["path"].partition(".")[2].startswith(EMULATED_FIGURES):
        return f"{sentence} It is measured in a complete run on the target qemu://cortex-m4."
    return sentence
