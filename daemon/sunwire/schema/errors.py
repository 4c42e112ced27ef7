"""Expected failures. Each message names the cause and, where there is one, the cure."""


class SunwireError(Exception):
    """A failure that is shown as its message, never as a traceback."""


class ConfigError(SunwireError):
    """Bad usage, or one or more mistakes in a file."""

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


class Rejected(SunwireError):
    """A command is wrong, and nothing was written."""


class DeviceError(SunwireError):
    """A device gave no usable answer."""

    def __init__(self, message: str, *, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class NoAnswer(DeviceError):
    """No valid reply came."""


class LineDown(NoAnswer):
    """Nothing was sent: the port could not be opened, or the device must be left alone."""


class ErrorReply(DeviceError):
    """The device, or its gateway, answered with an error code."""

    def __init__(self, message: str, code: int = 0) -> None:
        super().__init__(message)
        self.code = code


class Refused(ErrorReply):
    """The request itself is turned down, and was not carried out."""


class PerhapsRefused(Refused):
    """Over UDP, a refusal may be a stray one that was meant for another request."""


class NotNow(ErrorReply):
    """The device is busy or its gateway cannot reach it, which says nothing about the request."""


class OutcomeUnknown(DeviceError):
    """A write went out, and whether it took effect is unknown. No other error leaves that open."""


class NotShown(OutcomeUnknown):
    """A write went unanswered, and the device does not show it. Most likely it never arrived."""


class Unreadable(DeviceError):
    """The device answers, but not with a setting that a write would overwrite."""


class Unrecognised(DeviceError):
    """A device answers, but is not what its driver or its register map describes."""

    def __init__(self, message: str, near_miss: str | None = None) -> None:
        super().__init__(message)
        self.near_miss = near_miss  # What does not fit, if the rest suggests that it is a relative.


class Changed(DeviceError):
    """The device is no longer what was identified, and must be identified again."""
