"""Opening a serial port. Only this module knows pyserial."""

import asyncio
import contextlib
import errno
import termios

import serial
import serial.rs485
import serial_asyncio

from sunwire.schema.errors import LineDown

_BUSY = "is in use by another program; stop it first (a running sunwire, a getty, ModemManager)"
_EXPLANATIONS = {
    errno.ENOENT: "does not exist; check that the adapter is plugged in, and look in "
    "/dev/serial/by-id for its name",
    errno.EACCES: "may not be opened by this user; add the user to the group dialout "
    "(sudo usermod -aG dialout $USER) and log in again",
    errno.EBUSY: _BUSY,
    errno.EAGAIN: _BUSY,
}


class _Port(serial.Serial):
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
        reason = _EXPLANATIONS.get(getattr(error, "errno", 0), unusable)
        raise LineDown(f"{path} {reason}") from None
    return transport


def _control_direction(port: _Port) -> None:
    try:
        port.rs485_mode = serial.rs485.RS485Settings()
    except ValueError:
        port.close()
        raise LineDown(
            f"{port.port} has no RS-485 mode in its kernel driver; remove `rs485_rts`, "
            "which USB adapters do not need, or load the HAT's overlay"
        ) from None


def restore_settings(transport: asyncio.Transport) -> None:
    port = transport.get_extra_info("serial")
    with contextlib.suppress(OSError, ValueError, termios.error):
        port.baudrate = port.baudrate  # This makes pyserial set all that differs.
