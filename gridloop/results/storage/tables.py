"""The tables of a run folder: their columns, and how they are written and read.

During a run each table grows as an Arrow stream (`NAME.arrows`), which stays readable if the
testbed is killed. Sealing then turns each stream into a Parquet file.

A *series* is a table of a time and many numbers: the truth, the measurements, and each estimator's
estimates and sigmas. Its stream holds each row as one list, since hundreds of small columns take
too long to write.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gridloop.core.errors import InputError
from gridloop.core.estimates import FINDINGS
from gridloop.results.storage.manifest import Manifest

_ROW_GROUP_BYTES = 12 << 20

_NUMBER = pa.float64()
_INTEGER = pa.int64()
_TEXT = pa.string()
_NAMES = pa.list_(pa.string())


class MessageRow(NamedTuple):
    """A row of `messages`. Its times are simulated times, in seconds."""

    time: float
    """When its content was sampled, or when it was sent if it carries no sample."""
    sensor: str
    node: str | None
    kind: str
    sequence: int | None
    size: int
    """In bytes. Its column is called `bytes`."""
    arrival: float | None
    """None if it was lost."""
    loss: str | None
    """Why it was lost."""
    ended: float
    """When it arrived or was lost."""
    airtime: float
    value: float | None
    delta: float | None


class StepRow(NamedTuple):
    """A row of `steps/NAME`. Its times and durations are in seconds."""

    time: float
    status: str
    message: str
    faulty: list[str]
    """The channels whose value in this frame a fault has changed."""
    sampled: list[float]
    """For each sensor, the time of the sample that the frame holds, or NaN."""
    wait: float
    """How long the frame waited for its samples, in simulated time."""
    lateness: float
    """In real time, how far the testbed was behind its schedule when it requested the estimate."""
    compute: float
    """How long the estimator's step took."""
    latency: float
    """From the frame's time until its estimate was back."""
    undelivered: int
    """How many published messages had not reached the estimator."""
    findings: Mapping[str, Any]
    """Those of the estimate's `FINDINGS` that are not empty. Each has a column of its own."""
    instructions: int | None = None
    """How many the step executed. Only an emulated estimator's table has this column."""


class SampleRow(NamedTuple):
    """A row of `samples`: one message of a sensor, as the agent has decoded it."""

    sensor: str
    tick: int | None
    """When it was sampled, in nanoseconds. None for a batch of events."""
    numbers: bytes
    """Little-endian float64: a value for each of the sensor's channels, or six for each event."""


class FrameRow(NamedTuple):
    """A row of `frames/NAME`: one frame that the estimator was given."""

    sequence: int
    tick: int
    """The frame's time, in nanoseconds."""
    first: bool
    """Whether it is the first frame since the estimator was constructed."""
    samples: list[int]
    """The rows of `samples` that are new in this frame."""
    checksum: int
    """The CRC-32 of the frame's arrays, as the agent has computed it."""


class CommandRow(NamedTuple):
    """A row of `commands`: one set-point of one frame, or its return to the schedule.

    Rows are in the order in which their fates were decided. Times are in seconds.
    """

    time: float
    """The frame's time, or that of the return."""
    set_point: str
    status: str
    """A `CommandStatus`."""
    requested: float
    """The controller's number, or NaN if there is none."""
    applied: float
    """The number that the plant took and then ramps towards, or NaN if it took none."""
    arrival: float
    """When it reached the plant, or NaN if it did not."""
    compute: float
    """How long the controller's step took, or NaN."""
    message: str
    """Why the step failed, or why the link lost it."""


UNKNOWN_SAMPLE = -1
"""Stands in `FrameRow.samples` for a sample that the testbed has not published."""

_SAMPLES = {"sensor": _TEXT, "tick": _INTEGER, "numbers": pa.binary()}
_FRAMES = {
    "sequence": _INTEGER,
    "tick": _INTEGER,
    "first": pa.bool_(),
    "samples": pa.list_(_INTEGER),
    "checksum": _INTEGER,
}
_MESSAGES = {
    "time": _NUMBER,
    "sensor": _TEXT,
    "node": _TEXT,
    "kind": _TEXT,
    "sequence": _INTEGER,
    "bytes": _INTEGER,
    "arrival": _NUMBER,
    "loss": _TEXT,
    "ended": _NUMBER,
    "airtime": _NUMBER,
    "value": _NUMBER,
    "delta": _NUMBER,
}
_COMMANDS = {
    "time": _NUMBER,
    "set_point": _TEXT,
    "status": _TEXT,
    "requested": _NUMBER,
    "applied": _NUMBER,
    "arrival": _NUMBER,
    "compute": _NUMBER,
    "message": _TEXT,
}
_FAULTS = {"time": _NUMBER, "channel": _TEXT, "kind": _TEXT, "error": _NUMBER}
_JOURNAL = {"time": _NUMBER, "source": _TEXT, "text": _TEXT}


