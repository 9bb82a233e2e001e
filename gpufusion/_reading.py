"""Every reading option, declared once for Python, the command line and manifests.

The command's help lists them, so this imports no numerical library.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from gpufusion._choices import DATE_ORDERS, DECIMALS
from gpufusion._errors import InputError, warn
from gpufusion._words import counted


class Option(NamedTuple):
    """How an option is given.

    Attributes:
        text: Its help.
        kinds: What a manifest may hold for it. The command line parses the first.
        metavar: What stands for its value in the help.
        choices: Its only values, if they are few.
        repeated: Whether it may be given several times, or as a list.
        key: Its name in commands and manifests, if that is not its Python keyword.
    """

    text: str
    kinds: tuple[type, ...] = (str,)
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    repeated: bool = False
    key: str | None = None


def _option(text: str, *kinds: type, **more: Any) -> Any:
    default = () if more.get("repeated") else None
    return field(default=default, metadata={"option": Option(text, kinds or (str,), **more)})


@dataclass(frozen=True, kw_only=True)
class SourceOptions:
    """Options that each source has for itself."""

    variable: str | None = _option(
        "The variable, if there are several; or bands, such as 'Rw*' or red,nir.", key="var"
    )
    columns: Mapping[str, Any] = _option(
        "Names of station, date, lon, lat, x, y or wavelength.",
        str, dict, metavar="ROLE=NAME,...", repeated=True,
    )  # fmt: skip
    where: Mapping[str, Any] = _option(
        "Keep these rows, pixels or levels. A name given twice keeps either value.",
        str, dict, metavar="NAME=VALUE,...", repeated=True,
    )  # fmt: skip
    stations: Any = _option("A table of the stations' coordinates.", metavar="FILE")
    min_quality: float | None = _option("Keep quality levels of at least this.", float, int)
    max_quality: float | None = _option(
        "Keep quality levels of at most this. 0 keeps what has no flag.", float, int
    )
    drop_flags: str | Sequence[str] | None = _option(
        "Leave out values with these flags, such as LAND,CLDICE.", str, list, metavar="NAME,..."
    )
    quality_variable: str | None = _option("The variable of quality levels or flags.")
    uncertainty: str | None = _option(
        "The variable of each value's uncertainty, 'auto' to find it, or 'none'."
    )
    missing: Sequence[float] = _option(
        "A number that means no value. May be repeated.", float, int, repeated=True
    )
    detection_limit: float | None = _option(
        "The limit of non-detects, such as BDL and ND, that state none.", float, int
    )
    valid_range: str | Sequence[float] | None = _option(
        "In place of the file's own, in unpacked units.", str, list, metavar="LOW:HIGH|ignore"
    )
    dates: Any = _option(
        "A date for each image, or 'names' for those in the files' names.",
        str, list, metavar="DATE,...|names",
    )  # fmt: skip
    date_order: str | None = _option("Of dates such as 01/02/2020.", choices=DATE_ORDERS)
    decimal: str | None = _option("The mark in numbers such as 1,234.", choices=DECIMALS)
    encoding: str | None = _option("Of a text file, such as cp1250.")
    sheet: str | None = _option("Of a workbook.")
    crs: str | None = _option("The projection of x and y, such as EPSG:32632.")
    cell_km: float | None = _option("Bin the images into cells of this size.", float, int)


@dataclass(frozen=True, kw_only=True)
class Region:
    """Options that cut every source alike."""

    period: Any = _option(
        "Such as 2016-05-01:2019. Either may be left out.", str, list, metavar="FIRST:LAST"
    )
    bbox: Any = _option(
        "Read only this box, in degrees or the source's own coordinates.",
        str, list, metavar="W,S,E,N",
    )  # fmt: skip
    wavelength_span: Any = _option("Read only these bands, in nm.", str, list, metavar="LOW:HIGH")
    lake_mask: Any = _option(
        "A gridded mask, or an outline as GeoJSON, shapefile or GeoPackage.", metavar="FILE"
    )
    lake_id: int | str | None = _option(
        "Which lake, where the mask holds several: its id or name, or 'all'.",
        str, int, metavar="ID",
    )  # fmt: skip
    lake_field: str | None = _option("The outline's field that holds that id.", metavar="NAME")
    lake_layer: str | None = _option("The GeoPackage's layer of outlines.", metavar="NAME")


@dataclass(frozen=True, kw_only=True)
class Reduction:
    """What commands do to the sources once they are read. Python has a function for each."""

    trim_shore: int | None = _option("Blank N pixels along the shore.", int, metavar="N")
    coarsen: int | None = _option("Average the mapped source over N x N pixels.", int, metavar="N")
    time_means: str | None = _option("Average over periods, such as 1MS.", metavar="STEP")


def declared(group: type) -> dict[str, Option]:
    """A group's options, by Python keyword."""
    return {member.name: member.metadata["option"] for member in fields(group) if member.metadata}


def by_key(*groups: type) -> dict[str, Option]:
    """The groups' options, by their names in commands and manifests."""
    return {
        option.key or name: option for group in groups for name, option in declared(group).items()
    }


def take(group: type, given: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Remove a group's settings from a command's, and return those that are set, by keyword."""
    taken = {
        name: given.pop(prefix + (option.key or name), None)
        for name, option in declared(group).items()
    }
    return {name: value for name, value in taken.items() if value is not None}


def share_out(settings: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """The `SourceOptions` of each of several covariates.

    A list holds a value for each in turn, or one for all. An empty text leaves one's unset.
    """
    by_covariate: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, given in settings.items():
        option = declared(SourceOptions)[name]
        pair = (
            list in option.kinds
            and isinstance(given, list)
            and not any(isinstance(v, str | list) for v in given)
        )
        if pair or (count == 1 and (option.repeated or list in option.kinds)):
            given = [given]
        values = list(given) if isinstance(given, list | tuple) else [given]
        flag = f"--covariate-{option.key or name}".replace("_", "-")
        if (
            name == "missing"
            and len(values) == count > 1
            and all(isinstance(v, int | float) for v in values)
        ):
            warn(
                f"{flag} is given once for each of the {count} covariates, so each takes only its "
                "own. To give one several, join them with commas, or in a manifest nest a list."
            )
        if len(values) not in (0, 1, count):
            raise InputError(
                f"{flag} is given {len(values)} times for {counted(count, 'covariate[s]')}. Give "
                'it once for all, or once for each, with "" for one that it does not apply to.'
            )
        for keywords, value in zip(by_covariate, values * count, strict=False):
            if value not in ("", None):
                keywords[name] = value
    return by_covariate


PER_SOURCE, COMMON = by_key(SourceOptions), by_key(Region, Reduction)
