"""How a command's sources are read and prepared, from settings named as its options are."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import xarray as xr

from gpufusion._choices import COMMON, SINGLE, WINDOW
from gpufusion._errors import InputError
from gpufusion.io.lake import read_lake
from gpufusion.io.options import ReadOptions
from gpufusion.io.read import find_files, is_grid, read_source
from gpufusion.io.window import Window
from gpufusion.prepare.periods import period_starts
from gpufusion.prepare.reduce import coarsen, time_means, trim_shore


def parse_pairs(given: str | Mapping[str, object]) -> dict[str, Any]:
    """``NAME=VALUE,...`` as a mapping."""
    if not isinstance(given, str):
        return dict(given)
    pairs = [part.partition("=") for part in given.split(",")]
    if not all(name and value for name, _, value in pairs):
        raise InputError(f"Cannot use {given!r}. Write it NAME=VALUE, with commas between several.")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _read_options(given: dict[str, Any], prefix: str, window: Window) -> ReadOptions:
    names = {field.name: field.name for field in fields(ReadOptions) if field.name != "window"}
    found = {
        name: value
        for name, key in (names | {"variable": "var"}).items()
        if (value := given.pop(prefix + key, None)) is not None
    }
    found |= {name: parse_pairs(found[name]) for name in ("columns", "where") if name in found}
    return ReadOptions(window=window, **found)


@dataclass(frozen=True)
class Recipe:
    paths: dict[str, str]  # by role
    options: dict[str, ReadOptions]
    window: Window
    lake_mask: str | None
    lake_id: int | None
    trim_shore: int | None
    coarsen: int | None
    time_means: str | None

    @classmethod
    def take(cls, given: dict[str, Any], roles: tuple[str, ...]) -> "Recipe":
        """Remove the settings for these sources from ``given``, and check them. Nothing is read."""
        window = Window.parse(*(given.pop(k, None) for k in WINDOW))
        options = {
            role: _read_options(given, "" if role == SINGLE[0] else f"{role}_", window)
            for role in roles
        }
        rest = [given.pop(name, None) for name in COMMON[len(WINDOW) :]]
        recipe = cls({role: given.pop(role) for role in roles}, options, window, *rest)
        if recipe.time_means is not None:
            period_starts(recipe.time_means, 0, 0)
        if recipe.lake_mask is None:
            read_lake(None, recipe.lake_id, window)
        elif not Path(recipe.lake_mask).expanduser().exists():
            read_lake(recipe.lake_mask, None, window)
        for name, least in (("trim_shore", 0), ("coarsen", 1)):
            if (pixels := getattr(recipe, name)) is not None and pixels < least:
                raise InputError(
                    f"{name} cannot be {pixels}. Use a whole number, at least {least}."
                )
        return recipe

    def files(self) -> dict[str, list[Path]]:
        """All that is read, by role."""
        masks = {} if self.lake_mask is None else {"lake_mask": self.lake_mask}
        return {role: find_files(path) for role, path in (self.paths | masks).items()}

    def read(self, progress: bool) -> list[xr.DataArray]:
        gridded = {role: is_grid(find_files(path)[0]) for role, path in self.paths.items()}
        if self.trim_shore is not None and not any(gridded.values()):
            raise InputError("--trim-shore needs a grid, and there are only tables. Leave it out.")
        lake, sources = read_lake(self.lake_mask, self.lake_id, self.window), []
        for role, path in self.paths.items():
            dense = role == list(self.paths)[-1]
            # Stations on a pier lie just outside any mask. The matching distance decides on them.
            own_lake = lake if gridded[role] or dense else None
            source = read_source(path, self.options[role], role, own_lake, progress)
            if self.trim_shore is not None and "location" not in source.dims:
                source = trim_shore(source, self.trim_shore)
            if self.coarsen is not None and dense:
                source = coarsen(source, self.coarsen)
            sources.append(
                source if self.time_means is None else time_means(source, self.time_means)
            )
        return sources
