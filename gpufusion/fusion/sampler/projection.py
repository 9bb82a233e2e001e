"""From several fields' weights to their values at the sites, and back."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import block_diag

from gpufusion.backend import Array, Backend

# A block-diagonal matrix of this many values costs less than a call for each of its blocks.
_SMALL = 2**13


class Projection:
    """For F fields with bases (r_f, n). Their weights lie side by side, R in all.

    Attributes:
        owner: Each weight's field, (R,).
        alike: Whether the fields have one basis.
    """

    def __init__(self, backend: Backend, bases: Sequence[np.ndarray]) -> None:
        self.backend = backend
        self.sizes = [len(b) for b in bases]
        self.n = bases[0].shape[1]
        self.parts = [slice(*ends) for ends in pairwise((0, *accumulate(self.sizes)))]
        self.owner = backend.to_device(np.repeat(np.arange(float(len(bases))), self.sizes))
        self.alike = all(np.array_equal(basis, bases[0]) for basis in bases)
        self._squares: dict[int, Array] = {}
        # What does every field in one product, if anything does.
        self._matrix: Array = None
        if self.alike:
            self._matrix = backend.to_device(bases[0])
            self.bases = [self._matrix] * len(bases)
        else:
            self.bases = [backend.to_device(basis) for basis in bases]
            if sum(self.sizes) * len(bases) * self.n <= _SMALL:
                self._matrix = backend.to_device(block_diag(*bases))

    def squares(self, f: int) -> Array:
        """Of field f's basis, (r_f, n)."""
        if (key := 0 if self.alike else f) not in self._squares:
            self._squares[key] = self.bases[f] * self.bases[f]
        return self._squares[key]

    def split(self, weights: Array) -> list[Array]:
        """Each field's (..., r_f), of ``weights`` (..., R)."""
        return [self.backend.xp.ascontiguousarray(weights[..., part]) for part in self.parts]

    def values(self, weights: Array, out: Array | None = None) -> Array:
        """``weights`` (C, J, R) to each field's values (C, J, F, n)."""
        chains, count, size = weights.shape
        if out is None:
            out = self.backend.xp.empty((chains, count, len(self.parts), self.n))
        if (matrix := self._matrix) is not None:
            rows, columns = matrix.shape
            self.backend.product(weights.reshape(-1, rows), matrix, out.reshape(-1, columns))
            return out
        flat, by_field = weights.reshape(-1, size), out.reshape(chains * count, -1, self.n)
        for f, (part, basis) in enumerate(zip(self.parts, self.bases, strict=True)):
            self.backend.product(flat[:, part], basis, by_field[:, f])
        return out

    def pulls(self, values: Array) -> Array:
        """The transpose of `values`: (C, J, F, n) to (C, J, R)."""
        backend = self.backend
        chains, count, fields, n = values.shape
        if (matrix := self._matrix) is not None:
            pulls = backend.product(values.reshape(-1, matrix.shape[1]), matrix.T)
        else:
            by_field = values.reshape(-1, fields, n)
            parts = [backend.product(by_field[:, f], basis.T) for f, basis in enumerate(self.bases)]
            pulls = backend.xp.concatenate(parts, axis=1)
        return pulls.reshape(chains, count, -1)
