"""One position for each station. ``places`` have a row's two coordinates and its ``station``."""

import logging
import re

import numpy as np
import pandas as pd

from gpufusion._errors import warn
from gpufusion._words import counted

log = logging.getLogger(__name__)

# About a kilometre. A boat returns to a station closer than that; a typing error does not.
_DRIFT_DEGREES = 0.01
# The same for projected coordinates, whose unit may be unknown: as a share of the network's
# extent, or of the coordinates themselves, which in UTM makes some hundred metres.
_DRIFT_SHARE, _LEAST_SHARE = 0.02, 1e-4


def _natural(name: str) -> tuple[list[int | str], str]:
    """A sort key that puts WE2 before WE13."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], name


def _medians(places: pd.DataFrame) -> pd.DataFrame:
    named = places[places["station"] != ""].set_index("station")
    groups = named.dropna().groupby("station")
    # Of the two middle values, the one nearer the lake: their mean could be half a typing error.
    low, high = (groups.quantile(0.5, interpolation=side) for side in ("lower", "higher"))
    middle = named.median()
    return low.where((low - middle).abs() <= (high - middle).abs(), high)


def astray(places: pd.DataFrame, positions: pd.DataFrame | None = None) -> np.ndarray:
    """Which rows lie far from their station's median position."""
    positions = _medians(places) if positions is None else positions
    extent = np.ptp(positions.to_numpy(), axis=0).max() if len(positions) else 0
    drift = (
        _DRIFT_DEGREES
        if "lon" in places
        else max(_DRIFT_SHARE * extent, _LEAST_SHARE * np.abs(positions.to_numpy()).max(initial=0))
    )
    off = places[positions.columns].to_numpy() - positions.reindex(places["station"]).to_numpy()
    if "lon" in places:
        off[:, 0] = (off[:, 0] + 180) % 360 - 180
    return np.asarray((np.abs(off) > drift).any(axis=1) & ~np.isnan(off).any(axis=1))


def station_positions(places: pd.DataFrame, label: str) -> pd.DataFrame:
    """The median position of each station that has any, in natural order of their names."""
    positions = _medians(places)
    named = places[places["station"].isin(positions.index)]
    blank, far = named.isna().any(axis=1).to_numpy(), astray(named, positions)
    if (blank | far).any():
        warn(
            f"{label}: {counted(blank.sum(), 'row[s] [has|have]')} no coordinates and "
            f"{counted(far.sum(), '[lies|lie] far from [its|their]')} station's usual position "
            f"({', '.join(sorted(set(named['station'][blank | far]))[:8])}). Each takes its "
            "station's median position. Give distinct places distinct names."
        )
    elif len(named.drop_duplicates()) > len(positions):
        log.info("%s: positions vary a little, so each station takes its median.", label)
    return positions.loc[sorted(positions.index, key=_natural)]
