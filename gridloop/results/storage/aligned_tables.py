"""Aligns a run's estimates and measurements with its truth, for scoring and plotting."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats, Indices, Mask, wrap_angle
from gridloop.core.estimates import Status
from gridloop.core.signals import Channel, Signal
from gridloop.results.storage.manifest import Manifest
from gridloop.results.storage.table_sources import SealedTables, Tables
from gridloop.results.storage.tables import (
    compact_frame,
    with_all_findings,
)

_ROUNDING = 1e-10  # s; less than a tick


class Samples(NamedTuple):
    """Values and their sample times in seconds, both of shape (n,)."""

    times: Floats
    values: Floats


@dataclass(frozen=True)
class Series:
    """Values and their errors against the truth, all of shape (n,) and in the signal's unit."""

    times: Floats
    values: Floats
    errors: Floats
    sigma: Floats | None = None
    """The standard deviations that an estimator reported. Measurements have none."""


class Output(NamedTuple):
    """An estimator's output that can be scored."""

    name: str
    signal: Signal
    """The signal that is its truth."""
    channels: list[Channel]
    """The estimator's channels that measure the same quantity."""


class Records:
    """The tables of one run folder: its Parquet files, unless other `tables` are given."""

    def __init__(self, folder: Path, manifest: Manifest, tables: Tables | None = None) -> None:
        self.folder = folder
        self.tables: Tables = tables or SealedTables(folder)
        self.manifest = manifest
        self.signals = {signal.name: signal for signal in manifest.signals}
        self.is_replay = any(signal.recorded for signal in manifest.signals)
        self.truth = self.tables.series("truth", list(self.signals))
        channel_names = [channel.name for channel in manifest.channels]
        self._measurements = self.tables.series("measurements", channel_names)
        self.estimators = {name: EstimatorRecords(self, name) for name in manifest.estimators}

    def table(self, name: str) -> pd.DataFrame:
        """Read a whole table, such as `faults` or `journal`."""
        return compact_frame(self.tables.read(name))

    @cached_property
    def messages(self) -> pd.DataFrame:
        """The table of all messages."""
        return self.table("messages")

    @cached_property
    def events(self) -> dict[Any, pd.DataFrame]:
        """The event messages, by sensor and node."""
        events = self.messages[self.messages["kind"] == "event"]
        return dict(iter(events.groupby(["sensor", "node"])))

    @cached_property
    def oversized(self) -> set[str]:
        """The sensors whose messages a link refused as too large."""
        return set(self.messages["sensor"][self.messages["loss"] == "too large"])

    @cached_property
    def lost_parts(self) -> dict[Any, Floats]:
        """The times of the samples that did not reach their concentrator, by sensor and node."""
        lost = self.messages[self.messages["kind"] == "sample"].dropna(subset=["node", "loss"])
        return {key: rows["time"].to_numpy() for key, rows in lost.groupby(["sensor", "node"])}

    @property
    def end(self) -> float:
        """The last time that was recorded, or minus infinity if there is none."""
        return float(self.truth.times[-1]) if len(self.truth.times) else -np.inf

    def scored(self, times: Floats) -> Mask:
        """Mark the times from the end of the warm-up on."""
        return after_warmup(self.manifest, times)

    def energised(self, signal: Signal, times: Floats) -> Mask:
        """Mark the times at which the signal does not belong to a de-energised bus."""
        rows = self.de_energised.get(_bus_of(signal))
        if rows is None:
            return np.ones(len(times), dtype=bool)
        energised: Mask = ~rows[np.searchsorted(self.truth.times, times)]
        return energised

    @cached_property
    def de_energised(self) -> dict[str, Mask]:
        """The rows of the truth in which a bus's voltage is exactly zero, for each bus with any."""
        rows_by_bus = {}
        for signal in self.manifest.signals:
            if signal.role == "magnitude" and not signal.recorded and _bus_of(signal):
                rows = self.truth[signal.name] == 0
                if rows.any():
                    rows_by_bus[_bus_of(signal)] = rows
        return rows_by_bus

    def measured(self, channel: Channel) -> Series:
        """Return all that a sensor sent on this channel, with its errors."""
        return self.against_truth(self.signals[channel.signal], *self.sent(channel))

    def sent(self, channel: Channel) -> Samples:
        """Return all that a sensor sent on this channel, whether it arrived or not."""
        times = self._measurements.times
        values = self._measurements[channel.name]
        sent = np.isfinite(values) & (times <= self.end)
        return Samples(times[sent], values[sent])

    def against_truth(
        self, signal: Signal, times: Floats, values: Floats, sigma: Floats | None = None
    ) -> Series:
        """Subtract the truth at the same times. The errors of an angle are wrapped to +-pi.

        The errors are NaN while the signal's bus is de-energised.
        """
        errors = values - self.truth[signal.name][np.searchsorted(self.truth.times, times)]
        errors[~self.energised(signal, times)] = np.nan
        return Series(times, values, wrap_angle(errors) if signal.angle else errors, sigma)


