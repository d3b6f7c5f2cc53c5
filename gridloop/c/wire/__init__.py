"""The wire to a microcontroller, at both its ends; see docs/reference/serial-protocol.md."""

from pathlib import Path

LIBRARY = tuple(Path(__file__).parent / name for name in ("gridloop_wire.h", "gridloop_wire.c"))
"""The device's end. It needs `gridloop.h` and a generated `gridloop_model.h` beside it."""
