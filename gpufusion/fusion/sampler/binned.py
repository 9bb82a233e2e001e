"""The fields' regression on a large lake, where its Gram matrices would be nearly all the cost.

Each site has its own weight in them, at a cost of n r^2. Giving the sites of a small patch their
mean weight costs only patches x r^2. That matrix merely shapes a Metropolis proposal, whose mean
and test use the exact gradient, so the posterior stays exact.
"""

from collections.abc import Sequence
from itertools import accumulate, combinations_with_replacement, pairwise

import numpy as np

from gpufusion.backend import Array, Backend, Random
from gpufusion.bases.knots import compact_groups
from gpufusion.mcmc.moves import newton_log_ratio, newton_spread, project

_PATCHES_PER_KNOT = 4
# With fewer sites to a knot, or fewer multiply-adds in one Gram matrix, the exact draw is as quick.
_SITES_PER_KNOT, _LEAST_WORK = 20, 5e6
_MOST_VALUES = 60_000_000


def worth_binning(sizes: Sequence[int], n: int) -> bool:
    """For fields of these ``sizes`` on n sites."""
    size, patches = sum(sizes), _PATCHES_PER_KNOT * max(sizes)
    return (
        n >= _SITES_PER_KNOT * max(sizes)
        and n * size**2 / 2 >= _LEAST_WORK
        and patches * size**2 <= _MOST_VALUES
    )


class BinnedRegression:
    """Moves the weights of the model in `FieldRegression`, for sites at ``points`` (n, dims)."""

    def __init__(self, backend: Backend, bases: Sequence[np.ndarray], points: np.ndarray) -> None:
        self._backend, sizes = backend, [len(basis) for basis in bases]
        self._parts = [slice(*ends) for ends in pairwise((0, *accumulate(sizes)))]
        self._pairs = list(combinations_with_replacement(range(len(bases)), 2))
        patch = compact_groups(points, min(_PATCHES_PER_KNOT * max(sizes), len(points)))
        members = np.split(np.argsort(patch, kind="stable"), np.cumsum(np.bincount(patch))[:-1])
        # Patches differ in size by one at most, and the smaller ones count a site twice.
        longest = max(map(len, members))
        self._members = backend.to_device(np.concatenate([np.resize(m, longest) for m in members]))
        self._shape = (len(members), longest)
        self._products = [
            backend.to_device(
                np.stack([(bases[f][:, m] @ bases[g][:, m].T).ravel() / longest for m in members])
            )
            for f, g in self._pairs
        ]
        self.work = sum(sizes) * (3 * len(points) + len(members) * sum(sizes)) + sum(sizes) ** 3 / 3

    def _precision(self, scale: Array, prior: Array) -> Array:
        """Near that of the weights, (C J, R, R). ``prior`` (C, J, R) is its diagonal part."""
        xp, size = self._backend.xp, prior.shape[2]
        gathered = scale.take(self._members, axis=3).reshape(len(scale), -1, *self._shape)
        total = prior.reshape(-1, size, 1) * xp.eye(size)
        for (f, g), products in zip(self._pairs, self._products, strict=True):
            rows, columns = self._parts[f], self._parts[g]
            weight = xp.einsum("tpi,tpi->tp", gathered[f], gathered[g])
            block = project(weight, products).reshape(len(total), rows.stop - rows.start, -1)
            total[:, rows, columns] += block
            if f != g:
                total[:, columns, rows] += block.transpose(0, 2, 1)
        return total

    def propose(
        self, rng: Random, bases: Sequence[Array], scale: Array, residual: Array,
        weights: Sequence[Array], precision: Array, step: Array,
    ) -> tuple[list[Array], list[Array], Array, Array]:  # fmt: skip
        """Each field's move (C, J, r), and its effect on the values (C, J, n); then the log
        acceptance ratio and the rise in log density, (C, J) each.

        ``residual`` (C, J, n) is the target less its mean under ``weights``, and is overwritten.
        ``scale`` is (F, C, J, n), ``precision`` (F, C) and ``step`` (C, J).
        """
        backend, xp = self._backend, self._backend.xp
        current = xp.concatenate(weights, axis=2)
        prior, shape = xp.empty(current.shape), (*step.shape, -1, 1)
        for f, part in enumerate(self._parts):
            prior[:, :, part] = precision[f][:, None, None]
        root = backend.inverse_cholesky(self._precision(scale, prior))
        root = root.reshape(*current.shape, -1)

        def gradient(at: Array) -> Array:
            pulls = [project(scale[f] * residual, basis.T) for f, basis in enumerate(bases)]
            return root @ (xp.concatenate(pulls, axis=2) - prior * at).reshape(shape)

        before, length = gradient(current), step[:, :, None, None]
        whitened = length * before + newton_spread(xp, length) * rng.normal(before.shape)
        move = (whitened.transpose(0, 1, 3, 2) @ root)[:, :, 0]
        moves = [move[:, :, part] for part in self._parts]
        changes = [project(own, basis) for own, basis in zip(moves, bases, strict=True)]
        for f, change in enumerate(changes):
            residual -= scale[f] * change
        after = gradient(current + move)
        terms = (whitened * (before + after), before * before, after * after)
        gain, old, new = (term.sum(axis=(2, 3)) for term in terms)
        return moves, changes, newton_log_ratio(step, gain, old, new), gain / 2
