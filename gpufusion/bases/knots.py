"""Where to put the knots of a predictive process, and how to group points in space."""

import math

import numpy as np
from scipy.spatial import KDTree

# Points beyond this many do not move the knots enough to be worth their time.
_SAMPLE = 20_000
# The golden ratio less one, whose multiples fall as evenly as any number's between whole numbers.
GOLDEN = 0.6180339887


def regular_knots(points: np.ndarray, count: int) -> np.ndarray:
    """About ``count`` cell centres of a grid over the bounding box of ``points`` (n, 2).

    A square number gives a square grid of exactly that many.
    """
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    side = math.isqrt(count)
    if extent.min() == 0:
        shape = np.where(extent > 0, count, 1)
    elif side**2 == count:
        shape = np.array([side, side])
    else:
        columns = int(np.clip(round(math.sqrt(count * extent[0] / extent[1])), 1, count))
        shape = np.array([columns, max(round(count / columns), 1)])
    axes = [low[k] + extent[k] * (np.arange(shape[k]) + 0.5) / shape[k] for k in range(2)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


def covering_knots(points: np.ndarray, count: int) -> np.ndarray:
    """At most ``count`` of ``points`` (n, dimensions), spread evenly among them.

    Being data locations, they lie inside the lake whatever its shape.
    """
    if count >= len(points):
        return points
    if len(points) > _SAMPLE:
        points = points[np.random.default_rng(0).choice(len(points), _SAMPLE, replace=False)]
    # Farthest-point traversal gives a deterministic start for Lloyd's iterations.
    distance = np.linalg.norm(points - points.mean(axis=0), axis=1)
    centres = np.empty((count, points.shape[1]))
    for k in range(count):
        centres[k] = points[distance.argmax()]
        to_centre = np.linalg.norm(points - centres[k], axis=1)
        distance = np.minimum(distance, to_centre) if k else to_centre
    for _ in range(20):
        nearest = KDTree(centres).query(points)[1]
        members = np.bincount(nearest, minlength=count)
        sums = np.stack([np.bincount(nearest, axis, count) for axis in points.T], axis=1)
        centres[members > 0] = sums[members > 0] / members[members > 0, None]
    return points[np.unique(KDTree(points).query(centres)[1])]


def compact_groups(points: np.ndarray, count: int) -> np.ndarray:
    """Each point's group (n,). They are of near-equal size, from cuts across the longest axis."""
    if count == 1:
        return np.zeros(len(points), dtype=int)
    centred = points - points.mean(axis=0)
    order = np.argsort(centred @ np.linalg.svd(centred, full_matrices=False)[2][0], kind="stable")
    first = count // 2
    near, far = np.split(order, [len(points) * first // count])
    group = np.empty(len(points), dtype=int)
    group[near] = compact_groups(points[near], first)
    group[far] = first + compact_groups(points[far], count - first)
    return group


def along_a_curve(points: np.ndarray) -> np.ndarray:
    """An order of the ``points`` (n, dimensions) in which any run of them is compact."""
    return np.asarray(KDTree(points, leafsize=1).indices)


def golden_offsets(count: int) -> np.ndarray:
    """Numbers from 0 to 1, of which any run is spread evenly, and which beat with no pattern."""
    return np.arange(count) * GOLDEN % 1


def evenly_spread(points: np.ndarray) -> np.ndarray:
    """An order of the ``points`` in which any run of them is spread over all."""
    return along_a_curve(points)[np.argsort(golden_offsets(len(points)))]
