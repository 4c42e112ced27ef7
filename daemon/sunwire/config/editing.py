"""Changing keys of a configuration's text. All else stays as the owner wrote it, comments too.

A key's path is in lower case, whichever case the file has. Only ids and a device's own controls
are taken letter by letter.
"""

import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AbstractTable, Array, Comment, InlineTable, Item, Table, Trivia

from sunwire.schema.controls import CONTROLS
from sunwire.schema.errors import ConfigError
from sunwire.tomlfile.reading import parse_table, with_plain_booleans

Keys = tuple[str, ...]
_Holder = tomlkit.TOMLDocument | AbstractTable

_WITH_IDS = (("devices",), ("schedule",))


def normalised(table: Mapping[str, Any], path: Keys = ()) -> dict[str, Any]:
    """The tables of a file, with the keys that paths have."""
    result: dict[str, Any] = {}
    for key, value in table.items():
        name = _name(key, path)
        if isinstance(value, dict):
            known = result.get(name)
            value = (known if isinstance(known, dict) else {}) | normalised(value, (*path, name))
        result[name] = value
    return result


def table_at(tables: Mapping[str, Any], *path: str) -> dict[str, Any]:
    """It is empty if there is none."""
    found: Any = tables
    for key in path:
        found = found.get(key) if isinstance(found, dict) else None
    return found if isinstance(found, dict) else {}


class Document:
    def __init__(self, file: Path, text: str) -> None:
        """Raises ConfigError if the text is no TOML."""
        self.text = with_plain_booleans(text)
        self.tables = normalised(parse_table(file, text))
        self.file = file

    def update(self, table: Keys, values: Mapping[str, Any]) -> None:
        """Makes the table if there is none. A value of None removes its key."""
        if table and not isinstance(table_at(self.tables, *table[:-1]).get(table[-1]), dict):
            self._add_table(table)
        for key, value in values.items():
            old = table_at(self.tables, *table).get(key)
            if isinstance(value, list) and isinstance(old, list):
                value = _in_present_order(value, old)
            if value is None:
                self.remove(*table, key)
            elif value and isinstance(value, dict) and isinstance(old, dict):
                self.update((*table, key), value | dict.fromkeys(old.keys() - value.keys()))
            elif repr(value) != repr(old):
                self._set(table, key, value)

    def remove(self, *path: str) -> None:
        """Of a key or a table. Only comments on the lines of a removed table go with it."""
        if path[-1] not in table_at(self.tables, *path[:-1]):
            return
        document, mark = self._parsed(), uuid.uuid4().hex
        for holder in [*_holders(document, path[:-1])]:
            for key in _spellings(holder, path):
                comments = _comments_after(holder, key)
                _strike_out(holder, key, mark)
                for index, comment in comments.items():
                    _body(holder)[index] = (None, comment)
        lines = tomlkit.dumps(document).split("\n")
        self._take("\n".join(line for line in lines if mark not in line), path, None)

    def _add_table(self, path: Keys) -> None:
        document = self._parsed()
        parents = [*_holders(document, path[:-1])]
        if inline := next((each for each in parents if isinstance(each, InlineTable)), None):
            inline[path[-1]] = tomlkit.inline_table()
            text = tomlkit.dumps(document)
        else:
            # Anywhere but at the end, it could come between another table and its comment.
            header = tomlkit.key(path).as_string()
            text = f"{self.text.rstrip()}\n\n[{header}]\n".lstrip("\n")
        self._take(text, path, {})

    def _set(self, table: Keys, key: str, value: Any) -> None:
        path = (*table, key)
        if isinstance(table_at(self.tables, *table).get(key), dict):
            self.remove(*path)  # It may have a header of its own.
        document = self._parsed()
        holders = [*_holders(document, table)]
        if holder := next((each for each in holders if _spellings(each, path)), None):
            _replace(holder, _spellings(holder, path)[0], value)
        else:
            _append(min(holders, key=_has_no_header), key, _item(value))
        self._take(tomlkit.dumps(document), path, value)

    def _parsed(self) -> tomlkit.TOMLDocument:
        try:
            return tomlkit.parse(self.text)
        except TOMLKitError:
            raise self._refusal() from None  # The library's message may quote a password.

    def _take(self, text: str, path: Keys, value: Any) -> None:
        """Makes sure that this path alone has changed, however the file is laid out."""
        try:
            tables = normalised(parse_table(self.file, text))
        except ConfigError:
            raise self._refusal() from None
        is_set = table_at(tables, *path[:-1]).get(path[-1]) == value
        if not is_set or _all_but(tables, path) != _all_but(self.tables, path):
            raise self._refusal()
        self.text, self.tables = text, tables

    def _refusal(self) -> ConfigError:
        return ConfigError(f"{self.file}: its layout is too unusual to edit; change it yourself")


