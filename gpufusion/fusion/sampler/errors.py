"""The step for bounds, heavy tails, gross errors and the stations' own variances.

Each is a latent shift of a sample, beside a normal noise of known weight. Only the other steps'
right-hand sides then change, so they keep their Gram matrices and eigenvectors.
"""

from gpufusion.backend import Random
from gpufusion.backend.base import TINY
from gpufusion.backend.portable import (
    Array1,
    Array2,
    Array3,
    Array4,
    Lane,
    Thread,
    exp,
    helper,
    log,
    maximum,
    minimum,
    portable,
    sqrt,
    where,
)
from gpufusion.fusion.sampler.daily import curve_at, update_score
from gpufusion.fusion.sampler.model import Model, Shifts, State
from gpufusion.mcmc.moves import accepts, project, tuned

# Where the step keeps the lengths (C, n) of its moves in eta.
ETA = "eta"
# What those moves are tuned to: the usual aim for a random walk in one dimension.
_ACCEPTANCE = 0.44
# Stands for no limit, in standard deviations.
_FAR = 1e30

# The kernels work on a run of sites from ``first`` on. Their ``table`` (4, K, C, sites) holds each
# class's precision for a single sample and the peak of its density: as they are, then as proposed.
_PROPOSED = 2


@portable
def _add_curves(
    c: Thread, t: Thread, i: Lane, first: int, design: Array2, functions: Array2, curve: Array3,
    lake: Array2, fitted: Array3,
) -> None:  # fmt: skip
    fitted[c, t, i] += lake[c, t] + curve_at(design, functions, curve, c, t, first + i)


@portable
def _tabulate(
    k: Thread, c: Thread, i: Lane, first: int, classes: Array2, floor: Array1, unit: float,
    p_y: Array1, eta: Array2, jump: Array2, table: Array4,
) -> None:  # fmt: skip
    for proposed in range(2):
        size = classes[k, 0] * exp(eta[c, first + i] + proposed * jump[c, first + i])
        precision = 1 / (floor[first + i] / p_y[c] + unit * maximum(size - floor[first + i], 0.0))
        table[_PROPOSED * proposed, k, c, i] = precision
        table[_PROPOSED * proposed + 1, k, c, i] = classes[k, 1] * sqrt(precision)


@helper
def _density(table: Array4, row: int, k: int, c: int, i: Lane, squares: float) -> float:
    """Of one class. ``squares`` is the error's own, times ``-count / 2``."""
    return table[row + 1, k, c, i] * exp(squares * table[row, k, c, i])


@portable
def _gains(
    c: Thread, t: Thread, i: Lane, first: int, given: Array3, count: Array2, seen: Array2,
    gross: Array3, fitted: Array3, table: Array4, gains: Array3,
) -> None:  # fmt: skip
    """What the proposal for eta adds to a sample's log density."""
    error = given[c, t, first + i] - fitted[c, t, i]
    squares = -0.5 * count[t, first + i] * error * error
    old = gross[c, t, first + i] + TINY
    new = old
    for k in range(table.shape[1]):
        old += _density(table, 0, k, c, i, squares)
        new += _density(table, _PROPOSED, k, c, i, squares)
    gains[c, t, i] = where(seen[t, first + i] > 0.0, log(new / old), 0.0)


@portable
def _judge(
    c: Thread, i: Lane, first: int, gain: Array2, spread: float, jump: Array2, uniform: Array2,
    adapt: float, eta: Array2, step: Array2, table: Array4,
) -> None:  # fmt: skip
    old = eta[c, first + i]
    new = old + jump[c, first + i]
    log_ratio = gain[c, i] + (old * old - new * new) / (2 * spread * spread)
    accepted = accepts(log_ratio, uniform[c, first + i])
    step[c, first + i] = tuned(step[c, first + i], accepted, adapt, _ACCEPTANCE)
    eta[c, first + i] = where(accepted > 0.0, new, old)
    for row in range(_PROPOSED):
        for k in range(table.shape[1]):
            proposed = table[_PROPOSED + row, k, c, i]
            table[row, k, c, i] = where(accepted > 0.0, proposed, table[row, k, c, i])


@helper
def _beyond(z: float, limit: float, side: float, height: float, place: float) -> float:
    """Move a standard normal ``z`` that lies on the ``side`` of ``limit``, by slice sampling.

    The slice under the density is an interval about zero (Damien and Walker 2001). ``height`` and
    ``place`` are uniform.
    """
    reach = sqrt(z * z - 2 * log(height + TINY))
    low = maximum(-reach, where(side > 0.0, limit, -_FAR))
    high = minimum(reach, where(side < 0.0, limit, _FAR))
    return where(side * side > 0.0, low + place * (high - low), z)


