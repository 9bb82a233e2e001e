"""Which pixels are neighbours through water, and ever coarser sets of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

from gpufusion.prepare.geometry import spacing

# Places are the cells of a grid if there are this many, with so many touching pairs for each: a
# river one cell wide has one. Their outline is then the shore.
_FEWEST_CELLS, _PAIRS_PER_CELL = 16, 0.9
# Breaks the ties of a pixel that lies halfway between two coarser ones.
_NUDGE = np.array([0.011, 0.003])


class Thinning(NamedTuple):
    """One step from some pixels to about half as many. Indices count those that it starts from."""

    kept: np.ndarray  # (k,), ascending
    group: np.ndarray  # for each pixel, the position in `kept` of the one that stands for it
    graph: sparse.csr_array  # (k, k): which of those kept are neighbours, themselves included


def _graph(first: np.ndarray, second: np.ndarray, count: int) -> sparse.csr_array:
    """From pairs, both ways, with each place its own neighbour."""
    every = np.arange(count, dtype=np.int32)
    ends = np.concatenate([first, second, every]), np.concatenate([second, first, every])
    rows, columns = (end.astype(np.int32) for end in ends)
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), (count, count))


def _steps(axis: np.ndarray) -> np.ndarray:
    """Each coordinate's row or column, if they are a grid's. Its steps may change slowly."""
    values, which = np.unique(axis, return_inverse=True)
    if len(values) == 1:
        return which
    gaps = np.diff(values)
    return np.append(0, np.rint(gaps / np.median(gaps)).clip(0, 2**12).cumsum()).astype(int)[which]


def _grid_pairs(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The ``cells`` (n, 2) that touch, at a side or a corner, unless they make no grid."""
    height = cells[:, 1].max() + 3
    key = cells[:, 0] * height + cells[:, 1]
    order = np.argsort(key, kind="stable")
    ranked, pairs = key[order], []
    if len(key) < _FEWEST_CELLS or not np.diff(ranked).all():
        return None
    for step in (1, height, height - 1, height + 1):
        other = np.searchsorted(ranked, key + step).clip(max=len(key) - 1)
        touching = ranked[other] == key + step
        pairs.append((np.flatnonzero(touching), order[other[touching]]))
    first, second = map(np.concatenate, zip(*pairs, strict=True))
    return (first, second) if len(first) >= _PAIRS_PER_CELL * len(key) else None


def _triangle_pairs(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sides of a triangulation of ``points`` (n, 2), which may repeat or lie on a line."""
    if len(points) <= 4:
        return np.triu_indices(len(points), 1)
    size = np.ptp(points, axis=0).max() or 1.0
    jitter = 1e-5 * np.random.default_rng(0).standard_normal(points.shape)
    corners = Delaunay((points - points[0]) / size + jitter, qhull_options="QJ").simplices
    return corners.ravel(), np.roll(corners, 1, axis=1).ravel()


def _joined(graph: sparse.csr_array, points: np.ndarray) -> sparse.csr_array:
    """With the shortest links that make one body of several, as where a bridge parts them."""
    count, body = csgraph.connected_components(graph, directed=False)
    if count == 1:
        return graph
    # A cell in open water has nine neighbours, itself included.
    shore = np.flatnonzero(np.diff(graph.indptr) < 9)
    first, second = (shore[end] for end in _triangle_pairs(points[shore]))
    length = np.linalg.norm(points[first] - points[second], axis=1)
    low, high = np.sort([body[first], body[second]], axis=0).astype(np.int64)
    order = np.argsort(length, kind="stable")
    order = order[low[order] < high[order]]
    order = order[np.sort(np.unique((low * count + high)[order], return_index=True)[1])]
    # Older SciPy's spanning trees take only 32-bit indices.
    ends = low[order].astype(np.int32), high[order].astype(np.int32)
    ranks = sparse.csr_array((1.0 + np.arange(len(order)), ends), (count, count))
    links = order[csgraph.minimum_spanning_tree(ranks).data.astype(int) - 1]
    return graph + _graph(first[links], second[links], len(points))


def flattened(km: np.ndarray) -> np.ndarray:
    """Points on the sphere (n, 3), turned to face east, north and up. Others are only centred."""
    centre = km.mean(axis=0)
    if km.shape[1] == 2:
        return km - centre
    lon, lat = np.arctan2(centre[1], centre[0]), np.arctan2(centre[2], np.hypot(*centre[:2]))
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    up = np.array([np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)])
    return (km - centre) @ np.column_stack([east, np.cross(up, east), up])


@dataclass(frozen=True, eq=False)
class Water:
    """Some pixels as one connected body."""

    lattice: np.ndarray  # (n, 2): their positions, in pixels
    graph: sparse.csr_array  # (n, n): which are neighbours, themselves included
    has_shore: bool  # whether they are a grid's cells, so that where none lies is land

    @classmethod
    def of(cls, xy: np.ndarray, km: np.ndarray) -> "Water":
        """From their own coordinates (n, 2), and the same as `Geometry.to_km` gives them."""
        cells, plane = np.column_stack([_steps(axis) for axis in xy.T]), flattened(km)[:, :2]
        if (pairs := _grid_pairs(cells)) is not None:
            return cls(cells.astype(float), _joined(_graph(*pairs, len(xy)), plane), True)
        # Finer than the usual spacing, since scattered places come in clusters.
        lattice = (plane - plane[0]) / (spacing(plane) / 4 or 1.0)
        return cls(lattice, _graph(*_triangle_pairs(plane), len(xy)), False)

    def thinnings(self) -> Iterator[Thinning]:
        """Down to one pixel.

        Each step lays a lattice that is turned by 45 degrees and has cells of twice the area. Of
        the pixels in a cell that water joins within it, the most central is kept. So two arms
        that share a cell keep a pixel each, and become neighbours only where they meet.
        """
        position, graph = self.lattice, self.graph
        while len(position) > 1:
            position = position @ np.array([[0.5, 0.5], [0.5, -0.5]])
            cell = np.rint(position + _NUDGE)
            first, second = sparse.triu(graph, 1).coords
            same = (cell[first] == cell[second]).all(axis=1)
            count, group = csgraph.connected_components(
                _graph(first[same], second[same], len(cell)), directed=False
            )
            if count == len(cell):
                continue
            order = np.lexsort([((position + _NUDGE - cell) ** 2).sum(axis=1), group])
            kept = np.sort(order[np.unique(group[order], return_index=True)[1]])
            group = np.argsort(group[kept])[group]
            position, graph = position[kept], _graph(group[first], group[second], count)
            yield Thinning(kept, group, graph)
