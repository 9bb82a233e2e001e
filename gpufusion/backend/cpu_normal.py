"""Standard normal variates by Marsaglia and Tsang's (2000) ziggurat.

It is NumPy's own method on NumPy's SFC64 bits, without the call per word and the unpredictable
branch on the sign that take most of its time. A sweep needs two per coefficient and location.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from gpufusion.backend.base import Array
from gpufusion.backend.jit import kernel
from gpufusion.backend.threads import share_out

_LAYERS, _TAIL, _AREA = 256, 3.6541528853610088, 0.004928673233974658
# A large array is filled in runs of this many values, each from a stream of its own.
_RUN = 2**16


def _edges() -> ndarray:
    """The half-widths of equal-area layers under exp(-x^2 / 2), from the base up."""
    edges = [_AREA / np.exp(-0.5 * _TAIL**2), _TAIL]
    while len(edges) < _LAYERS:
        edges.append(np.sqrt(-2 * np.log(_AREA / edges[-1] + np.exp(-0.5 * edges[-1] ** 2))))
    return np.array([*edges, 0.0])


_EDGES = _edges()
_HEIGHTS = np.exp(-0.5 * _EDGES**2)


@kernel
def _advance(a: Any, b: Any, c: Any, counter: Any) -> tuple[Any, Any, Any, Any, Any]:
    """One step of NumPy's SFC64: its output as a signed word, then its new state."""
    word = a + b + counter
    turned = (c << np.uint64(24)) | (c >> np.uint64(40))
    return (
        np.int64(word),
        b ^ (b >> np.uint64(11)),
        c + (c << np.uint64(3)),
        turned + word,
        counter + np.uint64(1),
    )


@kernel
def _ziggurat(state: ndarray, out: ndarray, sd: float) -> None:
    a, b, c, counter = state[0], state[1], state[2], state[3]
    for k in range(out.shape[0]):
        while True:
            word, a, b, c, counter = _advance(a, b, c, counter)
            layer = word & (_LAYERS - 1)
            x = (word >> 11) * 2.0**-52 * _EDGES[layer]
            if abs(x) < _EDGES[layer + 1]:
                break
            while True:
                first, a, b, c, counter = _advance(a, b, c, counter)
                second, a, b, c, counter = _advance(a, b, c, counter)
                u, v = 0.5 - (first >> 11) * 2.0**-53, 0.5 - (second >> 11) * 2.0**-53
                beyond = 0.0 if layer else -np.log(u) / _TAIL
                if layer or -2 * np.log(v) > beyond * beyond:
                    break
            if not layer:
                x = np.copysign(_TAIL + beyond, x)
                break
            if _HEIGHTS[layer] + u * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < np.exp(-0.5 * x * x):
                break
        out[k] = sd * x
    state[0], state[1], state[2], state[3] = a, b, c, counter


class CpuStream:
    """A `Random`."""

    def __init__(self, seed: np.random.SeedSequence) -> None:
        bits = np.random.SFC64(seed)
        self._generator = np.random.Generator(bits)
        self._state = np.random.SFC64(bits.random_raw(4)).state["state"]["state"]

    def normal(self, shape: tuple[int, ...]) -> Array:
        out = np.empty(shape)
        _ziggurat(self._state, out.reshape(-1), 1.0)
        return out

    def fill(self, out: Array, sd: float = 1.0) -> Array:
        flat = out.reshape(-1)
        if flat.size <= _RUN:
            _ziggurat(self._state, flat, sd)
            return out
        states = self._generator.bit_generator.random_raw((-(-flat.size // _RUN), 4))

        def fill_runs(worker: int, workers: int) -> None:
            for k in range(worker, len(states), workers):
                _ziggurat(states[k], flat[k * _RUN : (k + 1) * _RUN], sd)

        share_out(fill_runs)
        return out

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return self._generator.random(shape)

    def gamma(self, concentration: float, shape: tuple[int, ...]) -> Array:
        return self._generator.standard_gamma(concentration, shape)
