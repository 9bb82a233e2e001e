"""Whatever is given as the covariates, as a list of sources."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from gpufusion._errors import InputError
from gpufusion._words import counted
from gpufusion.io.read import Data, split_variables
from gpufusion.prepare.area import area_transform
from gpufusion.prepare.source import Source, make_source

Covariates: TypeAlias = Data | Sequence[Data]


def _named_apart(sources: list[Source]) -> list[Source]:
    """Namesakes take their files' names too, or failing that their numbers."""
    names = [source.attrs["name"] for source in sources]
    files = [Path(source.label).stem.removeprefix("the ") for source in sources]
    for marks in (files, range(1, len(names) + 1)):
        marked = [
            f"{name} ({mark})" if Counter(names)[name] > 1 else name
            for name, mark in zip(names, marks, strict=True)
        ]
        if len(set(marked)) == len(marked):
            break
    pairs = zip(sources, marked, strict=True)
    return [replace(source, attrs=source.attrs | {"name": name}) for source, name in pairs]


def read_sources(
    response: Data,
    covariates: Covariates,
    transform: str,
    transforms: str | Sequence[str],
    imaged: bool,
) -> list[Source]:
    """The response, then each covariate, transformed.

    Every band is a covariate of its own, except in the first covariate of a response of spectra.
    """
    given = list(covariates) if isinstance(covariates, list | tuple) else [covariates]
    by_covariate = [transforms] * len(given) if isinstance(transforms, str) else list(transforms)
    if not given:
        raise InputError("The list of covariates is empty. Give at least one.")
    if len(by_covariate) != len(given):
        raise InputError(
            f"There are {len(by_covariate)} covariate transforms for "
            f"{counted(len(given), 'covariate[s]')}. Give --covariate-transform once for all, or "
            "once for each."
        )
    sources = [make_source(response, "response", transform, bounds=True, imaged=False)]
    names = [transform]
    for k, (data, name) in enumerate(zip(given, by_covariate, strict=True), 1):
        role = f"covariate {k}" if len(given) > 1 else "covariate"
        variables = split_variables(data)  # type: ignore[arg-type]
        for variable in variables:
            try:
                sources.append(make_source(variable, role, name, imaged=imaged))
            except InputError as error:
                if len(variables) == 1:
                    raise
                raise InputError(f"{variable.name} in {error}") from error  # type: ignore[union-attr]
            names.append(name)
    sources = area_transform(sources, [name == "area" for name in names])
    whole = 1 if sources[0].wavelengths is None else 2
    bands = [band for source in sources[whole:] for band in source.by_band()]
    return [sources[0], *_named_apart([*sources[1:whole], *bands])]
