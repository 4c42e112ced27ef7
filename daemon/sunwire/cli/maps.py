import itertools
import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from sunwire.cli.common import columns
from sunwire.drivers.register_map import library, mapfile
from sunwire.examples import from_dump, trial
from sunwire.examples.loading import EXAMPLES_FILE, folder_of, load_folder
from sunwire.schema.errors import ConfigError, DeviceError
from sunwire.simulator.capture import Report, Reported, read_capture
from sunwire.tomlfile.checking import suggestion
from sunwire.tomlfile.reading import read_text


async def run(args: Namespace) -> int:
    if args.source:
        if not (args.examples and args.name):
            raise ConfigError("--from goes with a map: sunwire maps --examples NAME --from FILE")
        [folder] = _folders(args.name).values()
        print(await _new_example(folder, args.source), end="")
        return 0
    if args.test:
        return await _test(_folders(args.name))
    if args.name is not None:
        file = EXAMPLES_FILE if args.examples else library.MAP_FILE
        print((_built_in(args.name) / file).read_text(encoding="utf-8"), end="")
    elif args.examples:
        raise ConfigError("name the map whose examples you want; `sunwire maps` lists them")
    else:
        print(columns([["MAP", "FOR", "RESTS ON"], *map(_row, library.NAMES)]))
    return 0


def _built_in(name: str) -> Path:
    if name.lower() not in library.NAMES:
        raise ConfigError(f"there is no map {name!r}; {suggestion(name, library.NAMES)}")
    return library.folder(name.lower())


def _row(name: str) -> list[str]:
    found = library.load(name)
    header = found.header
    meter = ", and its meter" if found.meter else ""
    return [name, f"{header.manufacturer} {header.model}{meter}", header.rests_on or ""]


def _folders(given: str | None) -> dict[str, Path]:
    """Each under the name that is printed for it. An owner's folder wins over a built-in name."""
    if given is None:
        return {name: library.folder(name) for name in library.NAMES}
    path = Path(given)
    if folder := folder_of(path):
        return {os.path.join(os.curdir, folder): folder}  # noqa: PTH118 - "./" tells it from a name
    if given.lower() not in library.NAMES:
        raise ConfigError(
            f"{given} is no folder with a {library.MAP_FILE}, and no built-in map; put your map "
            f"into a folder under that name, with {EXAMPLES_FILE} beside it"
        )
    return {given: _built_in(given)}


async def _new_example(folder: Path, path: Path) -> str:
    """Of the first device in the file that this map can read."""
    register_map = mapfile.load(folder / library.MAP_FILE)
    file = read_capture(path)
    devices = file.devices.values() if isinstance(file, Report) else [Reported([file])]
    with_dumps = [each for each in devices if each.dumps]
    examples = folder / EXAMPLES_FILE
    existing = read_text(examples) if examples.exists() else ""
    reasons = []
    for device in sorted(with_dumps, key=lambda each: each.dumps[0].subdevice):
        name = from_dump.name_for("real", device.model or path.stem, device.firmware)
        name = next(each for each in _names_from(name) if f"[{each}." not in existing)
        try:
            return await from_dump.example_text(register_map, name, device.dumps[0])
        except DeviceError as error:
            reasons.append(str(error))
    raise ConfigError(
        f"{path}: has no dump that this map can read; mend the map first, or name another", *reasons
    )


def _names_from(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name}_{number}" for number in itertools.count(2))


async def _test(folders: dict[str, Path]) -> int:
    has_failed = False
    for name, folder in folders.items():
        register_map, examples = load_folder(folder)
        differences = [
            f"  {example.name}: {difference}"
            for example in examples
            for difference in await trial.differences(register_map, example)
        ]
        differences += [
            f"  no example has a command for {each}"
            for each in trial.untried_controls(register_map, examples)
        ]
        count = f"{len(examples)} example{'s' if len(examples) > 1 else ''}"
        verdict = "differs from its examples" if differences else f"agrees with its {count}"
        print(f"{name} {verdict}", *differences, sep="\n", flush=True)
        has_failed |= bool(differences)
    return 1 if has_failed else 0
