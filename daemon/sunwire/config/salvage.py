"""What is left of a configuration with mistakes: the page on which they can be seen and mended."""

import contextlib
from pathlib import Path
from typing import Any

import tomli

from sunwire.config.load import load_page
from sunwire.config.model import Config, HomeAssistant, Mqtt, PageConfig
from sunwire.schema.errors import ConfigError
from sunwire.tomlfile.checking import Checker
from sunwire.tomlfile.reading import read_table, read_text, with_plain_booleans


def salvage(path: Path, error: ConfigError) -> Config:
    """Raises `error` again unless the file has set-up turned on."""
    page = page_of(path)
    if not page.has_setup:
        raise error
    nowhere = Path()  # Nothing is stored while there are problems.
    return Config(nowhere, Mqtt(), HomeAssistant(), {}, page, path=path, problems=error.problems)


def page_of(path: Path) -> PageConfig:
    """As far as the file tells it."""
    return load_page(Checker(path), readable_keys(path).get("http", {}))


def readable_keys(path: Path) -> dict[str, Any]:
    """The file's tables, in lower case. If it is no TOML, they have the lines that parse alone."""
    checker = Checker(path)
    with contextlib.suppress(ConfigError):
        return checker.lowered("", read_table(path))
    tables: dict[str, Any] = {}
    header = ""
    for line in with_plain_booleans(read_text(path)).split("\n"):
        if line.lstrip().startswith("["):
            header, line = line, ""
        with contextlib.suppress(ValueError, RecursionError):
            _merge(checker.lowered("", tomli.loads(f"{header}\n{line}")), into=tables)
    return tables


def _merge(table: dict[str, Any], into: dict[str, Any]) -> None:
    for key, value in table.items():
        if isinstance(into.get(key), dict) and isinstance(value, dict):
            _merge(value, into[key])
        else:
            into[key] = value
