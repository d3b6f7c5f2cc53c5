"""A sensor's events as JSON batches on an MQTT topic. docs/reference/nodes.md describes them."""

import json
import math
import secrets
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from gridloop.core.frames import Batch, Events, Sample
from gridloop.core.signals import Channel
from gridloop.network.mqtt.connection import Connection
from gridloop.network.mqtt.gateway import Gateway
from gridloop.network.mqtt.schema import BatchPayload, BrokerSettings, EventPayload, MqttSettings
from gridloop.network.protocol import EndpointDetails, LayoutRow, Protocol

_COUNT_PREFIX = b'{"count":'  # how every payload begins
# A subscriber gives up before the testbed does, so that the error names the broker as the cause.
_TIMEOUT_FRACTION = 0.8
_NOT_OUR_BATCH = "not a batch of this run"


class Mqtt(Protocol):
    """MQTT at QoS 0. The settings are `MqttSettings`, and each message is a `BatchPayload`.

    The server's `mark` is the number of events that it has published.
    """

    carries_events = True
    decodes_alike = True

    def __init__(self, channels: Sequence[Channel], settings: Mapping[str, Any]) -> None:
        super().__init__(channels, settings)
        self._settings = cast(MqttSettings, settings)
        self._signals = [channel.signal for channel in channels]
        self._position_of = {signal: position for position, signal in enumerate(self._signals)}
        levels = (settings["topic"], channels[0].sensor, "events", settings.get("reader"))
        self.topic = "/".join(level for level in levels if level)

    def for_reader(self, name: str, patience: float | None) -> "Mqtt":
        """Return a stream on the estimator's own topic, with a new token for the run."""
        settings = self._settings.copy()
        settings["reader"] = name
        settings["patience"] = patience
        settings["run"] = secrets.token_hex(4)
        return Mqtt(self.channels, settings)

    def encode(self, sample: Sample) -> bytes:
        assert isinstance(sample, Batch)
        columns = sample.events
        rows = zip(
            columns.channels.tolist(),
            columns.sequences.tolist(),
            columns.times.tolist(),
            columns.received.tolist(),
            columns.values.tolist(),
            columns.deltas.tolist(),
            strict=True,
        )
        events: list[EventPayload] = [
            {
                "channel": self._signals[position],
                "sequence": sequence,
                "time": sampled,
                "received": received,
                "value": value,
                "delta": delta,
            }
            for position, sequence, sampled, received, value, delta in rows
        ]
        batch: BatchPayload = {
            "count": sample.sequence,  # must come first, for `Publisher.publish`
            "format": 1,
            "run": self._settings.get("run"),
            "events": events,
        }
        return json.dumps(batch, separators=(",", ":")).encode()

    def decode(self, payload: bytes) -> Batch:
        """Return the batch. Raise `ValueError` for anything but a valid batch of this run."""
        try:
            batch: BatchPayload = json.loads(payload)
            rows = [
                (
                    self._position_of[event["channel"]],
                    event["sequence"],
                    event["time"],
                    event["received"],
                    event["value"],
                    event["delta"],
                )
                for event in batch["events"]
            ]
            if batch["run"] != self._settings.get("run"):
                raise ValueError(_NOT_OUR_BATCH)
            table = np.array(rows, dtype=float)
            if not np.isfinite(table).all():
                raise ValueError(_NOT_OUR_BATCH)
            return Batch.of(int(batch["count"]), Events.of(table))
        except (KeyError, TypeError, OverflowError, RecursionError):  # anyone may have published it
            raise ValueError(_NOT_OUR_BATCH) from None

    def layout(self) -> list[LayoutRow]:
        return [
            LayoutRow(
                table=self.topic,
                name=channel.name,
                address=channel.signal,
                type="event",
                unit=channel.unit,
            )
            for channel in self.channels
        ]

    def endpoint(self) -> EndpointDetails:
        """Return the topic, and the address of the broker if it is an external one."""
        broker = self._settings["broker"]
        if broker:
            return EndpointDetails(topic=self.topic, host=broker["host"], port=broker["port"])
        return EndpointDetails(topic=self.topic)

    def serve(self, host: str, port: int = 0, admit: str | None = None) -> "Publisher":
        return Publisher(self._settings["broker"], self.topic, (host, port), admit)

    def connect(
        self, host: str, port: int, timeout: float, source: str | None = None
    ) -> "_Subscriber":
        connection = Connection((host, port), self._settings["broker"], timeout, source)
        return _Subscriber(self, connection, _TIMEOUT_FRACTION * timeout)


