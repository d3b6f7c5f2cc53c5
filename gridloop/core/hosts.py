"""What a run records about the computer on which an estimator ran."""

from typing import Literal, TypedDict


class Usage(TypedDict, total=False):
    """What a run cost that computer. A figure is None where the system does not expose it."""

    cpu_load: float
    """The agent's processor time over the wall time, so 1 is one busy core. Absent for `inline`."""
    peak_memory: int | None
    """The agent's highest resident memory, in bytes. Absent for `inline`."""
    temperature: float | None
    """The processor's highest temperature, in degrees Celsius."""
    throttled: bool | None
    """Whether a Raspberry Pi slowed its processor down at any time."""


class HostDescription(Usage, total=False):
    """The computer and its software. It is empty for an external device.

    The keys of `Usage` are added at the end of a run, unless the estimator was lost.
    """

    model: str
    """The name of the board, or else of the processor."""
    machine: str
    """The architecture, such as `x86_64` or `aarch64`."""
    python: str
    numpy: str
    scipy: str
    gridloop: str
    """This and the three keys before it are versions."""
    compiler: str
    """The name and version of the compiler that built an emulated firmware."""
    route: Literal["tunnel", "direct"]
    """How the traffic reached a board. Absent for other targets."""
    precision: Literal["single", "double"]
    """That of a firmware's `gl_real`."""
    baud: int
    """The speed that a serial port was set to."""
    timer_rate: int | None
    """The ticks per second of a serial device's timer, or None if it has none."""
