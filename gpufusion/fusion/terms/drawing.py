"""Terms as functions of standard normal weights, which is how they are drawn."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpufusion.backend import Array, Backend
from gpufusion.backend.base import Normals
from gpufusion.bases.roots import SpaceRoot, TimeMap, TimeRoot
from gpufusion.fusion.terms.grid import Grid

# Values of the grid that are evaluated at once.
_RUN = 2**19


class Process(NamedTuple):
    """One of a term's g at a grid's places on some days: ``space x weights x time``."""

    space: SpaceRoot
    time: TimeMap
    width: int  # the weights are (the space's size, this)
    days: int

    @classmethod
    def of(cls, space: SpaceRoot, time: TimeRoot, index: np.ndarray) -> "Process":
        return cls(space, time.onto(index), time.size, len(index))

    def at(self, weights: Array) -> Array:
        """(n or 1, days). The root in space is the dearer, so it gets the fewer columns."""
        if self.width < self.days:
            return self.time.forward(self.space.apply(weights))
        return self.space.apply(self.time.forward(weights))

    def draw(self, normals: Normals) -> Array:
        """From the prior."""
        return self.at(normals((self.space.size, self.width)))


def in_runs(
    grid: Grid, compute: Callable[[Grid], Sequence[np.ndarray | float]], backend: Backend
) -> list[np.ndarray]:
    """Arrays (n or 1, T or 1) on a grid that may be too large for their temporaries."""
    n, dates = grid.shape
    arrays: list[np.ndarray] = []
    step, kind = max(_RUN // dates, 2), backend.working_type(n * dates)
    for rows in (slice(k, k + step) for k in range(0, n, step)):
        parts = [np.atleast_2d(part) for part in compute(grid.take(rows))]
        if not arrays:
            arrays = [np.empty((n if len(x) > 1 else 1, x.shape[1]), kind) for x in parts]
        for whole, part in zip(arrays, parts, strict=True):
            whole[rows] = part
    return arrays
