"""The fields' regression on a large lake, where its Gram matrices would be nearly all the cost.

Each site has its own weight in them, at a cost of n r^2. Giving the sites of a small patch their
mean weight costs only patches x r^2. That matrix ``P = L L'`` is merely the mass of a Hamiltonian
move, whose gradients and test use every site, so the posterior stays exact.

In the coordinates ``L' weights``, the posterior would be standard normal if P were its precision,
and a path would turn position and momentum through an angle. So would a leap of

    momentum += tan(a / 2) gradient;  position += sin(a) momentum;  momentum += tan(a / 2) gradient

through exactly a. An error in P gives the energy one in proportion to ``tan(a / 2)^2``. Two leaps
thus have about a sixth of the error of a single one, which is a Newton step with noise.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from gpufusion.backend import Array, Random
from gpufusion.backend.portable import (
    Array1,
    Array2,
    Array3,
    Array4,
    Lane,
    Thread,
    portable,
    sqrt,
)
from gpufusion.bases.knots import compact_groups
from gpufusion.fusion.sampler.projection import Projection

_PATCHES_PER_KNOT = 2
# With fewer sites to a knot, or fewer multiply-adds in one Gram matrix, the exact draw is as quick.
_SITES_PER_KNOT, _LEAST_WORK = 20, 5e6
# The patches' Gram matrices are kept, and may hold this many values in all.
_MOST_VALUES = 30_000_000

# What a path holds for each weight: its momentum at first and now, how far it has come, and the
# gradient where it began.
_FIRST_MOMENTUM, _MOMENTUM, _MOVED, _FIRST_GRADIENT = range(4)


class Proposal(NamedTuple):
    move: Array  # (C, J, R)
    changes: Array  # (C, J, F, n): its effect on the fields' values
    rise: Array  # (C, J): in the log density
    log_ratio: Array  # (C, J): for Metropolis's test


def worth_binning(sizes: Sequence[int], n: int) -> bool:
    """For fields of these ``sizes`` on n sites."""
    size, patches = sum(sizes), _PATCHES_PER_KNOT * max(sizes)
    return (
        n >= _SITES_PER_KNOT * max(sizes)
        and n * size**2 / 2 >= _LEAST_WORK
        and patches * size**2 <= _MOST_VALUES
    )


@portable
def _patch_sums(
    task: Thread, pair: Thread, patch: Thread, pairs: Array2, members: Array2, scale: Array3,
    sums: Array3,
) -> None:  # fmt: skip
    total = 0.0
    for k in range(members.shape[1]):
        i = int(members[patch, k])
        total += scale[int(pairs[pair, 0]), task, i] * scale[int(pairs[pair, 1]), task, i]
    sums[pair, task, patch] = total


@portable
def _assemble(
    task: Thread, row: Thread, column: Thread, places: Array3, blocks: Array3, owner: Array1,
    prior: Array2, matrix: Array3,
) -> None:  # fmt: skip
    entry = blocks[int(places[row, column, 0]), task, int(places[row, column, 1])]
    if row == column:
        entry += prior[int(owner[row]), task // (len(matrix) // prior.shape[1])]
    matrix[task, row, column] = entry


@portable
def _weigh_residual(
    c: Thread, j: Thread, i: Lane, scale: Array4, residual: Array3, moved: int, changes: Array4,
    out: Array4,
) -> None:  # fmt: skip
    left = residual[c, j, i]
    if moved:
        for f in range(len(scale)):
            left -= scale[f, c, j, i] * changes[c, j, f, i]
    for f in range(len(scale)):
        out[c, j, f, i] = scale[f, c, j, i] * left


@portable
def _add_prior_pull(
    c: Thread, j: Thread, k: Thread, owner: Array1, prior: Array2, weights: Array3, move: Array3,
    gradient: Array3,
) -> None:  # fmt: skip
    gradient[c, j, k] -= prior[int(owner[k]), c] * (weights[c, j, k] + move[c, j, k])


@portable
def _leap(
    c: Thread, j: Thread, leaps: int, length: Array2, gradient: Array3, path: Array4, ends: Array3
) -> None:
    """Go on after so many ``leaps``. After both, ``ends`` (2, C, J) are a `Proposal`'s last two."""
    sine = sqrt(length[c, j] / 2)
    kick = sine / (1 + sqrt(1 - length[c, j] / 2))
    rise = 0.0
    heat = 0.0
    for k in range(gradient.shape[2]):
        first = path[_FIRST_MOMENTUM, c, j, k]
        if leaps == 0:
            path[_FIRST_GRADIENT, c, j, k] = gradient[c, j, k]
            path[_MOMENTUM, c, j, k] = first + kick * gradient[c, j, k]
            path[_MOVED, c, j, k] = sine * path[_MOMENTUM, c, j, k]
        elif leaps == 1:
            path[_MOMENTUM, c, j, k] += 2 * kick * gradient[c, j, k]
            path[_MOVED, c, j, k] += sine * path[_MOMENTUM, c, j, k]
        else:
            last = path[_MOMENTUM, c, j, k] + kick * gradient[c, j, k]
            heat += (last * last - first * first) / 2
            # The mean of the two gradients is exact for a quadratic.
            rise += path[_MOVED, c, j, k] * (path[_FIRST_GRADIENT, c, j, k] + gradient[c, j, k]) / 2
    ends[0, c, j] = rise
    ends[1, c, j] = rise - heat


