"""Which places make up each region, their areas, and samples that stand for them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpufusion._errors import InputError
from gpufusion.bases.knots import along_a_curve, golden_offsets
from gpufusion.io.crs import GEOGRAPHIC, crs_of
from gpufusion.io.regions import Regions
from gpufusion.output.maps import Maps, space_sizes

WHOLE = "lake"


def areas(maps: Maps) -> np.ndarray:
    """Each place's (n,), in any one unit. Places that are not on a grid count alike."""
    layout, sizes = maps.layout, space_sizes(maps.layout)
    if "location" in sizes:
        return np.ones(len(maps.cell))
    north, east = (layout[dim].values.astype(float) for dim in sizes)
    narrowing = np.ones(1)
    if "lon" in sizes:
        east, narrowing = np.unwrap(east, period=360), np.cos(np.radians(north))
    down, across = (np.abs(np.gradient(x)) if len(x) > 1 else np.ones(1) for x in (north, east))
    grid = np.outer(down * narrowing, across)
    return np.asarray(grid.ravel()[maps.cell])


def inside(regions: Regions, maps: Maps, xy: np.ndarray) -> dict[str, np.ndarray]:
    """For each region, which of some points (n, 2) in the maps' coordinates lie in it."""
    crs = crs_of(maps.layout)
    if any({outline.crs, crs} == {GEOGRAPHIC, None} for outline in regions.outlines.values()):
        raise InputError(
            f"{regions.label}: the regions are in degrees, and the fit's map projection is "
            "unknown. Fit again with --covariate-crs (--crs for fill), or give them as a "
            "shapefile in the fit's own coordinates."
            if crs is None
            else f"{regions.label}: it names no map projection, and the fit is in degrees. Save "
            "it with one, which for a shapefile is its .prj."
        )
    return {name: outline.holds(xy.copy(), crs) for name, outline in regions.outlines.items()}


class Sample(NamedTuple):
    """M places. A region's mean is that of two weighted means, over interleaved halves of them."""

    rows: np.ndarray  # (M,), ascending
    halves: sparse.csr_array  # (2 R, M): all the first halves, and then all the second
    share: np.ndarray  # (R,): of each region's places that it holds

    @classmethod
    def of(cls, members: list[np.ndarray], xy: np.ndarray, area: np.ndarray, size: int) -> "Sample":
        """At most ``size`` from each region's ``members``, one from each of so many equal areas."""
        size, halves = size + size % 2, ([], [])  # type: ignore[var-annotated]
        for rows in members:
            if len(rows) <= size:
                for half in halves:
                    half.append((rows, area[rows] / area[rows].sum()))
                continue
            ordered = rows[along_a_curve(xy[rows])]
            ends = np.cumsum(area[ordered])
            marks = (np.arange(size) + golden_offsets(size + 1)[1:]) * ends[-1] / size
            for k, half in enumerate(halves):
                half.append(
                    (ordered[np.searchsorted(ends, marks[k::2])], np.full(size // 2, 2 / size))
                )
        picks, weights = zip(*halves[0], *halves[1], strict=True)
        rows, columns = np.unique(np.concatenate(picks), return_inverse=True)
        starts = np.cumsum([0, *map(len, picks)])
        matrix = sparse.csr_array(
            (np.concatenate(weights), columns, starts), (len(picks), len(rows))
        )
        return cls(rows, matrix, np.minimum(size / np.array(list(map(len, members))), 1.0))

    @property
    def weights(self) -> sparse.csr_array:
        """(R, M)."""
        count = len(self.share)
        return sparse.csr_array((self.halves[:count] + self.halves[count:]) / 2)
