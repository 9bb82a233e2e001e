"""Generic moves, batched over chains. None of them reads a value back from the device."""

from collections.abc import Callable
from typing import Any

from gpufusion.backend import Array, Random

_LATTICE_POINTS = 24


def per_chain(values: Array, like: Array) -> Array:
    """``values`` (C,) with axes added to broadcast against ``like`` (C, ...)."""
    return values.reshape((-1,) + (1,) * (like.ndim - 1))


def inner(left: Array, right: Array) -> Array:
    """Each chain's inner product of two (C, ...) arrays, as (C,)."""
    return (left.reshape(len(left), 1, -1) @ right.reshape(len(right), -1, 1)).reshape(-1)


def project(values: Array, matrix: Array) -> Array:
    """``values @ matrix`` for (..., a) and (a, b), as one large product and not many small."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


def choose(xp: Any, accepted: Array, proposed: Array, current: Array) -> Array:
    return xp.where(per_chain(accepted, proposed), proposed, current)


def metropolis(
    xp: Any, rng: Random, log_ratio: Array, step: Array, adapt: float, aim: float = 0.4
) -> tuple[Array, Array]:
    """Accept or reject, and while ``adapt`` > 0 steer ``step`` toward the acceptance ``aim``.

    A ratio that is NaN is a rejection.
    """
    accepted = xp.log(rng.uniform(log_ratio.shape)) < log_ratio
    if adapt:
        step = step * xp.exp(adapt * (accepted - aim))
    return accepted, step


def lattice_draw(
    xp: Any, rng: Random, spacing: Array, log_density: Callable[[Array], Array]
) -> Array:
    """A shift (C,) along a line, drawn from a window of evenly spaced shifts (C, points).

    The current point takes a random place in the window, so the move is exact provided that
    ``spacing`` is the same wherever on the line the chain stands. Unlike a random walk it needs
    no tuning, and is close to an independent draw.
    """
    place, pick = rng.uniform((2, len(spacing), 1))
    offset = xp.floor(place * _LATTICE_POINTS)
    logs = log_density((xp.arange(_LATTICE_POINTS) - offset) * spacing[:, None])
    mass = xp.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
    return ((mass < pick * mass[:, -1:]).sum(axis=1) - offset[:, 0]) * spacing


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
