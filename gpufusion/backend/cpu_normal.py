"""Standard normal variates from NumPy's random bits, by Marsaglia and Tsang's (2000) ziggurat.

It is NumPy's own method, without the unpredictable branch on the sign that takes most of its
time. A sweep needs two variates per coefficient and location.
"""

import numpy as np
from numba import njit
from numpy import ndarray

from gpufusion.backend.base import Array, GeneratorStream

_LAYERS, _TAIL, _AREA = 256, 3.6541528853610088, 0.004928673233974658
# Below this many, the call costs more than the branch.
_FEW = 256


def _edges() -> ndarray:
    """The half-widths of equal-area layers under exp(-x^2 / 2), from the base up."""
    edges = [_AREA / np.exp(-0.5 * _TAIL**2), _TAIL]
    while len(edges) < _LAYERS:
        edges.append(np.sqrt(-2 * np.log(_AREA / edges[-1] + np.exp(-0.5 * edges[-1] ** 2))))
    return np.array([*edges, 0.0])


_EDGES = _edges()
_HEIGHTS = np.exp(-0.5 * _EDGES**2)


@njit(cache=True, nogil=True)
def _ziggurat(bits: ndarray, out: ndarray) -> int:
    """Fill ``out`` from the front of ``bits``, with the rest as spares, and say how far it got."""
    spare = out.shape[0]
    for k in range(out.shape[0]):
        word = bits[k]
        while True:
            layer = word & (_LAYERS - 1)
            x = (word >> 11) * 2.0**-52 * _EDGES[layer]
            if abs(x) < _EDGES[layer + 1]:
                break
            while True:
                if spare + 3 > bits.shape[0]:
                    return k
                u, v = (bits[spare] >> 11) * 2.0**-53, (bits[spare + 1] >> 11) * 2.0**-53
                u, v, spare = 0.5 - u, 0.5 - v, spare + 2
                if layer:
                    height = _HEIGHTS[layer] + u * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
                    accepted = height < np.exp(-0.5 * x * x)
                    break
                beyond = -np.log(u) / _TAIL
                if -2 * np.log(v) > beyond * beyond:
                    x, accepted = np.copysign(_TAIL + beyond, x), True
                    break
            if accepted:
                break
            word, spare = bits[spare], spare + 1
        out[k] = x
    return out.shape[0]


class CpuStream(GeneratorStream):
    def normal(self, shape: tuple[int, ...]) -> Array:
        out = np.empty(shape)
        if out.size < _FEW:
            return self._generator.standard_normal(out=out)
        flat = out.reshape(-1)
        # Under 4% are needed as spares on average. Running out is all but impossible.
        bits = self._generator.bit_generator.random_raw(flat.size * 17 // 16 + 128)
        filled = _ziggurat(bits.view(np.int64), flat)
        self._generator.standard_normal(out=flat[filled:])
        return out
