"""From a file, in whatever encoding an editor chose, to a table."""

import codecs
import re
from pathlib import Path
from typing import Any, NamedTuple

import structlog
import tomli

from sunwire.schema.errors import ConfigError

MAX_BYTES = 1024 * 1024
_WINDOWS = "cp1252"  # A file that is not UTF-8 is taken for this, since no code page marks itself.
_MAX_DEPTH = 12
_MAX_SYNTAX_MISTAKES = 10
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CAPITAL_BOOLEAN = re.compile(
    r"^([ \t]*[\w-]+[ \t]*=[ \t]*)(true|false)(?=[ \t]*(#|$))", re.I | re.M
)
_SYNTAX_HINTS = (
    (re.compile("[\u201c\u201d\u201e\u2018\u2019]"), 'use straight quotes (")'),
    (re.compile("\u00a0"), "replace the no-break space with a plain one"),
    (re.compile(r"=\s*-?\d+,\d+\s*(#|$)"), "write decimals with a point"),
    (re.compile(r"""=\s*[^\s"'\[{]"""), "put text in quotes, and write numbers without a unit"),
    (re.compile(r"^[^=\[]*$"), "write key = value"),
)

log = structlog.get_logger()


class _Decoded(NamedTuple):
    text: str
    is_unicode: bool


def read_text(path: Path) -> str:
    return _read(path).text


def _read(path: Path) -> _Decoded:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ConfigError(f"{path}: cannot be read ({reason})") from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path}: is larger than 1 MiB; check that this is the right file")
    for encoding in _encodings(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if encoding == _WINDOWS:
            log.warning(f"{_not_utf_8(path)} if names look wrong: it is read as Windows-1252")
        return _Decoded(re.sub(r"\r\n?", "\n", text), is_unicode=encoding != _WINDOWS)
    raise ConfigError(_not_utf_8(path))


def _not_utf_8(path: Path) -> str:
    return f"{path}: its encoding is not UTF-8; save it as UTF-8"


def read_table(path: Path) -> dict[str, Any]:
    text, is_unicode = _read(path)
    try:
        return parse_table(path, text)
    except ConfigError as error:
        if is_unicode:
            raise
        # Half of a Japanese letter may be a backslash.
        raise ConfigError(*error.problems, _not_utf_8(path)) from None


def parse_table(path: Path, text: str) -> dict[str, Any]:
    """`path` is only for the messages."""
    too_deep = ConfigError(f"{path}: is nested too deeply; check that this is the right file")
    try:
        table = _parse(path, with_plain_booleans(text).split("\n"))
        repr(table)  # A hexadecimal number that is too long fails only when it is shown.
    except RecursionError:
        raise too_deep from None
    except ValueError:
        raise ConfigError(f"{path}: holds a number that is too long to read") from None
    if _deeper_than(table, _MAX_DEPTH):
        raise too_deep
    return table


def with_plain_booleans(text: str) -> str:
    """People write True, as in Python and YAML, but TOML knows only true."""
    return _CAPITAL_BOOLEAN.sub(lambda match: match[1] + match[2].lower(), text)


def _encodings(raw: bytes) -> tuple[str, ...]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return (encoding,)
    if b"\0" in raw[:2]:
        return ("utf-16-be" if raw[0] == 0 else "utf-16-le",)
    return ("utf-8", _WINDOWS)


def _parse(path: Path, lines: list[str]) -> dict[str, Any]:
    """Blanks each line that does not parse and goes on, so as to list all of them at once."""
    problems: list[str] = []
    while len(problems) < _MAX_SYNTAX_MISTAKES:
        try:
            table = tomli.loads("\n".join(lines) + "\n")
        except tomli.TOMLDecodeError as error:
            index = min(error.lineno, len(lines)) - 1
            line = lines[index]
            lines[index] = ""
            if problems and not line:
                break
            # The line itself is never quoted: it may hold a password.
            problems.append(f"{path}: line {index + 1}: {_explain(error.msg, line)}")
            if "=" not in line or line.rstrip().endswith(("[", "{")):
                break  # what follows would only fail for the lack of this line
        else:
            if not problems:
                return table
            break
    raise ConfigError(*problems)


def _explain(message: str, line: str) -> str:
    if "overwrite" in message or "twice" in message:
        return "this key or table is given twice; remove or rename one"
    if line.strip().startswith(("```", "~~~")):
        return (
            "this is a Markdown code fence, pasted with the text; delete it, and the one at the end"
        )
    hints = (hint for pattern, hint in _SYNTAX_HINTS if pattern.search(line))
    return f"{message[0].lower()}{message[1:]}; {next(hints, 'check its quotes and brackets')}"


def _deeper_than(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    children = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_deeper_than(child, levels - 1) for child in children)
