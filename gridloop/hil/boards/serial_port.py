"""Opens a serial port, and says what to do if that fails."""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

import serial
from serial.tools.list_ports import comports

from gridloop.c.wire.codec import Welcome
from gridloop.core.errors import RunError, listing
from gridloop.core.hosts import HostDescription
from gridloop.scenarios.serial_address import SerialAddress

_BUSY = (errno.EBUSY, errno.EAGAIN)
_MISSING = (errno.ENOENT, errno.ENODEV, errno.ENXIO, errno.ENOTDIR)


class PortError(RunError):
    """A serial port cannot be opened."""


def open_port(address: SerialAddress) -> serial.Serial:
    """Open a port and lock it against other programs. Raises `PortError`."""
    try:
        return serial.Serial(address.device, address.baud, exclusive=True)
    except OSError as error:
        raise PortError(_explained(error, address.device)) from None
    except Exception as error:  # such as ValueError or termios.error, for settings that it refuses
        raise PortError(f"{address.device} cannot run at {address.baud} baud: {error}") from None


def close_port(port: serial.Serial) -> None:
    """Close a port without waiting for its output to leave, even if its cable is unplugged."""
    with suppress(Exception):  # termios has an error of its own
        port.reset_output_buffer()
    with suppress(OSError):
        port.close()


def describe_device(address: SerialAddress, welcome: Welcome) -> HostDescription:
    """Return what the system and the firmware say of a device."""
    return HostDescription(
        model=usb_name(address) or "serial device",
        precision="single" if welcome.real_size == 4 else "double",
        baud=address.baud,
        timer_rate=welcome.ticks_per_second or None,
    )


def usb_name(address: SerialAddress) -> str | None:
    """Return what a USB device calls itself, or None if the system knows no such name."""
    for port in comports():
        if address.port in (port.device, os.path.realpath(port.device)) and port.vid is not None:
            return f"{port.product or port.description} (USB {port.vid:04x}:{port.pid:04x})"
    return None


def _explained(error: OSError, device: str) -> str:
    # On Windows, pyserial keeps the cause only as text, and a port in use denies access.
    is_windows = sys.platform == "win32"
    if error.errno in _BUSY or (is_windows and "PermissionError" in str(error)):
        return f"{device} is busy. Close the program that uses it, such as a serial monitor."
    if error.errno in _MISSING or "FileNotFoundError" in str(error):
        return f"there is no serial port {device}. {existing_ports()}"
    if error.errno in (errno.EACCES, errno.EPERM):
        return f"you have no permission to open {device}. {_permission_advice(device)}"
    if not is_windows and not Path(device).is_char_device():
        return f"{device} is not a serial port. {existing_ports()}"
    return f"{device} cannot be used as a serial port: {error.strerror or error}"


def existing_ports() -> str:
    """Return a sentence that lists the serial ports of this machine."""
    ports = [
        port.device if port.description == "n/a" else f"{port.device} ({port.description})"
        for port in sorted(comports())
    ]
    if ports:
        return f"This machine has: {listing(ports)}."
    return "This machine has none. Check that the cable is plugged in, and that it carries data."


def _permission_advice(device: str) -> str:
    with suppress(OSError, KeyError, NotImplementedError):
        group = Path(device).group()
        if group == "root":
            return "It belongs to the group 'root'. Give it another group with a udev rule."
        return (
            f"It belongs to the group '{group}'. Join that with `sudo usermod -aG {group} $USER`, "
            "and log in again."
        )
    return "Join the group that it belongs to, and log in again."
