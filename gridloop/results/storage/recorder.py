"""Writes the run loop's rows on a thread of its own, so that the disk never delays a frame."""

import threading
import time
from collections import deque
from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gridloop.core.arrays import Floats
from gridloop.core.errors import RunError
from gridloop.results.storage.manifest import Manifest
from gridloop.results.storage.tables import (
    CommandRow,
    FrameRow,
    MessageRow,
    SampleRow,
    StepRow,
    schemas,
    steps_batch,
    stream_batch,
    stream_schema,
)

FLUSH_EVERY = 0.25  # s; the most that is lost if the testbed is killed

# In real time the thread writes small batches and pauses between them. Otherwise it would hold the
# GIL, and a frame would wait until all rows were written.
_REALTIME_BATCH_ROWS = 64
_REALTIME_PAUSE = 0.001  # s
_MOST_BATCHES = 16  # for one table in one flush; larger batches then keep up with any rate
_ALL_ROWS = 1 << 30

_BatchMaker = Callable[[Sequence[Any], pa.Schema], pa.RecordBatch]


class _Stream:
    """One table's Arrow stream, and the rows that wait to be written to it."""

    def __init__(self, path: Path, schema: pa.Schema, make_batch: _BatchMaker) -> None:
        path.parent.mkdir(exist_ok=True)
        self.rows: deque[Any] = deque()
        self._schema = schema
        self._make_batch = make_batch
        self._file = pa.OSFile(str(path), "wb")
        self._writer = pa.ipc.new_stream(self._file, stream_schema(schema))

    def write(self, count: int) -> None:
        """Write the oldest `count` rows as one batch."""
        rows = [self.rows.popleft() for _ in range(count)]
        self._writer.write_batch(self._make_batch(rows, self._schema))

    def close(self) -> None:
        with suppress(OSError):  # a full disk has been reported already
            self._writer.close()
        self._file.close()


class Recorder:
    """Takes the rows of all tables of one run. Each `time` is simulated time, in seconds.

    It keeps the arrays that it is given until they are written, so they must not change afterwards.
    The `finished` tables are those that the folder holds already.
    """

    def __init__(self, folder: Path, manifest: Manifest, finished: Container[str] = ()) -> None:
        self._folder = folder
        self._streams: dict[str, _Stream] = {}
        for table, schema in schemas(manifest).items():
            if table in finished:
                continue
            make_batch = steps_batch if table.startswith("steps/") else stream_batch
            self._streams[table] = _Stream(folder / f"{table}.arrows", schema, make_batch)
        # pyarrow loads much on first use, which should not happen within a real-time run.
        pa.record_batch([np.zeros(1), ["text"]], names=["number", "text"])
        realtime = manifest.clock == "realtime"
        self._batch_rows = _REALTIME_BATCH_ROWS if realtime else _ALL_ROWS
        self._pause = _REALTIME_PAUSE if realtime else 0.0
        self._failure: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_flushing, name="recorder", daemon=True)
        self._thread.start()

    def truth(self, time: float, values: Floats) -> None:
        """Record the true value of each of the manifest's signals."""
        self._streams["truth"].rows.append((time, values))

    def measurements(self, time: float, values: Floats) -> None:
        """Record each channel's reading, with NaN for those that were not sampled at this time."""
        self._streams["measurements"].rows.append((time, values))

    def message(self, message: MessageRow) -> None:
        """Record a message that has arrived or was lost."""
        self._streams["messages"].rows.append(message)

    def command(self, command: CommandRow) -> None:
        """Record what has become of a set-point."""
        self._streams["commands"].rows.append(command)

    def fault(self, time: float, channel: str, kind: str, error: float) -> None:
        """Record the error that a fault has added to one reading."""
        self._streams["faults"].rows.append((time, channel, kind, error))

    def note(self, time: float, source: str, text: str) -> None:
        """Add a line to the journal. Its source is the plant, an event or an estimator."""
        self._streams["journal"].rows.append((time, source, text))

    def sample(self, sample: SampleRow) -> None:
        """Record a sample that a frame holds. It must be recorded before that frame."""
        self._streams["samples"].rows.append(sample)

    def frame(self, estimator: str, frame: FrameRow) -> None:
        """Record a frame that an estimator was given."""
        self._streams[f"frames/{estimator}"].rows.append(frame)

    def step(self, estimator: str, step: StepRow, values: Floats, sigma: Floats) -> None:
        """Record one step of an estimator, with a value and a sigma for each output."""
        self._streams[f"estimates/{estimator}"].rows.append((step.time, values))
        self._streams[f"sigmas/{estimator}"].rows.append((step.time, sigma))
        self._streams[f"steps/{estimator}"].rows.append(step)

    def raise_if_failed(self) -> None:
        """Raise `RunError` if writing has failed, as on a full disk."""
        if self._failure is not None:
            raise RunError(f"cannot write to {self._folder}: {self._failure}")

    def close(self) -> None:
        """Write the remaining rows, and close the streams."""
        self._closing.set()
        self._thread.join()
        for stream in self._streams.values():
            stream.close()

    def _keep_flushing(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(FLUSH_EVERY)
            try:
                self._flush()
            except Exception as error:
                self._failure = error
                return

    def _flush(self) -> None:
        # Counted last to first and written first to last, so no step is stored before its truth.
        counts = [(stream, len(stream.rows)) for stream in reversed(self._streams.values())]
        for stream, count in reversed(counts):
            batch_rows = max(self._batch_rows, count // _MOST_BATCHES)
            for first in range(0, count, batch_rows):
                stream.write(min(count - first, batch_rows))
                time.sleep(self._pause)