class EstimatorRecords:
    """The tables of one estimator, and what it received. The arrays have an entry for each step."""

    def __init__(self, records: Records, name: str) -> None:
        self._records = records
        self._rows_in_frames: dict[tuple[str, bool], Mask] = {}
        self.name = name
        self.record = records.manifest.estimators[name]
        sensors = self.record.sensors
        self.channels = [
            channel for channel in records.manifest.channels if channel.sensor in sensors
        ]
        self._values = records.tables.series(f"estimates/{name}", self.record.outputs)
        self._sigmas = records.tables.series(f"sigmas/{name}", self.record.outputs)
        # A run that was killed may have written one table further than another.
        complete_rows = min(len(self._values.times), len(self._sigmas.times))
        steps = with_all_findings(records.tables.read(f"steps/{name}"))[:complete_rows]
        self.steps = compact_frame(steps.drop_columns("sampled"))
        self.times: Floats = self.steps["time"].to_numpy()
        self.scored = records.scored(self.times)
        if records.de_energised:
            self._excuse_de_energised_outputs()
        self.scored_steps = self.steps.iloc[np.count_nonzero(~self.scored) :]
        self.late: Mask = (self.steps["status"] == Status.LATE).to_numpy()
        sampled = np.array(steps["sampled"].combine_chunks().flatten(), dtype=float)
        by_sensor = sampled.reshape(-1, len(sensors)).T
        self.sampled: dict[str, Floats] = dict(zip(sensors, by_sensor, strict=True))
        """For each sensor, the time of its sample in each frame, or NaN where there was none."""

    @property
    def has_alarmed(self) -> bool:
        """Whether it raised an alarm of any kind in any step."""
        return bool(self.steps[["alarm", "topology_alarm", "model_alarm"]].to_numpy().any())

    def outputs(self) -> Iterator[Output]:
        """Yield the outputs that are named after a signal or after one of the channels."""
        signals = self._records.signals
        by_name = {channel.name: channel for channel in self.channels}
        by_signal: dict[str, list[Channel]] = {}
        for channel in self.channels:
            by_signal.setdefault(channel.signal, []).append(channel)
        for name in self.record.outputs:
            if name in signals:
                yield Output(name, signals[name], by_signal.get(name, []))
            elif name in by_name:
                channel = by_name[name]
                yield Output(name, signals[channel.signal], [channel])

    def scored_for(self, signal: Signal) -> Mask:
        """Mark the steps in which this signal is scored: after the warm-up, and while energised."""
        return self.scored & self._records.energised(signal, self.times)

    def is_left_out(self, signal: Signal) -> bool:
        """Return whether the signal's bus is de-energised in every step after the warm-up."""
        was_de_energised = _bus_of(signal) in self._records.de_energised
        return was_de_energised and not self.scored_for(signal).any()

    def received(self, channel: Channel, scored_only: bool = True) -> Series:
        """Return the values of a channel that were in the estimator's frames, with their errors.

        Lost values are left out, so a fault that never arrived does not raise the raw error. For
        a channel of events, each step has the newest value that had arrived by then. The values
        from a de-energised bus are left out too.
        """
        signal = self._records.signals[channel.signal]
        times, values = self._received_samples(channel, scored_only)
        energised = self._records.energised(signal, times)
        return self._records.against_truth(signal, times[energised], values[energised])

    def held_reading(self, channel: Channel) -> Series:
        """Return the channel's newest value at each step, and its error at that step's time.

        This is what a consumer of the raw measurements would have. It is NaN before the first.
        """
        times, values = self._received_samples(channel, scored_only=False)
        sampled = self.times if channel.period else self.sampled[channel.sensor]
        newest_sample = np.maximum.accumulate(np.nan_to_num(sampled, nan=-np.inf))
        # Before the first value the index is -1, which selects the appended NaN.
        held = np.append(values, np.nan)[times.searchsorted(newest_sample, side="right") - 1]
        return self._records.against_truth(self._records.signals[channel.signal], self.times, held)

    def present(self, channel: Channel) -> Mask:
        """Mark the steps whose frame held a value of this channel."""
        sampled = self.times if channel.period else self.sampled[channel.sensor]
        received = self._received_samples(channel, scored_only=False).times
        next_received = np.append(received, np.inf)[received.searchsorted(sampled)]
        present: Mask = next_received == sampled
        return present

    def answered(self, output: str) -> Mask:
        """Mark the steps that gave this output in time."""
        return self._gave(output) & ~self.late

    def held(self, output: str, signal: Signal | None) -> Series:
        """Return the newest estimate that had arrived by each step's deadline (zero-order hold).

        The values are NaN before the first estimate. So are all errors if `signal` is None.
        """
        given = np.flatnonzero(self._gave(output))
        # The extra entry takes the estimates that arrived after the last deadline.
        newly_usable = np.full(len(self.times) + 1, -1)
        np.maximum.at(newly_usable, self._usable_from[given], given)
        source_step = np.maximum.accumulate(newly_usable[:-1])
        values = np.where(source_step >= 0, self._values[output][source_step], np.nan)
        sigma = np.where(source_step >= 0, self._sigmas[output][source_step], np.nan)
        if signal is None:
            return Series(self.times, values, np.full(len(values), np.nan), sigma)
        return self._records.against_truth(signal, self.times, values, sigma)

    def _excuse_de_energised_outputs(self) -> None:
        """Count a `partial` step as `ok` if it left out only outputs of de-energised buses."""
        is_excused = (self.steps["status"] == Status.PARTIAL).to_numpy().copy()
        if not is_excused.any():
            return
        signal_of = {output.name: output.signal for output in self.outputs()}
        for output in self.record.outputs:
            is_missing = ~self._gave(output)
            if output in signal_of:
                is_missing &= self._records.energised(signal_of[output], self.times)
            is_excused &= ~is_missing
        self.steps["status"] = self.steps["status"].mask(is_excused, Status.OK.value)

    def _gave(self, output: str) -> Mask:
        gave: Mask = np.isfinite(self._values[output][: len(self.times)])
        return gave

    @cached_property
    def _usable_from(self) -> Indices:
        """For each step, the first step by whose deadline its answer had arrived."""
        steps = np.arange(len(self.times))
        latency = self.steps["latency"].to_numpy()
        if self._records.manifest.was_replayed(self.name):  # it keeps the original's lateness
            original = self._records.tables.read(f"steps/{self.record.frames}", ["latency"])
            latency = original.column(0).to_numpy()[: len(steps)]
        arrivals = self.times + latency
        deadlines = self.times + self.record.timing.deadline
        first_met = np.maximum(np.searchsorted(deadlines, arrivals), steps + 1)
        return np.where(self.late, first_met, steps)

    def _received_samples(self, channel: Channel, scored_only: bool) -> Samples:
        records = self._records
        node = (channel.sensor, channel.node)
        if channel.period is not None:  # the channel sends events
            times = self.times[self.scored] if scored_only else self.times
            events = records.events.get(node, records.messages.iloc[:0])
            values = newest_arrived(events, times, self.record.timing.wait).values
            known = np.isfinite(values)
            return Samples(times[known], values[known])
        times, values = records.sent(channel)
        truth_rows = np.searchsorted(records.truth.times, times)
        kept = self._in_frames(channel.sensor, scored_only)[truth_rows]
        if node in records.lost_parts:
            kept &= ~np.isin(times, records.lost_parts[node])
        return Samples(times[kept], values[kept])

    def _in_frames(self, sensor: str, scored_only: bool) -> Mask:
        """Mark the rows of the truth at which the sensor took a sample that is in a frame."""
        key = (sensor, scored_only)
        if key not in self._rows_in_frames:
            sampled = self.sampled[sensor][self.scored] if scored_only else self.sampled[sensor]
            self._rows_in_frames[key] = np.isin(self._records.truth.times, sampled)
        return self._rows_in_frames[key]


