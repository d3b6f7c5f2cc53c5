"""Records the frames that an agent has built, as its receipts describe them."""

import numpy as np

from gridloop.core.frames import Batch, Sample
from gridloop.hil.agent.messages import Receipt
from gridloop.hil.agent.receipts import numbers_of
from gridloop.hil.targets.base import Target
from gridloop.results.storage.recorder import Recorder
from gridloop.results.storage.tables import UNKNOWN_SAMPLE, FrameRow, SampleRow
from gridloop.sensors.base import Reading

_KEPT_WHILE_LOST = 256  # samples of each sensor; an agent that comes back takes only the newest
_REMEMBERED_BYTES = 4 << 20


class SampleLog:
    """Records each sample that a frame holds once, however many estimators got it."""

    def __init__(self, recorder: Recorder, is_shared: bool) -> None:
        self._recorder = recorder
        self._is_shared = is_shared
        self.is_torn = False
        """Whether a frame is half recorded. If Ctrl-C leaves it so, no later frame can be right."""
        self._count = 0
        # Two generations bound the memory. A sample that has left both is merely stored again.
        self._recent: dict[SampleRow, int] = {}
        self._older: dict[SampleRow, int] = {}
        self._recent_bytes = 0

    def row_of(self, sample: SampleRow) -> int:
        """Return the sample's row in the table, after recording it if it is new."""
        if self._is_shared:
            known = self._recent.get(sample, self._older.get(sample))
            if known is not None:
                return known
            self._remember(sample)
        self._recorder.sample(sample)
        self._count += 1
        return self._count - 1

    def _remember(self, sample: SampleRow) -> None:
        if self._recent_bytes > _REMEMBERED_BYTES:
            self._older = self._recent
            self._recent = {}
            self._recent_bytes = 0
        self._recent[sample] = self._count
        self._recent_bytes += len(sample.numbers) + 256  # about what the objects around them take


class FrameLog:
    """Keeps what was published for one estimator, until a receipt says what its agent took."""

    def __init__(self, target: Target, recorder: Recorder, samples: SampleLog) -> None:
        self._target = target
        self._recorder = recorder
        self._samples = samples
        self._published: list[dict[int, Reading]] = [{} for _ in target.protocols]
        """For each sensor, the messages by their sequence numbers."""

    def published(self, sensor: int, reading: Reading) -> None:
        """Keep a message of the estimator's sensor with this index."""
        if self._target.sends_receipts:
            self._published[sensor].setdefault(reading.sequence, reading)

    def record_receipts(self) -> None:
        """Record the frame of each receipt that has come."""
        receipts = self._target.receipts
        while receipts and not self._samples.is_torn:
            self._samples.is_torn = True
            self._record(receipts.popleft())
            self._samples.is_torn = False

    def forget_old_samples(self) -> None:
        """Bound the memory while the estimator is lost, and so takes nothing."""
        for published in self._published:
            while len(published) > _KEPT_WHILE_LOST:
                del published[next(iter(published))]

    def _record(self, receipt: Receipt) -> None:
        target = self._target
        echo = receipt.get("numbers", np.empty(0))
        rows = []
        for sensor, sequences in enumerate(receipt["samples"]):
            for sequence in sequences:
                sample = self._decoded(sensor, sequence)
                if sample is None:
                    rows.append(UNKNOWN_SAMPLE)
                    continue
                numbers = numbers_of(sample)
                if sensor in target.echoed:
                    numbers, echo = np.split(echo, [len(numbers)])
                row = SampleRow(
                    sensor=target.entry.sensors[sensor],
                    tick=None if isinstance(sample, Batch) else sample.tick,
                    numbers=np.asarray(numbers, "<f8").tobytes(),
                )
                rows.append(self._samples.row_of(row))
            if sequences:
                self._forget_before(sensor, min(sequences))
        frame = FrameRow(
            sequence=receipt["sequence"],
            tick=receipt["tick"],
            first=receipt["first"],
            samples=rows,
            checksum=receipt["checksum"],
        )
        self._recorder.frame(target.entry.name, frame)

    def _decoded(self, sensor: int, sequence: int) -> Sample | None:
        reading = self._published[sensor].get(sequence)
        protocol = self._target.protocols[sensor]
        if reading is not None and protocol.carries_events:
            return protocol.decode(reading.payload)
        return reading  # its values have been through the codec already

    def _forget_before(self, sensor: int, sequence: int) -> None:
        published = self._published[sensor]
        for older in [known for known in published if known < sequence]:
            del published[older]
