"""How an agent tells the testbed which frame it has built, and how a stored frame travels back.

Only the agent knows which samples reached it in time, and which frames it skipped. So before each
step it sends a `Receipt`, which names the frame's new samples. The testbed has published those
samples, so it can store them, and the same `Aligner` can later build the frame again. A checksum
proves that the two frames are equal.
"""

from collections.abc import Sequence
from zlib import crc32

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.frames import NO_EVENTS, Batch, Events, Frame, Sample
from gridloop.hil.agent.messages import Receipt, StoredFrame


def checksum(frame: Frame) -> int:
    """Return the CRC-32 of the bytes of a frame's values, times and events."""
    crc = crc32(frame.times, crc32(frame.values))  # type: ignore[arg-type]  # arrays are buffers
    return crc32(frame.events.rows().tobytes(), crc) if len(frame.events) else crc


def numbers_of(sample: Sample) -> Floats:
    """Return a sample's values, or the rows of a batch's events one after the other."""
    return sample.events.rows().ravel() if isinstance(sample, Batch) else sample.values


def receipt_for(
    frame: Frame, tick: int, taken: Sequence[Sequence[Sample]], first: bool, echoed: Sequence[int]
) -> Receipt:
    """Return the receipt for a frame that holds these new samples of each sensor.

    The numbers of the sensors with the indices `echoed` are sent along.
    """
    receipt: Receipt = {
        "type": "receipt",
        "sequence": frame.sequence,
        "tick": tick,
        "first": first,
        "samples": [[int(sample.sequence) for sample in samples] for samples in taken],
        "checksum": checksum(frame),
    }
    if echoed:
        parts = [numbers_of(sample) for sensor in echoed for sample in taken[sensor]]
        receipt["numbers"] = np.concatenate([NO_EVENTS.values, *parts])
    return receipt


def as_text(receipt: Receipt) -> str:
    """Return a receipt as JSON, in a fraction of the encoder's time."""
    return (
        f'{{"type":"receipt","sequence":{receipt["sequence"]},"tick":{receipt["tick"]},'
        f'"first":{"true" if receipt["first"] else "false"},"samples":{receipt["samples"]},'
        f'"checksum":{receipt["checksum"]}}}'
    )


def pack_frame(frame: Frame) -> tuple[StoredFrame, Floats]:
    """Return the message that carries a whole frame to an agent, and its numbers."""
    message = StoredFrame(type="stored", sequence=frame.sequence, time=frame.time)
    return message, np.concatenate([frame.values, frame.times, frame.events.rows().ravel()])


def unpack_frame(message: StoredFrame, channel_count: int) -> Frame:
    """Return the frame in a message from `pack_frame`, in arrays of its own."""
    values, times, rows = np.split(message["numbers"], [channel_count, 2 * channel_count])
    return Frame(
        sequence=message["sequence"],
        time=message["time"],
        values=values.copy(),
        times=times.copy(),
        events=Events.of(rows) if len(rows) else NO_EVENTS,
    )
