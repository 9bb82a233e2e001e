"""Working space that is used again, as fresh memory is slow to come by on a CPU."""

import math

from gpufusion.backend.base import Array, Backend

# Each array starts a whole number of cache lines after the first.
_LINE = 8

Shapes = tuple[tuple[int, ...], ...]


class Scratch:
    """Gives arrays of some shapes. They all share one buffer, and last until the next call."""

    def __init__(self, backend: Backend) -> None:
        self._xp, self._buffer = backend.xp, backend.xp.empty((0,))
        self._cut: dict[Shapes, list[Array]] = {}

    def __call__(self, *shapes: tuple[int, ...]) -> list[Array]:
        if (arrays := self._cut.get(shapes)) is not None:
            return arrays
        sizes = [math.prod(shape) for shape in shapes]
        if (needed := sum(sizes) + _LINE * len(sizes)) > self._buffer.size:
            # The old one goes first, so that the two never exist at once.
            self._cut, self._buffer = {}, None
            self._buffer = self._xp.empty((needed,))
        arrays, first = [], 0
        for shape, size in zip(shapes, sizes, strict=True):
            arrays.append(self._buffer[first : first + size].reshape(shape))
            first += -(-size // _LINE) * _LINE
        self._cut[shapes] = arrays
        return arrays