def _distinct_entries(rows: int, columns: int, symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
    """A block's flat indices that hold all of its values, and each entry's place among those."""
    index = np.arange(rows * columns).reshape(rows, columns)
    kept, place = np.unique(np.minimum(index, index.T) if symmetric else index, return_inverse=True)
    return kept, place.reshape(rows, columns)


class BinnedRegression:
    """Moves the weights of the model in `FieldRegression`, for sites at ``points`` (n, dims)."""

    def __init__(self, fields: Projection, bases: Sequence[np.ndarray], points: np.ndarray) -> None:
        self._backend = fields.backend
        self._fields = fields
        put = fields.backend.to_device
        sizes, size = fields.sizes, sum(fields.sizes)
        patch = compact_groups(points, min(_PATCHES_PER_KNOT * max(sizes), len(points)))
        members = np.split(np.argsort(patch, kind="stable"), np.cumsum(np.bincount(patch))[:-1])
        # Patches differ in size by one at most, and the smaller ones count a site twice.
        longest = max(map(len, members))
        self._members = put(
            np.stack([np.resize(sites, longest) for sites in members]).astype(float)
        )
        pairs = list(combinations_with_replacement(range(len(bases)), 2))
        # Each entry of P is in the block of some pair of fields, at some place.
        places, products = np.empty((size, size, 2)), []
        for pair, (f, g) in enumerate(pairs):
            kept, place = _distinct_entries(sizes[f], sizes[g], fields.alike or f == g)
            where = np.stack([np.full(place.shape, pair), place], axis=2)
            places[fields.parts[g], fields.parts[f]] = where.transpose(1, 0, 2)
            places[fields.parts[f], fields.parts[g]] = where
            if pair == 0 or not fields.alike:
                grams = (bases[f][:, sites] @ bases[g][:, sites].T for sites in members)
                products.append(put(np.stack([gram.ravel()[kept] for gram in grams]) / longest))
        self._pairs = put(np.array(pairs, float))
        self._places = put(places)
        self._products = products
        self.work = size * (5 * len(points) + len(members) * size / 2) + size**3 / 6

    def _mass(self, scale: Array, prior: Array) -> Array:
        """P, (C J, R, R)."""
        backend, xp = self._backend, self._backend.xp
        fields, *_, n = scale.shape
        scale, size = scale.reshape(fields, -1, n), len(self._places)
        pairs = len(self._pairs)
        tasks = scale.shape[1]
        patches = len(self._members)
        sums = xp.empty((pairs, tasks, patches))
        backend.run(_patch_sums, (tasks, pairs, patches), self._pairs, self._members, scale, sums)
        blocks = xp.empty((pairs, tasks, max(products.shape[1] for products in self._products)))
        if self._fields.alike:
            stacked = blocks.reshape(pairs * tasks, -1)
            backend.product(sums.reshape(-1, patches), self._products[0], stacked)
        else:
            for pair, products in enumerate(self._products):
                backend.product(sums[pair], products, blocks[pair, :, : products.shape[1]])
        mass = xp.empty((tasks, size, size))
        backend.run(_assemble, mass.shape, self._places, blocks, self._fields.owner, prior, mass)
        return mass

    def propose(
        self, rng: Random, scale: Array, residual: Array, weights: Array, prior: Array,
        length: Array, space: Sequence[Array],
    ) -> Proposal:  # fmt: skip
        """A move from ``weights`` (C, J, R), under which the target leaves ``residual`` (C, J, n).

        ``scale`` is (F, C, J, n), and the ``prior`` precisions (F, C). The path's ``length`` (C, J)
        is one less the cosine of its angle, so at one it would end in an independent draw.
        ``space`` is two arrays (C, J, F, n) to work in.
        """
        backend, xp = self._backend, self._backend.xp
        fields = self._fields
        shape = weights.shape
        lower = backend.cholesky(self._mass(scale, prior))
        changes, weighted = space
        path = xp.empty((4, *shape))
        ends = xp.empty((2, *shape[:2]))
        move = xp.zeros(shape)
        rng.fill(path[_FIRST_MOMENTUM])

        def solve(vectors: Array, transposed: bool) -> Array:
            solved = backend.solve_lower(lower, vectors.reshape(-1, shape[2]), transposed)
            return solved.reshape(shape)

        for leaps in range(3):
            if leaps:
                move = solve(path[_MOVED], transposed=True)
                fields.values(move, changes)
            backend.run(_weigh_residual, residual.shape, scale, residual, leaps, changes, weighted)
            gradient = fields.pulls(weighted)
            backend.run(_add_prior_pull, shape, fields.owner, prior, weights, move, gradient)
            backend.run(_leap, shape[:2], leaps, length, solve(gradient, False), path, ends)
        return Proposal(move, changes, *ends)
