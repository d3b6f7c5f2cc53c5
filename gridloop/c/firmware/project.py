"""Lays out the project that `gridloop firmware` writes."""

from pathlib import Path

from gridloop.c.firmware.arduino import arduino_files
from gridloop.c.firmware.cortex_m4 import cortex_m4_files
from gridloop.c.firmware.parts import Files, Parts

_HERE = Path(__file__).parent


def project_files(parts: Parts, baud: int) -> Files:
    """Return all files of the project, whose sketch talks at this baud rate.

    Raises `OptionError` for what a build cannot express.
    """
    return {
        "README.md": (_HERE / "project_readme.md").read_bytes(),
        "port_template.c": (_HERE / "port_template.c").read_bytes(),
        **cortex_m4_files(parts),
        **arduino_files(parts, baud),
    }