def after_warmup(manifest: Manifest, times: Floats) -> Mask:
    """Mark the times from the end of the warm-up on."""
    return times >= manifest.warmup - _ROUNDING


def _bus_of(signal: Signal) -> str:
    """Return the ID of a signal that is named `bus.ID.QUANTITY`, and "" for any other."""
    place, _, _ = signal.name.rpartition(".")
    return place.removeprefix("bus.") if place.startswith("bus.") else ""


def newest_arrived(messages: pd.DataFrame, times: Floats, wait: float = 0.0) -> Samples:
    """Return, for each time t, the sample time and the value of one node's newest message.

    A message counts if it was sampled by t and arrived by t + `wait`. Both results are NaN where
    there is none.
    """
    sampled = messages["time"].to_numpy()
    usable_from = np.maximum(sampled, messages["arrival"].to_numpy() - wait - _ROUNDING)
    # Lost messages have NaN, which is sorted to the end.
    arrived = usable_from.argsort(kind="stable")[: np.count_nonzero(np.isfinite(usable_from))]
    not_overtaken = arrived[sampled[arrived] >= np.maximum.accumulate(sampled[arrived])]
    # Before the first message the index is -1, which selects the appended NaN.
    newest = usable_from[not_overtaken].searchsorted(times, side="right") - 1
    return Samples(
        times=np.append(sampled[not_overtaken], np.nan)[newest],
        values=np.append(messages["value"].to_numpy()[not_overtaken], np.nan)[newest],
    )
