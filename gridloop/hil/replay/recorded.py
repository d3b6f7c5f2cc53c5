"""Builds an estimator's model and frames again from a run folder, which it never changes."""

import os
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from gridloop.core.arrays import Floats
from gridloop.core.errors import InputError, OptionError, suggest
from gridloop.core.frames import Batch, Events, Frame, Sample
from gridloop.core.registry import MODELS
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.hil.agent.aligner import Aligner
from gridloop.hil.agent.receipts import checksum
from gridloop.hil.in_memory import InMemory, in_memory
from gridloop.hil.replay.resimulation import simulated_again
from gridloop.hil.replay.scratch import Scratch, copy_contents
from gridloop.models.base import Model, ModelDescription, rebuild_model
from gridloop.results.run import Run
from gridloop.results.storage.folder import writing
from gridloop.results.storage.frames import frame_count, frames_with_samples, read_models
from gridloop.results.storage.manifest import Manifest
from gridloop.results.storage.tables import SampleRow, is_sealed, read_table, seal
from gridloop.scenarios.schema import EXTERNAL
from gridloop.scenarios.values import CLASS_PREFIX


class RecordedRun:
    """What a run's estimators were given. Its methods raise `InputError` if that is not known."""

    def __init__(self, run: Run | str | Path) -> None:
        if not isinstance(run, Run | str | os.PathLike):
            raise InputError(f"give a Run or its folder, not a {type(run).__name__}")
        self.path = Path(run.path if isinstance(run, Run) else run)
        """The folder that the user knows."""
        self.manifest = Manifest.read(self.path)
        self.in_memory = in_memory(run) if isinstance(run, Run) else InMemory()
        self.folder = self.path
        """Where the sealed tables are. For a run that was killed, this is a copy."""
        if not is_sealed(self.path, self.manifest):
            self._copy = Scratch()
            self.folder = self._copy.path / "run"
            with writing(self.folder):
                copy_contents(self.path, self.folder)
                seal(self.folder, self.manifest)

    @cached_property
    def frames_folder(self) -> Path:
        """Where the frames and models are. A run that has stored none is simulated again."""
        if self.manifest.has_frames:
            return self.folder
        self._simulated = simulated_again(self.folder, self.manifest, str(self.path))
        return self._simulated.path

    @cached_property
    def models(self) -> dict[str, ModelDescription]:
        """The model of each estimator that ran in the loop."""
        return read_models(self.frames_folder)

    @property
    def cut_short(self) -> str | None:
        """Why the run that recorded the frames did not reach its end, or None if it did."""
        replay = self.manifest.replay
        return replay["cut_short"] if replay else self.manifest.aborted

    def in_the_loop(self, estimator: str) -> str:
        """Return the estimator that got the named one's frames in the loop: usually itself."""
        records = self.manifest.estimators
        if estimator not in records:
            hint = suggest(str(estimator), records)
            raise InputError(f"this run has no estimator '{estimator}'. {hint}")
        if records[estimator].target == EXTERNAL:
            raise InputError(
                f"'{estimator}' is an external device, which reads the sensors by itself, so its "
                "frames and its model are not known. To record frames of the same sensors, run an "
                'estimator beside it, such as one with kind = "passthrough".'
            )
        return records[estimator].frames or estimator

    def model_description(self, estimator: str) -> ModelDescription:
        """Return the plain data that the estimator's agent was sent."""
        source = self.in_the_loop(estimator)
        if source not in self.models:
            raise InputError(f"{self.path} is damaged: it has no model of '{source}'")
        return self.models[source]

    def model(self, estimator: str) -> Model:
        """Return a new model, built as the estimator's agent built it."""
        description = self.model_description(estimator)
        kind = description["kind"]
        if kind.startswith(CLASS_PREFIX) and self.in_memory.model is None:
            raise InputError(
                f"the model {kind.removeprefix(CLASS_PREFIX)} was only in the memory of the Python "
                "program that made this run. Use the Run that gridloop.run returned there, or "
                "install the model as a plugin and run again."
            )
        try:
            return rebuild_model(description, self.in_memory.model or MODELS.find(kind))
        except (OptionError, ValidationError) as error:
            raise InputError(f"{self.path}: its model cannot be built: {error}") from None

    def latencies(self, estimator: str) -> Floats:
        """Return the latency of each step in the loop, which is NaN where no answer came."""
        steps = read_table(self.folder, f"steps/{self.in_the_loop(estimator)}", ["latency"])
        return np.asarray(steps.column(0).to_numpy())

    def frames(self, estimator: str) -> Iterator[Frame]:
        """Return the estimator's frames. Each is built when it is asked for."""
        return (frame for frame, _ in self.frames_and_starts(estimator))

    def frames_and_starts(self, estimator: str) -> Iterator[tuple[Frame, bool]]:
        """Return each frame, with whether the estimator was constructed just before it."""
        self.model_description(estimator)  # raises now, and not at the first frame
        source = self.in_the_loop(estimator)
        stored = frame_count(self.frames_folder, source)
        answered = np.count_nonzero(np.isfinite(self.latencies(source)))
        # Ctrl-C may come between a step and its frame.
        if stored < answered and not self.cut_short:
            raise InputError(
                f"{self.path} is damaged: '{source}' answered {answered} frames, but only "
                f"{stored} are stored"
            )
        return self._rebuilt(source)

    def _rebuilt(self, source: str) -> Iterator[tuple[Frame, bool]]:
        timing = self.manifest.estimators[source].timing
        widths = Counter(channel["sensor"] for channel in self.models[source]["channels"])
        sensor_index = {sensor: index for index, sensor in enumerate(widths)}
        aligner = None
        for row, samples in frames_with_samples(self.frames_folder, source):
            if row.first or aligner is None:
                aligner = Aligner([*widths.values()], to_ticks(timing.hold), to_ticks(timing.wait))
            try:
                for sample in samples:
                    aligner.add(sensor_index[sample.sensor], [_sample_of(sample, row.sequence)])
                frame = aligner.frame(row.sequence, row.tick)
            except (ValueError, LookupError):
                frame = None
            if frame is None or checksum(frame) != row.checksum:
                raise InputError(
                    f"{self.path}: the stored samples do not give the frame that '{source}' got at "
                    f"{to_seconds(row.tick):g} s. Either the folder is damaged, or the client of a "
                    "sensor's protocol returned something other than its decode() does."
                )
            yield frame, row.first


def _sample_of(row: SampleRow, frame_sequence: int) -> Sample:
    """A frame has one new sample of a sensor at most, so its number can order the samples."""
    numbers = np.frombuffer(row.numbers, "<f8")
    if row.tick is None:
        return Batch.of(frame_sequence, Events.of(numbers))
    return Sample(frame_sequence, row.tick, numbers)
