from argparse import Namespace

from sunwire.cli.common import columns
from sunwire.drivers.register_map import library
from sunwire.schema.errors import ConfigError
from sunwire.tomlfile.checking import suggestion


async def run(args: Namespace) -> int:
    if args.name is None:
        print(columns([["MAP", "FOR", "RESTS ON"], *map(_row, sorted(library.NAMES))]))
    elif args.name.lower() in library.NAMES:
        print(library.path(args.name.lower()).read_text(), end="")
    else:
        raise ConfigError(f"there is no map {args.name!r}; {suggestion(args.name, library.NAMES)}")
    return 0


def _row(name: str) -> list[str]:
    found = library.load(name)
    header = found.header
    meter = ", and its meter" if found.meter else ""
    return [name, f"{header.manufacturer} {header.model}{meter}", header.rests_on or ""]