def _name(key: str, path: Keys) -> str:
    is_own_control = len(path) > 2 and key.lower() not in CONTROLS
    is_own_name = path in _WITH_IDS or is_own_control
    return key if is_own_name else key.strip().lower()


def _in_present_order(wanted: list[Any], present: list[Any]) -> list[Any]:
    """The order means nothing in any list, and the comments on its lines depend on it."""
    kept = iter(sorted((each for each in wanted if each in present), key=present.index))
    return [next(kept) if each in present else each for each in wanted]


def _body(holder: _Holder) -> list[Any]:
    """Its keys with their items, in order. A comment or a blank line has no key."""
    return holder.body if isinstance(holder, tomlkit.TOMLDocument) else holder.value.body


def _spellings(holder: _Holder, path: Keys) -> list[str]:
    keys = (key.key for key, _ in _body(holder) if key is not None)
    return [key for key in dict.fromkeys(keys) if _name(key, path[:-1]) == path[-1]]


def _holders(document: tomlkit.TOMLDocument, path: Keys) -> Iterator[_Holder]:
    """A table may stand in several pieces, as `devices` does with other tables in between."""
    if not path:
        yield document
        return
    for parent in _holders(document, path[:-1]):
        spellings = _spellings(parent, path)
        for key, item in _body(parent):
            if key is not None and key.key in spellings and isinstance(item, AbstractTable):
                yield item


def _has_no_header(holder: _Holder) -> bool:
    return isinstance(holder, Table) and holder.is_super_table()


def _item(value: Any) -> Item:
    if not isinstance(value, dict):
        item: Item = tomlkit.item(value)
        return item
    table = tomlkit.inline_table()
    table.update({key: _item(each) for key, each in value.items()})
    return table


def _append(holder: _Holder, key: str, item: Item) -> None:
    """It goes after the last key, since comments below that are mostly about the next table."""
    body, below = _body(holder), []
    while isinstance(holder, Table) and body and body[-1][0] is None:
        below.append(body.pop())
    holder[key] = item
    body += reversed(below)


def _comments_after(holder: _Holder, key: str) -> dict[int, Comment]:
    """That on the key's line, made into a line of its own, by the key's place in the body."""
    return {
        index: Comment(Trivia(item.trivia.indent, comment=item.trivia.comment))
        for index, (it, item) in enumerate(_body(holder))
        if it is not None and it.key == key and item.trivia.comment and not isinstance(item, Table)
    }


def _replace(holder: _Holder, key: str, value: Any) -> None:
    """A list is changed in place, since it may have a comment for each of its lines."""
    old = holder[key]
    if not (isinstance(old, Array) and isinstance(value, list)):
        holder[key] = _item(value)
        return
    for index in reversed(range(len(old))):
        if old[index] not in value:
            del old[index]
    for index, each in enumerate(value):
        if each not in old:
            old.insert(index, each)
    if old != value:
        holder[key] = _item(value)


def _strike_out(holder: _Holder, key: str, mark: str) -> None:
    """A header only gets the mark. tomlkit would drop all comments down to the next one."""
    items = [(it, item) for it, item in _body(holder) if it is not None and it.key == key]
    sections = [item for it, item in items if isinstance(item, Table) and not it.is_dotted()]
    if not sections:
        del holder[key]
    for section in sections:
        for inner in dict.fromkeys(it.key for it, _ in _body(section) if it is not None):
            _strike_out(section, inner, mark)
        section.comment(mark)


def _all_but(table: Mapping[str, Any], path: Keys, at: Keys = ()) -> dict[Keys, str]:
    """Each value by its path. It is taken as text, since nan is not equal to itself."""
    found: dict[Keys, str] = {}
    for key, value in table.items():
        if (*at, key) == path:
            continue
        if isinstance(value, dict):
            found |= _all_but(value, path, (*at, key))
        else:
            found[*at, key] = repr(value)
    return found
