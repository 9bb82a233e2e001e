"""Distances through water, as further coordinates.

A correlation function of the shortest path through water need not be a valid covariance. One of a
straight distance always is. So each pixel gets a few coordinates z beside its own, such that

    straight distance^2 + |z - z'|^2    is near    distance through water^2

They come from classical scaling of the difference, on landmarks (de Silva and Tenenbaum, 2004). A
lake with no land in the way gets none.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from gpufusion.prepare.geometry import Geometry
from gpufusion.prepare.water import Water

# A lake of more pixels than this is thinned before its paths are found.
_MOST_NODES = 8000
_LANDMARKS = 96
_MOST_DIMENSIONS = 8
# A path from cell to cell may be this much longer than a straight line in open water.
_ZIGZAG = 1.1
# A coordinate is kept if it spans this share of the lake, and of the widest one's span.
_LEAST_OF_LAKE, _LEAST_OF_WIDEST = 0.1, 0.1


def _squared_excess(graph: sparse.csr_array, km: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Landmarks (k,), each the farthest from those before it, and their excess (k, n)."""
    # Double steps allow more directions, and never leave the water.
    first, second = (graph @ graph).tocoo().coords
    lengths = sparse.csr_array((np.linalg.norm(km[first] - km[second], axis=1), (first, second)))
    landmarks = [0]
    paths = []
    nearest = np.full(len(km), np.inf)
    for _ in range(min(_LANDMARKS, len(km))):
        paths.append(csgraph.dijkstra(lengths, indices=landmarks[-1]))
        nearest = np.minimum(nearest, paths[-1])
        landmarks.append(int(nearest.argmax()))
    chosen = np.array(landmarks[:-1])
    excess = (np.array(paths) / _ZIGZAG) ** 2 - cdist(km[chosen], km, "sqeuclidean")
    return chosen, np.maximum(excess, 0.0)


def _scaled(graph: sparse.csr_array, km: np.ndarray) -> np.ndarray:
    """Coordinates (n, d) whose squared distances are near the excess, by classical scaling."""
    landmarks, excess = _squared_excess(graph, km)
    centred = excess - excess[:, landmarks].mean(axis=1, keepdims=True)
    centred -= centred.mean(axis=0)
    sizes, axes = np.linalg.eigh(-0.5 * centred[:, landmarks])
    widest = np.flatnonzero(sizes > 1e-9 * km.var(axis=0).sum())[::-1][:_MOST_DIMENSIONS]
    coordinates = -0.5 * centred.T @ (axes[:, widest] / np.sqrt(sizes[widest]))
    spans, lake = np.ptp(coordinates, axis=0), np.linalg.norm(np.ptp(km, axis=0))
    return coordinates[
        :, spans > max(_LEAST_OF_LAKE * lake, _LEAST_OF_WIDEST * spans.max(initial=0))
    ]


def _detours(water: Water, km: np.ndarray) -> np.ndarray:
    """The further coordinates (n, d) of pixels at ``km``, in kilometres. d may be zero."""
    graph = water.graph
    finer = []
    steps = water.thinnings()
    while len(km) > _MOST_NODES:
        step = next(steps)
        finer.append((graph, step.group))
        graph, km = step.graph, km[step.kept]
    coordinates = _scaled(graph, km)
    for graph, group in reversed(finer):
        coordinates = graph @ coordinates[group] / np.diff(graph.indptr)[:, None]
    return coordinates


@dataclass(frozen=True, eq=False)
class Detours:
    """Any place takes the further coordinates of the cell of water that is nearest to it."""

    cells: np.ndarray  # (k, dimensions), as `Geometry.to_km` gives them
    values: np.ndarray  # (k, d), in km

    @classmethod
    def find(cls, geometry: Geometry, xy: np.ndarray) -> "Detours | None":
        """If these places (k, 2) show a shore, and land is ever in the way."""
        km = geometry.to_km(xy)
        water = Water.of(xy, km)
        if not water.has_shore:
            return None
        coordinates = _detours(water, km)
        return cls(km, coordinates.astype(np.float32)) if coordinates.size else None

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.cells)

    def at(self, km: np.ndarray) -> np.ndarray:
        """The further coordinates (n, d) of the places at ``km``."""
        return self.values[self._tree.query(km)[1]].astype(float)


def with_detours(points: np.ndarray, km: np.ndarray, detours: Detours | None) -> np.ndarray:
    """``points`` of the places at ``km``, and their further coordinates if there are any."""
    return points if detours is None else np.column_stack([points, detours.at(km)])
