"""The step for bounds, heavy tails, gross errors and the stations' own variances.

Each is a latent shift of a sample, beside a normal noise of known weight. Only the other steps'
right-hand sides then change, so they keep their Gram matrices and eigenvectors.
"""

from typing import Any, NamedTuple

from gpufusion.backend import Array, Random
from gpufusion.backend.base import TINY
from gpufusion.fusion.sampler.daily import response_score
from gpufusion.fusion.sampler.model import Errors, Model, Shifts, State
from gpufusion.mcmc.moves import project

# Where the step keeps the lengths (C, n) of its moves in eta.
ETA = "eta"
_ACCEPTANCE = 0.44
# Stands for no limit, in standard deviations.
_FAR = 1e30


class _Classes(NamedTuple):
    """For some sites."""

    precisions: list[Array]  # (C, 1, n) for each class, of a single sample
    running: list[Array]  # (C, T, n): the density of the classes up to each
    total: Array  # (C, T, n): the same with gross errors


def _classes(
    xp: Any, errors: Errors, sites: slice, p_y: Array, eta: Array, squares: Array
) -> _Classes:
    """``squares`` (C, T, n) are the errors' own, times ``-count / 2``."""
    floor, ratio = errors.floor[sites], xp.exp(eta)[:, None]
    precisions, running, density = [], [], TINY
    for size, share in errors.classes:
        precision = 1 / (floor / p_y + errors.unit * xp.maximum(ratio * size - floor, 0.0))
        density = density + share * xp.sqrt(precision) * xp.exp(squares * precision)
        precisions.append(precision)
        running.append(density)
    return _Classes(precisions, running, density + errors.gross[:, :, sites])


def _beyond(xp: Any, z: Array, limit: Array, side: Array, uniforms: Array) -> Array:
    """Move a standard normal ``z`` that lies on the ``side`` of ``limit``, by slice sampling.

    The slice under the density is an interval about zero (Damien and Walker 2001).
    """
    reach = xp.sqrt(z * z - 2 * xp.log(uniforms[0] + TINY))
    low = xp.maximum(-reach, xp.where(side > 0, limit, -_FAR))
    high = xp.minimum(reach, xp.where(side < 0, limit, _FAR))
    return xp.where(side * side > 0, low + uniforms[1] * (high - low), z)


def draw_errors(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Given the noise-free values f, draw in turn, each with all that follows integrated out:

    1. each site's eta, by Metropolis;
    2. each sample's class, or that it is a gross error;
    3. the true value beyond each bound, which is normal about f but for the limit;
    4. the normal part of each error e. If that has a share s of e's variance, it has the mean
       ``s e``, and a share ``1 - s`` of its own variance. The rest of e is the shift.
    """
    xp, shared, errors, old = model.xp, model.shared, model.errors, state.shifts
    assert shared is not None and errors is not None and old is not None
    if state.turn % errors.period:
        return state
    shape, basis, step = old.target.shape, model.regression.bases[0], state.tuning[ETA].copy()
    p_y, bounded = state.precisions["response"][:, None, None], old.value is not None
    jump, test = step * rng.normal(step.shape), rng.uniform(step.shape)
    uniforms, normals = rng.uniform((3 if bounded else 1, *shape)), rng.normal(shape)
    given = shared.response if old.value is None else old.value
    eta, target, by_sample = old.eta.copy(), xp.empty(shape), old.by_sample.copy()
    value = xp.empty(shape) if bounded else None

    def draw(sites: slice) -> None:
        cells = (slice(None), slice(None), sites)
        count, floor = errors.count[:, sites], errors.floor[sites]
        fitted = shared.design @ state.curve[cells] + project(state.daily, basis[:, sites])
        fitted += state.lake[:, :, None]
        error = given[cells] - fitted
        squares = -0.5 * count * error * error
        current = _classes(xp, errors, sites, p_y, eta[:, sites], squares)
        if errors.spread:
            moved = eta[:, sites] + jump[:, sites]
            proposed = _classes(xp, errors, sites, p_y, moved, squares)
            gain = xp.log(proposed.total / current.total) * (shared.count[:, sites] > 0)
            log_ratio = gain.sum(axis=1) + (eta[:, sites] ** 2 - moved**2) / (2 * errors.spread**2)
            accepted = xp.log(test[:, sites]) < log_ratio
            step[:, sites] *= xp.exp(adapt * (accepted - _ACCEPTANCE))
            eta[:, sites] = xp.where(accepted, moved, eta[:, sites])
            current = _classes(xp, errors, sites, p_y, eta[:, sites], squares)

        # A gross error has no precision at all.
        pick, precision = uniforms[0][cells] * current.total, 0.0
        for own, density in zip(current.precisions[::-1], current.running[::-1], strict=True):
            precision = xp.where(pick < density, own, precision)
        precision = precision * count
        if value is not None and errors.side is not None:
            root = xp.sqrt(precision) + TINY
            limit = (shared.response[cells] - fitted) * root
            error = (
                _beyond(xp, error * root, limit, errors.side[cells], uniforms[1:, :, :, sites])
                / root
            )
            value[cells] = fitted + error
        normal = floor / (p_y * count)
        share = normal * precision
        spread = xp.sqrt(normal * xp.maximum(1 - share, 0.0))
        target[cells] = fitted + share * error + spread * normals[cells]
        if not adapt:
            gross = errors.gross[cells] / current.total
            for k, part in enumerate((fitted, fitted**2, precision, precision * error, gross)):
                by_sample[k, :, sites] += part.sum(axis=0)

    model.backend.map(draw, model.backend.blocks(shape[2], 16 * state.lake.size))
    by_site = old.by_site
    if not adapt:
        by_site = by_site + xp.stack([(eta**power).sum(axis=0) for power in range(3)])
    state = state._replace(shifts=Shifts(eta, value, target, by_sample, by_site))
    return state._replace(
        score=response_score(model, shared, state), tuning=state.tuning | {ETA: step}
    )


def start_errors(model: Model, state: State) -> State:
    xp, shared, errors = model.xp, model.shared, model.errors
    assert shared is not None and errors is not None
    chains, (dates, n) = len(state.curve), shared.count.shape
    zeros = xp.zeros((chains, dates, n))
    shifts = Shifts(
        eta=xp.zeros((chains, n)) + errors.eta,
        value=None
        if errors.side is None
        else zeros + xp.where(errors.side * errors.side > 0, errors.first, shared.response),
        target=zeros + errors.first,
        by_sample=xp.zeros((5, dates, n)),
        by_site=xp.zeros((3, n)),
    )
    step = xp.full((chains, n), errors.spread)
    return state._replace(shifts=shifts, tuning=state.tuning | {ETA: step})
