"""The serial line to an emulator, over a socket. That is faster than a pseudo-terminal."""

import select
import socket
from contextlib import suppress

_READ_SIZE = 1 << 16  # bytes


class SocketPort:
    """What the wire uses of pyserial's `Serial`. A socket that has ended raises `OSError`."""

    baudrate = 115_200  # about the pace of QEMU's UART, which itself ignores any baud rate
    timeout: float | None = None
    write_timeout: float | None = None

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    @property
    def in_waiting(self) -> int:
        """An upper bound, since `read` returns as soon as it has any bytes."""
        return _READ_SIZE if self._is_readable(0.0) else 0

    def read(self, size: int, /) -> bytes:
        """Return at most `size` bytes, or none after the timeout."""
        if not size or not self._is_readable(self.timeout):
            return b""
        if data := self._connection.recv(size):
            return data
        raise ConnectionError("QEMU has ended")

    def write(self, data: bytes, /) -> int:
        """Send all of the bytes."""
        self._connection.settimeout(self.write_timeout)
        self._connection.sendall(data)
        return len(data)

    def cancel_write(self) -> None:
        """End a `write` or a `read` on another thread, and all that follow."""
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        """Close the socket."""
        self._connection.close()

    def _is_readable(self, timeout: float | None) -> bool:
        return bool(select.select([self._connection], [], [], timeout)[0])