@portable
def _draw_samples(
    t: Thread, i: Lane, first: int, response: Array3, count: Array2, gross: Array3, floor: Array1,
    bounded: int, side: Array3, p_y: Array1, fitted: Array3, table: Array4, uniforms: Array4,
    normals: Array3, record: int, running: Array3, value: Array3, target: Array3, sums: Array3,
) -> None:  # fmt: skip
    """Steps 2 to 4 of `draw_errors`, for every chain. If ``record``, they add to the ``sums``."""
    site = first + i
    classes = table.shape[1]
    for c in range(len(p_y)):
        mean = fitted[c, t, i]
        error = value[c, t, site] - mean
        total = TINY
        for k in range(classes):
            total += _density(table, 0, k, c, i, -0.5 * count[t, site] * error * error)
            running[k, t, i] = total
        total += gross[c, t, site]
        # A gross error has no precision at all.
        precision = 0.0
        for k in range(1, classes + 1):
            is_below = uniforms[0, c, t, site] * total < running[classes - k, t, i]
            precision = where(is_below, table[0, classes - k, c, i] * count[t, site], precision)
        if bounded:
            root = sqrt(precision) + TINY
            limit = (response[c, t, site] - mean) * root
            height = uniforms[1, c, t, site]
            place = uniforms[2, c, t, site]
            error = _beyond(error * root, limit, side[c, t, site], height, place) / root
            value[c, t, site] = mean + error
        normal = floor[site] / (p_y[c] * count[t, site])
        share = normal * precision
        spread = sqrt(normal * maximum(1 - share, 0.0))
        target[c, t, site] = mean + share * error + spread * normals[c, t, site]
        if record:
            sums[0, t, site] += mean
            sums[1, t, site] += mean * mean
            sums[2, t, site] += precision
            sums[3, t, site] += precision * error
            sums[4, t, site] += gross[c, t, site] / total


@portable
def _record_etas(i: Lane, eta: Array2, sums: Array2) -> None:
    for c in range(len(eta)):
        sums[0, i] += 1.0
        sums[1, i] += eta[c, i]
        sums[2, i] += eta[c, i] * eta[c, i]


def draw_errors(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Given the noise-free values f, draw in turn, each with all that follows integrated out:

    1. each site's eta, by Metropolis. Its prior is ``N(0, spread^2)``, and each sample's error e
       has the density ``gross + sum_k probability_k N(e; 0, variance_k)``, as in `Errors`;
    2. each sample's class, or that it is a gross error, in proportion to those terms;
    3. the true value beyond each bound, which is normal about f but for the limit;
    4. the normal part of each error e. If that has a share s of e's variance, it has the mean
       ``s e``, and a share ``1 - s`` of its own variance. The rest of e is the shift.
    """
    xp, run = model.xp, model.backend.run
    shared = model.shared
    errors = model.errors
    assert shared is not None and errors is not None and state.shifts is not None
    if state.turn % errors.period:
        return state
    eta, value, target, by_sample, by_site = state.shifts
    basis = model.regression.bases[0]
    p_y = state.precisions["response"]
    step = state.tuning[ETA]
    chains, dates, n = target.shape
    classes = len(errors.classes)
    bounded = value is not None
    # Without bounds the side is never read, so any array of its shape will do.
    given, side = (value, errors.side) if bounded else (shared.response, shared.response)
    jump, test = step * rng.normal(step.shape), rng.uniform(step.shape)
    uniforms = rng.uniform((3 if bounded else 1, *target.shape))
    normals = rng.fill(*model.scratch(target.shape))

    def draw(sites: slice) -> None:
        first, width = sites.start, sites.stop - sites.start
        fitted, table = project(state.daily, basis[:, sites]), xp.empty((4, classes, chains, width))
        curves = shared.design, shared.functions, state.curve, state.lake
        run(_add_curves, fitted.shape, first, *curves, fitted)
        noise = errors.classes, errors.floor, errors.unit, p_y
        run(_tabulate, table.shape[1:], first, *noise, eta, jump, table)
        if errors.spread:
            data, gains = (given, errors.count, shared.count, errors.gross), xp.empty(fitted.shape)
            run(_gains, gains.shape, first, *data, fitted, table, gains)
            proposal = gains.sum(axis=1), errors.spread, jump, test, adapt
            run(_judge, (chains, width), first, *proposal, eta, step, table)
        known = shared.response, errors.count, errors.gross, errors.floor, int(bounded), side, p_y
        drawn = fitted, table, uniforms, normals, int(not adapt), xp.empty((classes, dates, width))
        run(_draw_samples, (dates, width), first, *known, *drawn, given, target, by_sample)

    model.backend.map(draw, model.backend.blocks(n, state.lake.size, streamed=True))
    if not adapt:
        run(_record_etas, (n,), eta, by_site)
    update_score(model, shared, state)
    return state


def start_errors(model: Model, state: State) -> State:
    xp = model.xp
    shared = model.shared
    errors = model.errors
    assert shared is not None and errors is not None
    chains = len(state.curve)
    dates, n = shared.count.shape
    zeros = xp.zeros((chains, dates, n))
    value = None
    if errors.side is not None:
        value = zeros + xp.where(errors.side * errors.side > 0, errors.first, shared.response)
    shifts = Shifts(
        eta=xp.zeros((chains, n)) + errors.eta,
        value=value,
        target=zeros + errors.first,
        by_sample=xp.zeros((5, dates, n)),
        by_site=xp.zeros((3, n)),
    )
    step = xp.full((chains, n), errors.spread)
    return state._replace(shifts=shifts, tuning=state.tuning | {ETA: step})
