"""How a command's sources are read and prepared, from settings named as its options are."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from gpufusion._choices import SINGLE
from gpufusion._errors import InputError
from gpufusion._reading import Reduction, Region, SourceOptions, share_out, take
from gpufusion.io.formats import with_companions
from gpufusion.io.lake import check_lake, read_lake
from gpufusion.io.options import ReadOptions
from gpufusion.io.read import find_files, is_grid, read_source, read_variables, stack_variables
from gpufusion.io.window import Window
from gpufusion.prepare.periods import check_period_step
from gpufusion.prepare.reduce import coarsen, time_means, trim_shore


@dataclass(frozen=True, kw_only=True)
class Recipe(Reduction):
    paths: dict[str, str]  # by role. Covariates after the first are "covariate 2" and so on
    options: dict[str, ReadOptions]
    region: Region
    window: Window

    @classmethod
    def take(cls, given: dict[str, Any], roles: tuple[str, ...]) -> "Recipe":
        """Remove the settings for these sources from ``given``, and check them. Nothing is read."""
        region = Region(**take(Region, given))
        window = Window.parse(region.period, region.bbox, region.wavelength_span)
        paths, options = {}, {}
        for role in roles:
            prefix = "" if role in SINGLE else f"{role}_"
            listed = given.pop(role)
            listed = list(listed) if isinstance(listed, list | tuple) else [listed]
            if len(listed) != 1 and (role != "covariate" or not listed):
                raise InputError(
                    f"There are {len(listed)} files for the {role}. Give one, or a glob."
                )
            by_source = share_out(take(SourceOptions, given, prefix), len(listed))
            for k, (path, keywords) in enumerate(zip(listed, by_source, strict=True), 1):
                name = role if k == 1 else f"{role} {k}"
                if role == "response" and keywords.get("uncertainty", "none") != "none":
                    raise InputError(
                        "Only a covariate is weighted by its uncertainty. Leave out "
                        "--response-uncertainty."
                    )
                paths[name] = path
                options[name] = ReadOptions(
                    window=window,
                    uses_bounds=role == "response",
                    weighs=role != "response",
                    **keywords,
                )
        recipe = cls(
            paths=paths, options=options, region=region, window=window, **take(Reduction, given)
        )
        if recipe.time_means is not None:
            check_period_step(recipe.time_means)
        check_lake(region)
        for name, least in (("trim_shore", 0), ("coarsen", 1)):
            if (pixels := getattr(recipe, name)) is not None and pixels < least:
                raise InputError(
                    f"{name} cannot be {pixels}. Use a whole number, at least {least}."
                )
        return recipe

    def _files_beside(self) -> dict[str, list[Path]]:
        """The lake's mask and the tables of stations, by role."""
        files = {}
        if self.region.lake_mask is not None:
            files["lake_mask"] = with_companions(Path(self.region.lake_mask).expanduser())
        for role, options in self.options.items():
            if options.stations:
                files[f"{role}_stations"] = find_files(options.stations)
        return files

    def files(self) -> dict[str, list[Path]]:
        """All that is read, by role."""
        return {role: find_files(path) for role, path in self.paths.items()} | self._files_beside()

    @property
    def inputs(self) -> list[Path]:
        return [file for files in self.files().values() for file in files]

    @property
    def mapped(self) -> str:
        """The role of the source whose places the maps lie on."""
        return "covariate" if "covariate" in self.paths else list(self.paths)[-1]

    def _reduced(self, source: xr.DataArray, coarsened: bool) -> xr.DataArray:
        if self.trim_shore is not None and "location" not in source.dims:
            source = trim_shore(source, self.trim_shore)
        if self.coarsen is not None and coarsened:
            source = coarsen(source, self.coarsen)
        return source if self.time_means is None else time_means(source, self.time_means)

    def read(self, progress: bool) -> list[Any]:
        """An array for each role, or a list of them for several covariates."""
        gridded = {role: is_grid(find_files(path)[0]) for role, path in self.paths.items()}
        if self.trim_shore is not None and not any(gridded.values()):
            raise InputError("--trim-shore needs a grid, and there are only tables. Leave it out.")
        lake, sources = read_lake(self.region, self.window), list[xr.DataArray]()
        beside = [file for files in self._files_beside().values() for file in files]
        for role, path in self.paths.items():
            dense = role == self.mapped
            # Beside a response of spectra, a list names the first covariate's bands and no more.
            several = role.startswith("covariate") and not (
                dense and "wavelength" in sources[0].dims
            )
            # Stations on a pier lie just outside any mask. The matching distance decides on them.
            mask = lake if gridded[role] or dense else None
            if several:
                arrays = read_variables(path, self.options[role], role, mask, progress)
            else:
                arrays = [read_source(path, self.options[role], role, mask, progress)]
            source = stack_variables([self._reduced(array, dense) for array in arrays])
            sources.append(source.assign_attrs(other_files="\n".join(map(str, beside))))
        return sources if len(sources) <= 2 else [sources[0], sources[1:]]
