"""Generic moves, batched over chains. None of them reads a value back from the device."""

from typing import Any

from gpufusion.backend import Array, Backend, Random
from gpufusion.backend.portable import Array2, exp, floor, helper, log, maximum, where

LATTICE_POINTS = 24
# The acceptances that a random walk and a guided one are tuned to.
_WALK_ACCEPTANCE, _GUIDED_ACCEPTANCE = 0.4, 0.5
# A guided walk's strides differ by this share, or else it would keep to a lattice.
_STRIDE_SPREAD = 0.3


def per_chain(values: Array, like: Array) -> Array:
    """``values`` (C,) with axes added to broadcast against ``like`` (C, ...)."""
    return values.reshape((-1,) + (1,) * (like.ndim - 1))


def inner(backend: Backend, left: Array, right: Array) -> Array:
    """Each chain's inner product of two (C, ...) arrays, as (C,)."""
    return backend.dots(left.reshape(len(left), -1), right.reshape(len(right), -1), axis=1)


def project(values: Array, matrix: Array) -> Array:
    """``values @ matrix`` for (..., a) and (a, b), as one large product and not many small."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


def choose(xp: Any, accepted: Array, proposed: Array, current: Array) -> Array:
    return xp.where(per_chain(accepted, proposed), proposed, current)


def metropolis(
    xp: Any, rng: Random, log_ratio: Array, step: Array, adapt: float
) -> tuple[Array, Array]:
    """Metropolis's test for a random walk: which chains accept, and their next ``step``.

    It does for a device's arrays what `accepts` and `tuned` do inside a kernel. Those are written
    in NumPy's functions, which only a translation turns into the device's.
    """
    accepted = xp.log(rng.uniform(log_ratio.shape)) < log_ratio
    if adapt:
        step = step * xp.exp(adapt * (accepted - _WALK_ACCEPTANCE))
    return accepted, step


@helper
def accepts(log_ratio: float, uniform: float) -> float:
    """Metropolis's test, as one or zero. A ratio that is NaN is a rejection."""
    return where(log(uniform) < log_ratio, 1.0, 0.0)


@helper
def tuned(step: float, accepted: float, adapt: float, aim: float) -> float:
    """While ``adapt`` > 0, this steers the ``step`` toward the acceptance ``aim``."""
    return step * exp(adapt * (accepted - aim))


@helper
def stride(step: float, normal: float) -> float:
    """The proposal of a guided walk (Gustafson 1998), whose direction is its ``step``'s sign.

    It goes on one way until it is refused, and mixes over twice as fast as a random walk.
    """
    return step * (1 + _STRIDE_SPREAD * normal)


@helper
def next_step(step: float, accepted: float, adapt: float) -> float:
    """A guided walk's, which turns round on a refusal."""
    return (2 * accepted - 1) * tuned(step, accepted, adapt, _GUIDED_ACCEPTANCE)


@helper
def lattice_point(uniforms: Array2, c: int, k: int) -> float:
    """Point k of a window of LATTICE_POINTS whole numbers, in which zero has a random place.

    Scaled by a spacing, they are shifts along a line. Drawing one of them by its density is exact
    provided that the spacing is the same wherever on the line the chain stands. Unlike a random
    walk it needs no tuning, and is close to an independent draw. ``uniforms`` are (2, C).
    """
    return k - floor(uniforms[0, c] * LATTICE_POINTS)


@helper
def lattice_draw(uniforms: Array2, c: int, logs: Array2) -> float:
    """One `lattice_point`, by their log densities (C, LATTICE_POINTS), which are overwritten."""
    highest = logs[c, 0]
    for k in range(LATTICE_POINTS):
        highest = maximum(highest, logs[c, k])
    total = 0.0
    for k in range(LATTICE_POINTS):
        total += exp(logs[c, k] - highest)
        logs[c, k] = total
    below = 0
    for k in range(LATTICE_POINTS):
        below += logs[c, k] < uniforms[1, c] * total
    return lattice_point(uniforms, c, below)


def newton_spread(xp: Any, step: Array) -> Array:
    """For the proposal ``x + step P^-1 g + spread P^-1/2 z`` on a Gaussian with gradient g at x.

    If P were the Gaussian's precision it would always be accepted, and at a step of one it
    would be an independent draw. Shorter steps make up for a P that is only near it.
    """
    return xp.sqrt(step * (2.0 - step))


def newton_log_ratio(step: Array, gain: Array, old: Array, new: Array) -> Array:
    """That proposal's log acceptance ratio.

    ``gain`` is the move times the sum of the gradients at its two ends, and ``old`` and ``new``
    are ``g'P^-1 g`` there.
    """
    return (old - new - gain) * step / (4.0 - 2.0 * step)
