"""Measures the round trip to a target, and the highest frame rate that the target can hold."""

import time
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from gridloop.core.arguments import argument
from gridloop.core.errors import InputError, RunError
from gridloop.core.frames import Sample
from gridloop.core.ticks import to_ticks
from gridloop.hil.boards.inventory import find_board
from gridloop.hil.check_serial import check_serial
from gridloop.hil.monitor import Monitor
from gridloop.hil.process_settings import responsive
from gridloop.hil.targets.agent_base import AgentTarget
from gridloop.hil.targets.base import TargetLostError
from gridloop.hil.targets.startup import started_targets
from gridloop.results.scoring.statistics import spread
from gridloop.scenarios.boards import RESERVED
from gridloop.scenarios.loader import load
from gridloop.scenarios.microcontrollers import is_microcontroller, serial_address_of
from gridloop.scenarios.scenario import Scenario
from gridloop.scenarios.schema import EXTERNAL

_CHANNELS = 11
_PINGS = 100
_RATES = (5000, 2000, 1000, 500, 200, 100, 50, 20, 10, 5, 2, 1)  # frames/s
_ALLOWED_MISS_RATE = 0.01
_TRIAL_DURATION = 2.0  # s at each rate
_FEWEST_TRIAL_FRAMES = 5
_WARMUP_FRAMES = 20

# The plant is never run. It only names the channels, which the sensor serves over Modbus.
_SCENARIO = """
plant = { kind = "recording", file = "zeros.csv" }
sensors.scada.kind = "scada"
estimators.idle.kind = "passthrough"
"""


def check_board(
    target: str, *, direct: bool | None = None, monitor: Monitor | None = None
) -> dict[str, Any]:
    """Start an agent on a target, and measure the connection to it.

    - `target`: a board's name, an `ssh://`, `tcp://` or `serial://` address, `local` or `inline`.
    - `direct`: whether the traffic bypasses the SSH tunnel. By default, as the board was added.
    - `monitor`: its `noted` is told of slow steps, such as installing the agent.

    The result has these keys, with all times in seconds:

    - `target`: as it was given.
    - `host`: the computer, its software and the agent's load, as under `host` in a run's summary.
    - `clock_offset`: how far the target's clock is ahead of this machine's.
    - `round_trip`: the `mean`, `p50`, `p99` and `max` of 100 pings.
    - `jitter`: the standard deviation of those pings.
    - `frame_rate`: the highest rate of 1, 2, 5, 10, ..., 5000 frames per second at which a
      `passthrough` estimator is late in at most 1 % of its frames for 2 s. 0 if there is none.
    - `channels`: the number of channels in those frames, which are read over Modbus.

    A serial board has no agent, and its firmware answers in its place. Its result has `target`,
    `host`, `round_trip` and `jitter`, and what its `gl_init` gave: the `outputs`, and the `refusal`
    or None.

    Raises `InputError` if there is no such target, and `RunError` if it cannot be reached or stops
    answering.
    """
    if target == EXTERNAL:
        raise InputError("an external device has no agent to check")
    if address := serial_address_of(target):
        if direct is not None:
            raise InputError(f"{argument('direct')} does not apply to a serial board")
        return check_serial(target, address, monitor or Monitor())
    if is_microcontroller(target):
        raise InputError("an emulator has no connection to check. Run a scenario on it.")
    if target not in RESERVED and not target.startswith("tcp://"):
        find_board(target)  # so that a wrong name is not reported as a mistake in a scenario
    scenario = _idle_scenario(target, direct)
    with started_targets(scenario, monitor or Monitor()) as (agent,), responsive():
        assert isinstance(agent, AgentTarget)
        try:
            pings = [agent.ping() for _ in range(_PINGS)]
            frame_rate = _RateSearch(agent).highest_rate()
        except TargetLostError as error:
            raise RunError(f"the agent on {target} {error}") from None
        agent.finish()
    round_trips = np.array([ping.round_trip for ping in pings])
    # An offset is wrong by at most half of its round trip.
    quickest = min(pings, key=lambda ping: ping.round_trip)
    return {
        "target": target,
        "host": agent.host,
        "clock_offset": quickest.clock_offset,
        "round_trip": spread(round_trips),
        "jitter": float(np.std(round_trips)),
        "frame_rate": frame_rate,
        "channels": len(scenario.channels),
    }


def _idle_scenario(target: str, direct: bool | None) -> Scenario:
    """Return a scenario in which a passthrough reads `_CHANNELS` signals that mean nothing."""
    header = ["time", *(f"x{number}" for number in range(1, _CHANNELS + 1))]
    zeros = ["0"] * _CHANNELS
    rows = [header, ["0", *zeros], ["1", *zeros]]
    with TemporaryDirectory() as folder:
        Path(folder, "zeros.csv").write_text("".join(",".join(row) + "\n" for row in rows))
        file = Path(folder, "board-check.toml")
        file.write_text(_SCENARIO)
        return load(file, target=target, direct=direct)


class _RateSearch:
    """Sends frames to an agent at falling rates, each frame after the answer to the last."""

    def __init__(self, agent: AgentTarget) -> None:
        self._agent = agent
        self._protocol = agent.scenario.protocol_of(agent.entry.sensors[0])
        self._sequences = count(1)

    def highest_rate(self) -> float:
        """Return the highest of `_RATES` that the agent holds, or 0."""
        quickest = min(self._time_one_frame() for _ in range(_WARMUP_FRAMES))
        for rate in _RATES:
            is_possible = rate * quickest < 1
            if is_possible and self._holds(rate):
                return rate
        return 0

    def _holds(self, rate: float) -> bool:
        """Return whether nearly every answer comes before the next frame is due."""
        frames = max(int(_TRIAL_DURATION * rate), _FEWEST_TRIAL_FRAMES)
        misses = 0
        began = time.perf_counter()
        for frame in range(frames):
            time.sleep(max(began + frame / rate - time.perf_counter(), 0.0))
            self._time_one_frame()
            if time.perf_counter() > began + (frame + 1) / rate:
                misses += 1
            if misses > _ALLOWED_MISS_RATE * frames:
                return False
        return True

    def _time_one_frame(self) -> float:
        """Return the seconds that one frame takes, from its sample to its estimate."""
        began = time.perf_counter()
        sequence = next(self._sequences)
        sample = Sample(sequence, to_ticks(sequence), np.zeros(_CHANNELS))
        self._agent.publish(0, self._protocol.encode(sample))
        self._agent.request(sequence, sample.tick)
        if self._agent.receive(self._agent.entry.timing.timeout) is None:
            raise TargetLostError("stopped answering")
        return time.perf_counter() - began