class Publisher:
    """The server of one topic. It publishes through the `Gateway`. Its port leads to the broker.

    It never sets `contacted`, because clients talk only to the broker.
    """

    mark = 0

    def __init__(
        self,
        broker: BrokerSettings | None,
        topic: str,
        address: tuple[str, int],
        admit: str | None,
    ) -> None:
        self.gateway = Gateway.open(broker)
        self._topic = topic
        self.contacted = threading.Event()
        try:
            self._relay = self.gateway.door(*address, admit)
        except BaseException:
            self.gateway.close()
            raise
        self.port = self._relay.port if self._relay else self.gateway.address[1]
        self._is_open = True

    def publish(self, payload: bytes) -> None:
        """Publish a batch from `Mqtt.encode`, and take its `count` as the mark."""
        self.mark = int(payload[len(_COUNT_PREFIX) : payload.index(b",")])  # quicker than parsing
        self.gateway.publish(self._topic, payload)

    def warnings(self) -> list[str]:
        """Return the warnings about clients that the embedded broker has turned away."""
        return self.gateway.warnings()

    def close(self) -> None:
        """Close the port and release the gateway. A second call does nothing."""
        if self._is_open:
            self._is_open = False
            if self._relay:
                self._relay.close()
            self.gateway.close()


class _Subscriber:
    """The client of one topic.

    In lockstep, every batch must arrive. In real time, a frame waits only briefly for its batch,
    and the events that do not arrive are counted in `missed`.
    """

    def __init__(self, protocol: Mqtt, connection: Connection, timeout: float) -> None:
        self._protocol = protocol
        self._connection = connection
        self._timeout = timeout
        self._realtime_wait: float | None = protocol.settings["patience"]
        self.missed = 0
        self._last_mark = 0
        self._down_since = math.inf
        # The connection's thread writes the three attributes that this condition guards.
        self._changed = threading.Condition()
        self._batches: list[Sample] = []
        self._newest_count = 0
        self._events_received = 0
        connection.on_change = self._wake
        try:
            connection.subscribe(protocol.topic, self._on_message)
        except ConnectionError:
            connection.close()
            raise

    def collect(self, mark: int) -> list[Sample]:
        is_up = self._connection.is_up.is_set
        with self._changed:
            if mark > self._last_mark:  # a lost batch is awaited only once
                self._changed.wait_for(
                    lambda: self._newest_count >= mark or not is_up(),
                    self._realtime_wait or self._timeout,
                )
            self._last_mark = mark
            self.missed = max(mark - self._events_received, 0)
            self._down_since = math.inf if is_up() else min(self._down_since, time.monotonic())
            if self._realtime_wait is None and self.missed:
                problem = "did not deliver every event" if is_up() else "is gone"
                raise ConnectionError(f"{self._connection.where} {problem}")
            if time.monotonic() - self._down_since > self._timeout:
                raise ConnectionError(f"{self._connection.where} is gone")
            batches = self._batches
            self._batches = []
        return batches

    def close(self) -> None:
        self._connection.close()

    def _on_message(self, payload: bytes) -> None:
        try:
            batch = self._protocol.decode(payload)
        except ValueError:
            return
        with self._changed:
            if batch.sequence > self._newest_count:
                self._newest_count = batch.sequence
                self._events_received += len(batch.events)
                self._batches.append(batch)
                self._changed.notify()

    def _wake(self) -> None:
        with self._changed:
            self._changed.notify()
