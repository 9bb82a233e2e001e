"""What an exploration suggests: a scale, a shore to trim, and a command."""

import shlex
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_cdt

from gpufusion._errors import InputError
from gpufusion._words import counted

_SAMPLE = 200_000
# Rules of thumb. The page quotes the figures behind each, for users to judge.
_SKEWED, _LOWER_CORRELATION, _NOISIER = 1.0, 0.1, 1.5
# Shares: of the values, of the skewness that logarithms leave, and of the water that a trim leaves.
_MANY_ZEROS, _STILL_SKEWED, _KEPT_WATER = 0.05, 0.7, 0.3
_MOST_RINGS, _FEWEST_PIXELS = 3, 10


class Given(NamedTuple):
    """A source, and how a command would name and read it."""

    array: xr.DataArray
    transform: str | None
    path: str | None
    options: Mapping[str, object]


def _skewness(values: np.ndarray) -> float:
    # SciPy has this, in a module that would add a quarter to every command's start.
    return float(np.mean((values - values.mean()) ** 3) / (values.std() ** 3 or 1.0))


def choose_scale(given: Given) -> tuple[str, str]:
    """The transform, and a sentence on it."""
    values, name = given.array.values, given.array.name or "the source"
    values = values[np.isfinite(values)]
    if given.transform == "log" and (count := (values <= 0).sum()):
        raise InputError(
            f"{given.path or name}: {counted(count, 'value[s] [is|are]')} zero or negative, and "
            "the log transform needs positive ones. Correct or remove them, or use the transform "
            "none."
        )
    if given.transform is not None:
        return given.transform, f"The transform of {name} is {given.transform}, as you asked."
    if "wavelength" in given.array.dims:
        return "none", f"The spectra of {name} are taken as they are."
    sample = values[:: len(values) // _SAMPLE + 1].astype(float)
    if (raw := _skewness(sample)) <= _SKEWED:
        return "none", f"The values of {name} need no transform: their skewness is {raw:z.1f}."
    if (count := (values <= 0).sum()) > _MANY_ZEROS * len(values):
        return (
            "none",
            f"The values of {name} are taken as they are, since many are zero or negative.",
        )
    if count:
        return "none", (
            f"The values of {name} are skewed ({raw:.1f}), but {count} are zero or negative, which "
            "rules out logarithms. If those are errors, remove them and use the log transform."
        )
    if abs(logged := _skewness(np.log(sample))) > _STILL_SKEWED * raw:
        return "none", f"The values of {name} are skewed ({raw:.1f}), and logarithms help little."
    return "log", (
        f"Take logarithms of {name}, as this page does: they bring its skewness from {raw:.1f} to "
        f"{logged:z.1f}."
    )


def _scatter(images: np.ndarray) -> np.ndarray:
    """Each pixel's typical departure (y, x) from its own mean plus the date's."""
    left = np.ma.masked_invalid(images[:: len(images) // 200 + 1])
    left = left - left.mean(axis=0)
    left -= left.mean(axis=(1, 2), keepdims=True)
    return np.where(left.count(axis=0) > 2, left.std(axis=0, ddof=1).filled(np.nan), np.nan)


def shore(images: xr.DataArray, agreement: xr.DataArray | None) -> tuple[int, str]:
    """How many pixels to trim, and why.

    Rings along the shore are compared with the water inside them: by the ``agreement`` of two
    sources if that is a map, and otherwise by how erratic the ``images`` (time, y, x) are.
    """
    if "location" in images.dims:
        return 0, "The dense source is a table, so its shore cannot be judged or trimmed here."
    water = images.notnull().any("time").values
    if water.all():
        return 0, "The grid has no land, so there is no shore to trim."
    compared = agreement is not None and agreement.shape == water.shape
    score = (
        np.abs(agreement.values) if agreement is not None and compared else _scatter(images.values)
    )
    ring = np.where(np.isfinite(score), distance_transform_cdt(water, "chessboard"), 0)
    # The trimmed lake must keep a fair part of its water.
    widest = sum(
        (ring > k).sum() >= max(_KEPT_WATER * (ring > 0).sum(), _FEWEST_PIXELS)
        for k in range(1, _MOST_RINGS + 1)
    )
    if not widest or (ring == 1).sum() < _FEWEST_PIXELS:
        return 0, "There are too few pixels to compare the shore with open water. Do not trim it."
    inner = np.median(score[ring > widest])
    rings = [np.median(score[ring == k]) for k in range(1, widest + 1)]
    worse = [
        inner - level > _LOWER_CORRELATION if compared else level > _NOISIER * inner
        for level in rings
    ]
    width = [*worse, False].index(False)
    measure = "correlation between the sources" if compared else "scatter"
    evidence = f"the median {measure} is {rings[0]:.2g} at the shore and {inner:.2g} in open water."
    if not width:
        return 0, f"The shore needs no trimming: {evidence}"
    return width, (
        f"Trim {counted(width, 'pixel[s]')} of shore, where light from the land can leak in: "
        f"{evidence} Keep them if the water there really behaves differently, and is what you "
        "study."
    )


def _flags(options: Mapping[str, object], prefix: str = "") -> list[str]:
    words = []
    for name, given in options.items():
        for value in given if isinstance(given, tuple) else [given]:
            flag = f"--{prefix}{name}".replace("_", "-")
            if value is not None:
                words += [f"{flag}={value}"] if str(value).startswith("-") else [flag, str(value)]
    return words


def command(sources: list[Given], common: Mapping[str, object]) -> str:
    """``fuse`` for a response and a covariate, or ``fill`` for one source."""
    single = len(sources) == 1
    roles, words = ["source"] if single else ["response", "covariate"], []
    for role, source in zip(roles, sources, strict=True):
        words += _flags(source.options, "" if single else f"{role}-")
        if source.transform == "log":
            words += _flags({"transform": "log"}, "covariate-" if role == "covariate" else "")
    paths = [source.path or role.upper() for role, source in zip(roles, sources, strict=True)]
    name, output = ("fill", "filled.nc") if single else ("fuse", "fused.nc")
    return shlex.join(["gpufusion", name, *paths, *words, *_flags(common), "-o", output])
