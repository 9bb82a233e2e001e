"""Joint noise-free maps, a draw at a time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from gpufusion._progress import Progress
from gpufusion.backend.base import single_threaded_blas
from gpufusion.backend.memory import require_memory
from gpufusion.output.maps import Maps, OneMap

NAME = "realisation"
# For each value of one draw, while it is made.
_BYTES = 80


class Realisations:
    """So many draws of some `Maps`. A `Tiled` whose first dimension is ``draw``, for one use."""

    dtype = np.float32

    def __init__(self, maps: Maps, count: int, seed: int) -> None:
        require_memory(
            _BYTES * len(maps.cell) * maps.width,
            f"A joint draw of {len(maps.cell)} places on {len(maps.days)} dates",
            "Ask for fewer dates or places, or use summarise.",
        )
        self.count, self._maps, self._seed = count, maps, seed
        self._title = f"joint draw of noise-free {maps.source['name']}"
        self.variables = {NAME: maps.described(self._title)}
        self.sizes = {"draw": count, **maps.sizes}
        self.tile, self.land = maps.tile, maps.land
        with single_threaded_blas():
            self._draws = maps.draws(np.arange(len(maps.cell)), np.random.SeedSequence(seed))

    @property
    def frame(self) -> xr.Dataset:
        frame = self._maps.frame.assign_coords(draw=np.arange(self.count))
        return frame.assign_attrs(draw_seed=str(self._seed))

    def _values(self) -> Iterator[np.ndarray]:
        """Each draw (n, T, ...), in the source's units."""
        bar = Progress("Drawing", "map[s]", self.count, self._maps.progress)
        with single_threaded_blas():
            for _ in bar.over(range(self.count)):
                with np.errstate(over="ignore"):
                    values = self._maps.transform.back(next(self._draws)).astype(self.dtype)
                yield values

    def __iter__(self) -> Iterator[OneMap]:
        changes = {"name": NAME, "title": self._title, "dtype": self.dtype, "progress": False}
        return (OneMap.like(self._maps, values.__getitem__, **changes) for values in self._values())

    def tiles(self) -> Iterator[tuple[str, tuple[Any, ...], np.ndarray]]:
        for k, draw in enumerate(self):
            for name, index, values in draw.tiles():
                yield name, (k, *index), values

    def load(self, remedy: str) -> xr.DataArray:
        shape, cell = tuple(self.sizes.values()), self._maps.cell
        require_memory(4 * math.prod(shape), f"Holding {self.count} realisations", remedy)
        whole = np.full(shape, np.nan, self.dtype)
        for k, values in enumerate(self._values()):
            whole[k].reshape(*values.shape[1:], -1)[..., cell] = np.moveaxis(values, 0, -1)
        return self.frame.assign({NAME: (tuple(self.sizes), whole, self.variables[NAME])})[NAME]