def _steps_schema() -> pa.Schema:
    """Return the columns of `steps/NAME`: those of `StepRow`, and one for each finding."""
    types = {"flag": pa.bool_(), "names": _NAMES, "text": _TEXT}
    findings = {name: types[finding.stored_as] for name, finding in FINDINGS.items()}
    # Release 0.1 stored these findings in the middle. All others come last, and need no entry here.
    in_the_middle = ("alarm", "suspects", "topology_alarm", "wrong_branches")
    return pa.schema(
        {
            "time": _NUMBER,
            "status": _TEXT,
            "message": _TEXT,
            **{name: findings.pop(name) for name in in_the_middle},
            "faulty": _NAMES,
            "sampled": pa.list_(_NUMBER),
            "wait": _NUMBER,
            "lateness": _NUMBER,
            "compute": _NUMBER,
            "latency": _NUMBER,
            "undelivered": _INTEGER,
            **findings,
        }
    )


def _series_schema(names: Iterable[str]) -> pa.Schema:
    return pa.schema([(name, _NUMBER) for name in ("time", *names)], metadata={"kind": "series"})


def is_series(schema: pa.Schema) -> bool:
    """Return whether a table with this schema is a series."""
    return bool(schema.metadata)


def schemas(manifest: Manifest) -> dict[str, pa.Schema]:
    """Return each table's schema by its path without a file extension, with the truth first."""
    tables = {
        "truth": _series_schema(signal.name for signal in manifest.signals),
        "measurements": _series_schema(channel.name for channel in manifest.channels),
        "messages": pa.schema(_MESSAGES),
        "faults": pa.schema(_FAULTS),
        "journal": pa.schema(_JOURNAL),
    }
    if manifest.control:
        tables["commands"] = pa.schema(_COMMANDS)
    if manifest.has_frames:
        tables["samples"] = pa.schema(_SAMPLES)
    for name, estimator in manifest.estimators.items():
        if estimator.frames == name:
            tables[f"frames/{name}"] = pa.schema(_FRAMES)
        outputs = _series_schema(estimator.outputs)
        tables[f"estimates/{name}"] = outputs
        tables[f"sigmas/{name}"] = outputs
        steps = _steps_schema()
        if estimator.is_emulated:
            steps = steps.append(pa.field("instructions", _INTEGER))
        tables[f"steps/{name}"] = steps
    return tables


def stream_schema(schema: pa.Schema) -> pa.Schema:
    """Return the schema of a table's stream, which for a series is one column of lists."""
    if is_series(schema):
        return pa.schema([("row", pa.list_(_NUMBER, len(schema)))])
    return schema


def stream_batch(rows: Sequence[Any], schema: pa.Schema) -> pa.RecordBatch:
    """Return rows as a batch for a table's stream. A series' rows are pairs of time and array."""
    columns: Any = list(zip(*rows, strict=True))
    if is_series(schema):
        times, values = columns
        numbers = np.column_stack([times, np.array(values)]).ravel()
        columns = [pa.FixedSizeListArray.from_arrays(numbers, len(schema))]
    return pa.record_batch(columns, schema=stream_schema(schema))


def steps_batch(rows: Sequence[StepRow], schema: pa.Schema) -> pa.RecordBatch:
    """Return steps as a batch for their stream, with each finding in a column of its own."""
    columns: dict[str, Sequence[Any]] = dict(
        zip(StepRow._fields, zip(*rows, strict=True), strict=True)
    )
    findings_by_step = columns.pop("findings")
    for name, finding in FINDINGS.items():
        columns[name] = finding.cells([findings.get(name) for findings in findings_by_step])
    return pa.record_batch([columns[name] for name in schema.names], schema=schema)


def is_sealed(folder: Path, manifest: Manifest) -> bool:
    """Return whether all of a run's streams have become Parquet files."""
    return not any((folder / f"{table}.arrows").exists() for table in schemas(manifest))


