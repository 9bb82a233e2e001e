"""A TOML list of lakes, checked in full."""

import difflib
import glob
import hashlib
import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable, Mapping
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from gpufusion._choices import PAIR, SINGLE
from gpufusion._errors import InputError
from gpufusion._reading import COMMON, PER_SOURCE
from gpufusion._registry import MODELS
from gpufusion._words import counted
from gpufusion.cluster.tasks import task_seed
from gpufusion.jobs.job import Job

MANIFEST_VERSION = 1

# A source larger than this is known by its files' sizes and times, and not by their contents.
_MOST_HASHED = 2**28

_TEXT, _NUMBER, _ANY = (str,), (int, float), (object,)
_READING = COMMON | {
    f"{prefix}{key}": option
    for prefix in ("", "response_", "covariate_")
    for key, option in PER_SOURCE.items()
}
_PATHS = (*PAIR, *SINGLE, *(key for key, option in _READING.items() if option.metavar == "FILE"))
# What each setting may be in TOML. The models check their own.
_KINDS: dict[str, tuple[type, ...]] = {
    **{key: _ANY for entry in MODELS.values() for key in entry.settings},
    **{key: option.kinds for key, option in _READING.items()},
    **dict.fromkeys((*PAIR, *SINGLE, "model", "aggregate"), _TEXT),
    **dict.fromkeys(("chains", "warmup", "draws", "seed"), (int,)),
    "at": (str, list, date),
    "wavelengths": (str, list, *_NUMBER),
}
_WORDS = {
    str: "text",
    int: "a whole number",
    float: "a decimal",
    list: "a list",
    dict: "a table",
    date: "a date",
}


class Lake(NamedTuple):
    name: str
    job: Job
    key: str  # changes whenever the settings or the inputs do


def _checked(table: Mapping[str, Any]) -> dict[str, Any]:
    settings = {}
    for given, value in table.items():
        key = given.replace("-", "_")
        if key not in _KINDS:
            close = difflib.get_close_matches(key, _KINDS, 1)
            remedy = f"Did you mean {close[0]}?" if close else "Use the options of fuse or fill."
            raise InputError(f"there is no setting {given!r}. {remedy}")
        kinds = _KINDS[key]
        repeated = key in _READING and _READING[key].repeated
        items = value if repeated and isinstance(value, list) else [value]
        checked = items
        if key.startswith("covariate") and isinstance(value, list) and value:
            # There may be one for each covariate, and `Recipe` sees to their number.
            kinds = (*kinds, list) if repeated else kinds
            checked = [v for v in value if v != ""] if list not in kinds or repeated else []
        if kinds is not _ANY and any(
            isinstance(v, bool) or not isinstance(v, kinds) for v in checked
        ):
            raise InputError(
                f"{given} cannot be {value!r}. Give {' or '.join(_WORDS[k] for k in kinds)}."
            )
        # A lake's key is made from these, and earlier batches have one number as a list.
        settings[key] = items if repeated and float in kinds else value
    return settings


def _located(text: str, folder: Path) -> str:
    """A path or glob, relative to the manifest."""
    path = Path(text).expanduser()
    return str(folder / path if (folder / path).exists() else Path(glob.escape(str(folder))) / path)


def _content(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _describe_files(files: list[Path], content: Callable[[Path], str]) -> list[Any]:
    # A Zarr store is a folder.
    files = [f for path in files for f in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    facts = {file: file.stat() for file in files if file.is_file()}
    if sum(fact.st_size for fact in facts.values()) <= _MOST_HASHED:
        return [content(file) for file in facts]
    return [(file.name, fact.st_size, fact.st_mtime_ns) for file, fact in facts.items()]


def _check_name(name: str) -> None:
    # Many scripts write vowels and accents as marks, or need joiners, which are no letters.
    letters = "".join(
        k for k in name if unicodedata.category(k)[0] != "M" and k not in "\u200c\u200d"
    )
    if (
        not re.fullmatch(r"\w[\w .()'+-]{0,99}", letters)
        or name != name.strip()
        or len(name.encode()) > 240
    ):
        raise InputError("the name cannot be that of a file. Use letters, digits, spaces and -_.")


def _lake(
    name: str, defaults: dict[str, Any], table: Any, folder: Path, content: Callable[[Path], str]
) -> Lake:
    _check_name(name)
    if not isinstance(table, dict):
        raise InputError("it is not a table. Write [lakes.NAME], and its settings below that.")
    table = _checked(table)
    settings = defaults | table
    if "seed" not in table and settings.get("seed", 0) >= 0:
        settings["seed"] = task_seed(settings.get("seed", 0), name)

    def locate(given: Any) -> Any:
        if isinstance(given, list):
            return [locate(path) for path in given]
        return given and _located(given.replace("{name}", name), folder)

    paths = {key: locate(settings.pop(key)) for key in _PATHS if key in settings}
    job = Job.from_settings(settings | paths)
    try:
        inputs = {
            role: _describe_files(files, content) for role, files in job.recipe.files().items()
        }
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. Check its rights.") from error
    described = json.dumps([settings, inputs], sort_keys=True, default=str)
    return Lake(name, job, hashlib.sha256(described.encode()).hexdigest())


def _entries(manifest: dict[str, Any]) -> list[tuple[str, Any]]:
    version = manifest.get("format_version", MANIFEST_VERSION)
    if version != MANIFEST_VERSION:
        raise InputError(
            f"its format_version is {version!r}, and only 1 is known. Upgrade gpufusion."
        )
    if strays := manifest.keys() - {"format_version", "defaults", "lakes"}:
        raise InputError(f"{min(strays)!r} is out of place. Use [defaults] and [lakes.NAME].")
    if not isinstance(manifest.get("defaults", {}), dict):
        raise InputError("defaults is not a table. Write [defaults], and its settings below that.")
    lakes = manifest.get("lakes")
    if lakes and isinstance(lakes, dict):
        return list(lakes.items())
    if not (
        lakes
        and isinstance(lakes, list)
        and all(isinstance(k, dict) and "name" in k for k in lakes)
    ):
        raise InputError("it lists no lakes by name. Give each a [lakes.NAME] table.")
    return [(str(lake.pop("name")), lake) for lake in lakes]


def read_manifest(path: str | os.PathLike[str]) -> list[Lake]:
    """Every lake's job. Every lake's mistakes are reported together."""
    file = Path(path).expanduser()
    try:
        manifest = tomllib.loads(file.read_text(encoding="utf-8-sig"))
        entries, defaults = _entries(manifest), _checked(manifest.get("defaults", {}))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Give a TOML list of lakes.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: this is not TOML in UTF-8 ({error}). Correct it.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    content = cache(_content)  # lakes may share a file
    lakes, mistakes, names = [], [], set()
    for name, table in entries:
        try:
            # Some file systems ignore case, and how an accent is encoded.
            if (plain := unicodedata.normalize("NFC", name).casefold()) in names:
                raise InputError("another lake has this name. Give each its own.")
            names.add(plain)
            lakes.append(_lake(name, defaults, table, file.absolute().parent, content))
        except InputError as error:
            mistakes.append(f"\n  lake {name!r}: {error}")
    if mistakes:
        raise InputError(
            f"{path}: nothing was run, as {counted(len(mistakes), 'lake[s] [has|have]')} "
            f"mistakes:{''.join(mistakes)}"
        )
    return lakes
