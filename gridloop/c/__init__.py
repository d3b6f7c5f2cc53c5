"""Estimators in C and C++: their interface, their builds, and the wire to a microcontroller."""

from pathlib import Path

INCLUDE = Path(__file__).parent / "include"
"""The folder that holds `gridloop.h`."""