def seal(folder: Path, manifest: Manifest) -> None:
    """Turn a run's streams into Parquet files. If this is interrupted, it can be repeated."""
    for table, schema in schemas(manifest).items():
        stream = folder / f"{table}.arrows"
        if not stream.exists():
            continue
        unfinished = folder / f"{table}.parquet.tmp"
        with pq.ParquetWriter(unfinished, schema, use_dictionary=not is_series(schema)) as writer:
            for batches in _row_groups(stream):
                writer.write_table(_as_table(batches, schema))
        unfinished.replace(folder / f"{table}.parquet")
        stream.unlink()
    pa.default_memory_pool().release_unused()


def _row_groups(stream: Path) -> Iterator[list[pa.RecordBatch]]:
    """Yield a stream's batches in groups of about `_ROW_GROUP_BYTES`, which bounds the memory."""
    group: list[pa.RecordBatch] = []
    size = 0
    for batch in _whole_batches(stream):
        group.append(batch)
        size += batch.get_total_buffer_size()
        if size > _ROW_GROUP_BYTES:
            yield group
            group.clear()  # the caller holds this list too
            size = 0
    if group:
        yield group


def _whole_batches(stream: Path) -> Iterator[pa.RecordBatch]:
    # A killed run's stream ends anywhere, even within its header.
    with pa.OSFile(str(stream)) as file, suppress(pa.ArrowInvalid, OSError):
        yield from pa.ipc.open_stream(file)


def _as_table(batches: Sequence[pa.RecordBatch], schema: pa.Schema) -> pa.Table:
    """Join a stream's batches, and give each number of a series its own column."""
    if not is_series(schema):
        table = pa.Table.from_batches(batches)
        return with_all_findings(table) if "diagnostics" in schema.names else table
    numbers = np.concatenate([batch.column(0).values.to_numpy() for batch in batches])
    columns = numbers.reshape(-1, len(schema)).T.copy()
    return pa.table(list(columns), schema=schema)


def read_table(folder: Path, table: str, columns: Sequence[str] | None = None) -> pa.Table:
    """Read a sealed table, or some of its columns. Raises `InputError` if that is impossible."""
    path = folder / f"{table}.parquet"
    try:
        with pq.ParquetFile(path) as file:
            return file.read(columns, use_threads=False)
    except (OSError, pa.ArrowInvalid):
        raise InputError(f"{path} is missing or damaged") from None


def read_batches(folder: Path, table: str) -> Iterator[pa.RecordBatch]:
    """Read a sealed table a part at a time. Raises `InputError` if that is impossible."""
    path = folder / f"{table}.parquet"
    try:
        with pq.ParquetFile(path) as file:
            yield from file.iter_batches(use_threads=False)
    except (OSError, pa.ArrowInvalid):
        raise InputError(f"{path} is missing or damaged") from None


def no_commands() -> pa.Table:
    """Return the table `commands` as an open loop would have it."""
    return pa.schema(_COMMANDS).empty_table()


def read_steps(folder: Path, estimator: str) -> pa.Table:
    """Read an estimator's sealed steps. Raises `InputError` if that is impossible."""
    return with_all_findings(read_table(folder, f"steps/{estimator}"))


def with_all_findings(steps: pa.Table) -> pa.Table:
    """Add an empty column for each finding that is newer than the release that wrote the table."""
    schema = _steps_schema()
    for name, finding in FINDINGS.items():
        if name not in steps.column_names:
            column = schema.field(name)
            cells = finding.cells([None] * len(steps))
            steps = steps.append_column(column, pa.array(cells, type=column.type))
    return steps


def compact_frame(table: pa.Table) -> pd.DataFrame:
    """Return a table as a data frame in which all empty lists are one shared empty tuple.

    A separate empty list in each row would take most of the frame's memory.
    """
    lists = [field.name for field in table.schema if pa.types.is_list(field.type)]
    frame: pd.DataFrame = table.drop_columns(lists).to_pandas(use_threads=False, split_blocks=True)
    for name in lists:
        cells = np.empty(len(table), dtype=object)
        cells.fill(())
        lengths = pc.list_value_length(table[name]).to_numpy()
        for row in np.flatnonzero(lengths).tolist():
            cells[row] = table[name][row].as_py()
        frame[name] = cells
    pa.default_memory_pool().release_unused()
    return frame
