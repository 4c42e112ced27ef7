"""What set-up is given of the daemon."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from sunwire.config.model import Config
from sunwire.control.command_queue import Reply
from sunwire.schema.commands import Command
from sunwire.state.store import Content
from sunwire.verify.plant import Plant
from sunwire.verify.running import Verifications
from sunwire.web.history import History
from sunwire.web.view import View


@dataclass(frozen=True)
class Host:
    view: Callable[[], View]
    plant: Callable[[], Plant | None]  # None after a start from a file with mistakes.
    check: Callable[[Config], None]  # It raises what a reload would, beyond the file's mistakes.
    reload: Callable[[Content | None], asyncio.Future[list[str]]]  # It takes a backup's state.
    submit: Callable[[str, Command, Reply], None]
    verifications: Verifications
    history: History
    log_lines: Sequence[tuple[float, str, str]]  # Each has its time, its level and its text.

    @property
    def file(self) -> Path:
        path = self.view().config.path
        assert path
        return path
