"""The configuration file, as the page reads and saves it. There is no other copy of the settings.

A save is refused if the file is no longer the one that the page has shown. It is also refused for
each mistake that it would add. One that the file had already does not stop it, or a file with two
mistakes could never be mended.
"""

import asyncio
import contextlib
import hmac
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import structlog
from msgspec import structs

from sunwire.config.editing import Document, normalised
from sunwire.config.load import CREDENTIAL, from_tables, load
from sunwire.config.model import Config
from sunwire.config.salvage import readable_keys
from sunwire.files import PRIVATE, replace_file
from sunwire.schema.errors import ConfigError, SunwireError
from sunwire.setup.draft import Draft, Tables, oversteps, stranded_commands
from sunwire.setup.host import Host
from sunwire.state.store import Content
from sunwire.threads import in_thread
from sunwire.tomlfile.checking import Mistake, Mistakes
from sunwire.tomlfile.reading import MAX_BYTES, parse_table, read_text

# The service's umask would keep a new file from the user that it runs as without set-up.
_READABLE, _READABLE_FOLDER = 0o644, 0o755

log = structlog.get_logger()


class Outdated(SunwireError):
    """Somebody else has edited the file."""


class Loaded(NamedTuple):
    config: Config | None  # None if there are mistakes.
    mistakes: list[Mistake]


def mistakes_in(error: SunwireError) -> list[Mistake]:
    if isinstance(error, Mistakes):
        return [*error.mistakes]
    return [Mistake("", line) for line in str(error).splitlines()]


class Settings:
    def __init__(self, host: Host) -> None:
        self._host = host
        self.file = host.file
        self._key = os.urandom(16)  # A plain hash of the file would let its password be guessed.

    def revision(self) -> str:
        content = b""
        with contextlib.suppress(OSError), self.file.open("rb") as file:
            content = file.read(MAX_BYTES)
        return hmac.new(self._key, content, "sha256").hexdigest()

    def check_revision(self, revision: str) -> None:
        if revision != self.revision():
            raise Outdated(
                "The configuration was changed elsewhere meanwhile, so nothing was saved. "
                "Load it again, and repeat your change."
            )

    def tables(self) -> Tables:
        """As far as they can be read."""
        try:
            return normalised(readable_keys(self.file))
        except ConfigError:
            return {}

    def loaded(self) -> Loaded:
        try:
            config = load(self.file)
            self._host.check(config)
        except ConfigError as error:
            return Loaded(None, mistakes_in(error))
        return Loaded(config, [])

    def draft(self) -> Draft:
        return Draft(Document(self.file, read_text(self.file)))

    def check(self, draft: Draft) -> Config:
        """What the daemon would run with. Nothing is saved."""
        self.check_limits(draft)
        return self._load(draft)

    async def save(self, revision: str, draft: Draft) -> None:
        """Returns when the daemon runs with it, or cannot for mistakes that were there before.

        The caller sees to it that there is only one save at a time.
        """
        self.check_revision(revision)
        self.check_limits(draft)
        as_it_is = self.loaded()
        if as_it_is.config and not as_it_is.config.has_setup:
            raise ConfigError("set-up has been turned off in the file, so nothing is saved")
        files: dict[Path, bytes | None] = dict(draft.files)
        if draft.broker_password is not None:
            line = f"{draft.broker_password}\n".encode()
            files[self.file.with_name(CREDENTIAL)] = line if draft.broker_password else None
        former = {path: _content(path) for path in files}
        try:
            await self._write(files)  # Its maps have to be there for the check.
            is_sound = self._is_sound(draft, as_it_is.mistakes)
            self._check_commands(draft.document.tables)
            self.check_revision(revision)
            await self._write({self.file: draft.document.text.encode()})
        except SunwireError:
            with contextlib.suppress(SunwireError):
                await self._write(former)
            raise
        log.info("the page has saved the configuration")
        if is_sound:
            await self._apply(draft.state)

    async def reload(self) -> None:
        """Takes the file as it is."""
        if self.loaded().config:
            self._check_commands(self.tables())
        await self._apply(backup=None)

    async def _apply(self, backup: Content | None) -> None:
        # A reload that changes [http] cancels this request, and has to go on.
        await asyncio.shield(self._host.reload(backup))

    def check_limits(self, draft: Draft) -> None:
        if len(draft.document.text.encode()) > MAX_BYTES:
            raise ConfigError("the configuration would be larger than 1 MiB; remove something")
        if mistakes := oversteps(self.tables(), draft, self.file, self._host.view()):
            raise Mistakes(self.file, *mistakes)

    def _check_commands(self, tables: Tables) -> None:
        if mistakes := [*stranded_commands(self.tables(), tables, self.file, self._host.view())]:
            raise Mistakes(self.file, *mistakes)

    def _is_sound(self, draft: Draft, known_mistakes: list[Mistake]) -> bool:
        try:
            self._load(draft)
        except ConfigError as error:
            # The words for an old one may change, as when they list the devices to choose from.
            known = {each.where or each.text for each in known_mistakes}
            new = [each for each in mistakes_in(error) if (each.where or each.text) not in known]
            if new or draft.state:
                raise Mistakes(self.file, *(new or known_mistakes)) from None
            return False
        return True

    def _load(self, draft: Draft) -> Config:
        tables = parse_table(self.file, draft.document.text)
        config = from_tables(self.file, tables, with_password=draft.broker_password is None)
        if draft.broker_password:
            mqtt = structs.replace(config.mqtt, password=draft.broker_password)
            config = replace(config, mqtt=mqtt)
        self._host.check(config)
        return config

    async def _write(self, files: Mapping[Path, bytes | None]) -> None:
        def write() -> None:
            for path, content in files.items():
                with _explained(path):
                    _put(path, content)

        await in_thread(write)


def _content(path: Path) -> bytes | None:
    with _explained(path), contextlib.suppress(FileNotFoundError):
        return path.read_bytes()
    return None


def _put(path: Path, content: bytes | None) -> None:
    if content is None:
        path.unlink(missing_ok=True)
    elif content != _content(path):
        is_new = not path.exists()
        for folder in reversed(path.parents):
            if not folder.exists():
                folder.mkdir()
                folder.chmod(_READABLE_FOLDER)
        replace_file(Path(os.path.realpath(path)), content, PRIVATE)
        if is_new and path.name != CREDENTIAL:
            path.chmod(_READABLE)


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SunwireError(
            f"sunwire cannot write {path} ({error.strerror}), so nothing was saved. "
            "Its folder has to be writable; for the service, run: sudo systemd/install.sh --setup"
        ) from None
