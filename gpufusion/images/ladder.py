"""The prior as a ladder from coarse to fine, which makes its precision sparse.

The pixels are put in levels, each about as large as all before it. A pixel's series is a weighted
sum of those of a few *parents* in earlier levels, near it through water, plus a series of its own:

    x_i = sum over parents j of b_ij x_j + e_i

The lake-wide series is a parent of all. The weights are those of kriging, and e_i has each field's
variance of kriging with them. Taking the e_i as independent is Vecchia's (1988) approximation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gpufusion.backend import get_backend
from gpufusion.images.prior import DAILY, LASTING, OFFSET, ImagePrior, metrics, separations
from gpufusion.prepare.water import Thinning, Water

PARENTS = 10
_RUN = 2048
# Of the variance, on the diagonal of each kriging system: pixels may coincide.
_JITTER = 1e-9
# A pixel's own part of the day is at least this share of its lasting one, for single precision.
_LEAST_DAILY = 1e-3


@dataclass(frozen=True, eq=False)
class Ladder:
    """Node 0 is the lake, and node k the pixel ``order[k - 1]``."""

    order: np.ndarray  # (n,)
    levels: list[slice]  # of the nodes, coarse to fine, without the lake
    weights: sparse.csr_array  # (1 + n, 1 + n): b
    variances: np.ndarray  # (1 + n, 4): of each field in e

    @classmethod
    def build(
        cls, prior: ImagePrior, water: Water, points: np.ndarray, roughness: np.ndarray
    ) -> "Ladder":
        present, levels = np.arange(len(points)), []
        for step in water.thinnings():
            levels.append(_level(prior, points, roughness, present, step))
            present = present[step.kept]
        alone = np.full((1, PARENTS), -1)
        levels.append([present, alone, np.zeros(alone.shape), prior.at_pixels(roughness[present])])
        order, parents, weights, variances = map(np.concatenate, zip(*levels[::-1], strict=True))

        node = np.zeros(len(order) + 1, dtype=np.int32)
        node[order] = np.arange(1, len(node))
        columns = np.pad(node[parents], ((0, 0), (0, 1)))
        weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
        starts = np.append(0, np.arange(len(node), dtype=np.int32) * (PARENTS + 1))
        matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(node),) * 2)
        matrix.eliminate_zeros()
        variances = np.maximum(variances, _JITTER * prior.totals)
        variances[:, DAILY] = np.maximum(variances[:, DAILY], _LEAST_DAILY * variances[:, LASTING])
        edges = np.cumsum([1, *(len(level[0]) for level in levels[::-1])]).tolist()
        return cls(
            order, list(map(slice, edges, edges[1:])), matrix, np.pad(variances, ((1, 0), (0, 0)))
        )


def _level(
    prior: ImagePrior, points: np.ndarray, roughness: np.ndarray, present: np.ndarray,
    step: Thinning,
) -> list[np.ndarray]:  # fmt: skip
    """Those of the ``present`` pixels that a ``step`` drops, their parents, and `_kriging`."""
    dropped = np.delete(np.arange(len(present)), step.kept)
    two_rings, coarse = step.graph @ step.graph, present[step.kept]

    def krige(run: np.ndarray) -> tuple[np.ndarray, ...]:
        pixels = present[run]
        parents = _nearest(prior, points, pixels, coarse, two_rings[step.group[run]])
        return pixels, parents, *_kriging(prior, points, roughness, pixels, parents)

    runs = get_backend("numpy").map(krige, np.array_split(dropped, -(-len(dropped) // _RUN)))
    return list(map(np.concatenate, zip(*runs, strict=True)))


def _nearest(
    prior: ImagePrior, points: np.ndarray, pixels: np.ndarray, coarse: np.ndarray,
    candidates: sparse.csr_array,
) -> np.ndarray:  # fmt: skip
    """Each pixel's parents (k, `PARENTS`) among its row of ``candidates``, padded with -1."""
    counts = np.diff(candidates.indptr)
    table = np.full((len(pixels), max(counts.max(), PARENTS)), -1)
    table[np.arange(table.shape[1]) < counts[:, None]] = coarse[candidates.indices]
    apart = separations(points[pixels, None], points[table])
    # Measured as the scale nearest the parents' distance measures it.
    usual = np.sqrt(np.median((apart[0] + apart[2])[table >= 0]))
    metric = metrics(prior.stretches)[np.abs(prior.ranges - usual).argmin()]
    squares = np.where(table >= 0, np.tensordot(metric, apart, 1), np.inf)
    # Rounded, so that ties on a grid are not left to its projection or its last digits.
    order = np.round(squares / (usual**2 or 1.0), 2).argsort(axis=1, kind="stable")
    return np.take_along_axis(table, order[:, :PARENTS], axis=1)


def _kriging(
    prior: ImagePrior,
    points: np.ndarray,
    roughness: np.ndarray,
    pixels: np.ndarray,
    parents: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The weights (k, `PARENTS`), and each field's variance (k, 4) of what they leave."""
    family = np.column_stack([pixels, parents])
    first, second = np.triu_indices(PARENTS + 1, 1)
    places, present = points[family], family >= 0
    rough = roughness[family]
    totals = prior.at_pixels(rough)
    pairs = prior.between(
        separations(places[:, first], places[:, second]), rough[:, first] + rough[:, second]
    )
    pairs *= present[:, first] & present[:, second]
    # A pixel's other dates show its offset and season, so its gaps are a matter of the rest.
    shares = np.array([0.0, 0.0, 1.0, 1.0])
    shares[OFFSET] = _JITTER
    system = np.zeros((len(pixels), PARENTS + 1, PARENTS + 1))
    system[:, first, second] = system[:, second, first] = np.tensordot(shares, pairs, 1)
    system += (1 + _JITTER) * (totals @ shares)[:, None] * np.eye(PARENTS + 1)
    weights = np.linalg.solve(system[:, 1:, 1:], system[:, 1:, :1])[:, :, 0]
    contrast = np.column_stack([np.ones(len(pixels)), -weights])
    cross = np.einsum("fkp,kp->kf", pairs, contrast[:, first] * contrast[:, second])
    return weights, np.einsum("kp,kpf->kf", contrast**2, totals) + 2 * cross
