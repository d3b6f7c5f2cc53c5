"""An estimator that writes down what it gets, as evidence that does not come from the testbed."""

import json
import os
import signal
import time
from pathlib import Path

import numpy as np

from gridloop import Estimate, Estimator


def as_bits(frame):
    events = frame.events
    arrays = [frame.values, frame.times, events.channels, events.sequences, events.times]
    arrays += [events.received, events.values, events.deltas]
    return [frame.sequence, frame.time.hex(), *(array.tobytes().hex() for array in arrays)]


def written_down(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def model_as_text(model):
    return repr((type(model), model.parameters, list(model.channels), model.tolerances))


class Witness(Estimator):
    """Its estimate is the sum of all that it has got, so it shows any frame that differs."""

    def __init__(self, model, log: str, naps: dict | None = None, dies_at: int = 0, bent=False):
        self.outputs = [channel.name for channel in model.channels]
        self._sum = np.zeros(len(self.outputs))
        self._log = log
        self._naps = naps or {}
        self._dies_at = dies_at
        Path(f"{log}.model").write_text(model_as_text(model))
        if bent:
            _make_another_computer()

    def step(self, frame):
        with Path(self._log).open("a") as log:
            print(json.dumps(as_bits(frame)), file=log)
        if frame.sequence == self._dies_at:
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(self._naps.get(str(frame.sequence), 0))
        self._sum += np.nan_to_num(frame.values) + frame.events.values.sum()
        frame.values[:] = frame.times[:] = frame.events.values[:] = 0  # which it may do
        return Estimate(self._sum.copy(), sigma=1 + np.abs(self._sum))


def _make_another_computer():
    """Give this process a cosine with other last bits, and a network that garbles MQTT batches."""
    from gridloop.network.c37118 import numbers
    from gridloop.network.mqtt.stream import Mqtt

    for name in ("_to_polar", "_to_rectangular"):
        exact = getattr(numbers, name)
        setattr(numbers, name, lambda *parts, exact=exact: np.nextafter(exact(*parts), 9))
    decode = Mqtt.decode
    seen = []

    def garbling(self, payload):
        seen.append(payload)
        return decode(self, b"{}" if len(seen) % 4 == 3 else payload)

    Mqtt.decode = garbling
