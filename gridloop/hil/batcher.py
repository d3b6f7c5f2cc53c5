"""The gateway's part for one reader: it collects a sensor's events, and sends them on as batches."""

from collections import deque

from gridloop.core.frames import Batch, Events
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.hil.clock import Clock
from gridloop.network.protocol import Protocol
from gridloop.sensors.base import NodeEvent, Reading


class Batcher:
    def __init__(self, clock: Clock, protocol: Protocol) -> None:
        self._clock, self._protocol = clock, protocol
        self._arrived: deque[tuple[int, NodeEvent]] = deque()
        self._count = 0

    def add(self, event: NodeEvent) -> None:
        self._arrived.append((self._clock.tick, event))

    def take(self, tick: int) -> Reading | None:
        """All that had arrived by this tick, as one reading with the time of its newest sample."""
        rows, faulty = [], set()
        while self._arrived and self._arrived[0][0] <= tick:
            received, event = self._arrived.popleft()
            rows.append((event.position, event.sequence, event.time, to_seconds(received), event.value, event.delta))
            if event.faulty:
                faulty.add(event.position)
        if not rows:
            return None
        self._count += len(rows)
        batch = Batch.of(self._count, Events.of(rows))
        return Reading(
            self._count,
            to_ticks(max(row[2] for row in rows)),
            batch.values,
            self._protocol.encode(batch),
            sorted(faulty),
        )
