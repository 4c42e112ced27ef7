"""Opening a serial port. Only this module knows pyserial."""

import asyncio
import contextlib
import errno
import fcntl
import termios
from array import array

import serial
import serial_asyncio

from sunwire.line.port_access import denial
from sunwire.schema.errors import LineDown

_BUSY = "is in use by another program; stop it first (a running sunwire, a getty, ModemManager)"
_EXPLANATIONS = {
    errno.ENOENT: "does not exist; check that the adapter is plugged in, and look in "
    "/dev/serial/by-id for its name",
    errno.EBUSY: _BUSY,
    errno.EAGAIN: _BUSY,
}


# These are from the kernel's `struct serial_rs485`, whose first word holds the flags.
_TIOCGRS485, _TIOCSRS485 = 0x542E, 0x542F
_RS485_WORDS = 8
_ENABLED, _RTS_ON_SEND, _RTS_AFTER_SEND = 1, 2, 4


class _Rs485Mode:
    """The kernel's RS-485 mode of one open port.

    pyserial's `rs485_mode` is of no use here. It overwrites the board's RTS polarity, and does so
    again whenever the port is reconfigured.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._found = self._get()

    def enable(self) -> None:
        self._set(_enabled(self._found))

    def put_back(self) -> None:
        self._set(self._found)
        # A kernel may clear all settings along with the enable flag. The mode then has to stay on,
        # or the next opening would find the board's polarity and delays gone.
        if _enabled(self._get()) != _enabled(self._found):
            self.enable()

    def _get(self) -> list[int]:
        words = array("I", [0] * _RS485_WORDS)
        fcntl.ioctl(self._descriptor, _TIOCGRS485, words)
        return list(words)

    def _set(self, words: list[int]) -> None:
        if words != self._get():
            fcntl.ioctl(self._descriptor, _TIOCSRS485, array("I", words))


def _enabled(settings: list[int]) -> list[int]:
    flags, *others = settings
    if not flags & (_RTS_ON_SEND | _RTS_AFTER_SEND):
        flags |= _RTS_ON_SEND  # Without any polarity, RTS would never switch.
    return [flags | _ENABLED, *others]


class _Port(serial.Serial):
    direction_control: _Rs485Mode | None = None

    def close(self) -> None:
        if self.direction_control:
            with contextlib.suppress(OSError):  # The adapter may be unplugged.
                self.direction_control.put_back()
            self.direction_control = None
        super().close()

    def flush(self) -> None:
        """Closing calls this, and the real one blocks for as long as a stuck adapter does."""
        with contextlib.suppress(OSError, termios.error):
            self.reset_output_buffer()


class _Transport(serial_asyncio.SerialTransport):  # type: ignore[misc]
    def _fatal_error(self, exc: Exception, message: str = "") -> None:
        """An unplugged adapter is reported by the line, not by a traceback from the loop."""
        self._abort(exc)

    def abort(self) -> None:
        if not self.is_closing():  # A second abort would close the port twice.
            self._abort(None)


def open_port(
    protocol: asyncio.BaseProtocol,
    path: str,
    *,
    baudrate: int,
    parity: str,
    stopbits: int,
    has_rts: bool,
    settings: str,
) -> asyncio.Transport:
    """`parity` is N, E or O. `settings` puts all of them in words, for an error."""
    # The configured path is opened anew each time: a replugged adapter has a new device node.
    try:
        port = _Port(
            path,
            baudrate,
            parity=parity,
            stopbits=stopbits,
            timeout=0,
            write_timeout=0,
            exclusive=True,
        )
        if has_rts:
            _control_direction(port)
        transport: asyncio.Transport = _Transport(asyncio.get_running_loop(), protocol, port)
    except (OSError, ValueError, termios.error) as error:
        unusable = f"cannot be used as a serial port at {settings} ({error})"
        number = getattr(error, "errno", 0)
        reason = denial(path) if number == errno.EACCES else _EXPLANATIONS.get(number, unusable)
        raise LineDown(f"{path} {reason}") from None
    return transport


def _control_direction(port: _Port) -> None:
    try:
        port.direction_control = _Rs485Mode(port.fileno())
        port.direction_control.enable()
    except OSError:
        port.close()
        raise LineDown(
            f"{port.port} has no RS-485 mode in its kernel driver; remove `rs485_rts`, "
            "which USB adapters do not need, or load the HAT's overlay"
        ) from None


def restore_settings(transport: asyncio.Transport) -> None:
    port = transport.get_extra_info("serial")
    with contextlib.suppress(OSError, ValueError, termios.error):
        port.baudrate = port.baudrate  # This makes pyserial set all that differs.
        if port.direction_control:
            port.direction_control.enable()
