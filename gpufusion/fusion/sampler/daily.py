"""Steps for the lake-wide series and for each date's spatial field."""

from typing import NamedTuple

from gpufusion.backend import Array, Random
from gpufusion.fusion.sampler.model import Model, Shared, State, with_item
from gpufusion.fusion.terms.priors import PRIOR_SHAPE
from gpufusion.mcmc.moves import choose, inner, lattice_draw, metropolis, project


class _Residuals(NamedTuple):
    """The response less the curves, reduced to what the two date terms need."""

    totals: Array  # (C, T)
    squares: Array  # (C,)
    rotated: Array  # (T, C, r): projected on each date's eigenvectors


def _target(shared: Shared, state: State) -> Array:
    """The response as it would be with normal noise, (C or 1, T, n)."""
    return shared.response if state.shifts is None else state.shifts.target


def response_score(model: Model, shared: Shared, state: State) -> Array:
    """The curves' score (C, m, n) once the date terms are taken from the response."""
    lake, daily, response = state.lake, state.daily, _target(shared, state)
    basis = model.regression.bases[0]
    score = model.xp.empty((len(lake), *model.shape[1:]))

    def fill(sites: slice) -> None:
        rest = response[:, :, sites] - project(daily, basis[:, sites])
        rest -= lake[:, :, None]
        rest *= shared.count[:, sites]
        score[:, :, sites] = shared.design.T @ rest

    model.backend.map(fill, model.backend.blocks(basis.shape[1], lake.size))
    return score


def _residuals(model: Model, shared: Shared, state: State) -> _Residuals:
    basis = model.regression.bases[0]

    def reduce(sites: slice) -> tuple[Array, Array, Array]:
        residual = _target(shared, state)[:, :, sites] - shared.design @ state.curve[:, :, sites]
        weighted = residual * shared.count[:, sites]
        return weighted.sum(axis=2), inner(weighted, residual), project(weighted, basis[:, sites].T)

    parts = model.backend.map(reduce, model.backend.blocks(basis.shape[1], state.lake.size))
    totals, squares, projected = (sum(rest, first) for first, *rest in zip(*parts, strict=True))
    rotated = projected.transpose(1, 0, 2) @ shared.rotation
    return _Residuals(totals, squares + shared.scatter, rotated)


def _draw_lake(
    model: Model, shared: Shared, state: State, rng: Random, residuals: _Residuals, counts: Array
) -> Array:
    """The lake-wide series (C, T), with the daily fields integrated out."""
    xp, p_y = model.xp, state.precisions["response"][:, None]
    explained = shared.ones / (shared.spectrum + state.precisions[model.names.daily][:, None] / p_y)
    root = xp.sqrt(p_y * xp.maximum(counts - (explained * shared.ones).sum(axis=2).T, 1e-12))
    target = p_y * (residuals.totals - (explained * residuals.rotated).sum(axis=2).T) / root
    lake, unit = state.lake.copy(), xp.ones((1, len(root)))
    for dates, pull, regression in shared.windows:
        mean = lake @ pull
        rest = target[:, dates] - root[:, dates] * mean
        (weights,), _ = regression.draw(rng, root[None, :, None, dates], rest[:, None], unit)
        lake[:, dates] = mean + weights[:, 0] @ regression.bases[0]
    return lake


def draw_dates(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw the lake-wide series, then both precisions, then the daily fields.

    The fields are integrated out until last. In each date's eigenbasis that is a division.
    """
    xp, shared, given = model.xp, model.shared, state.precisions
    assert shared is not None
    residuals, counts = _residuals(model, shared, state), shared.count.sum(axis=1)
    lake = _draw_lake(model, shared, state, rng, residuals, counts)
    squares = residuals.squares + inner(lake, lake * counts - 2 * residuals.totals)
    rotated = residuals.rotated - lake.T[:, :, None] * shared.ones
    power = rotated * rotated
    shape = 2 * PRIOR_SHAPE + model.response.observations / 2

    def marginal(ratio: Array) -> tuple[Array, Array]:
        """The log density of log(p_daily / p_y), and p_y's Gamma rate given it."""
        total = shared.spectrum + ratio[:, None]
        left = xp.maximum(squares - (power / total).sum(axis=2).sum(axis=0), 0.0)
        rate = model.rates["response"] + model.rates[model.names.daily] * ratio + 0.5 * left
        spread = xp.log(total / ratio[:, None]).sum(axis=2).sum(axis=0)
        return PRIOR_SHAPE * xp.log(ratio) - 0.5 * spread - shape * xp.log(rate), rate

    step, current = state.tuning[model.names.daily], given[model.names.daily] / given["response"]
    proposed = current * xp.exp(step * rng.normal(step.shape))
    (old, old_rate), (new, new_rate) = marginal(current), marginal(proposed)
    accepted, step = metropolis(xp, rng, new - old, step, adapt)
    ratio = choose(xp, accepted, proposed, current)
    p_y = rng.gamma(shape, ratio.shape) / choose(xp, accepted, new_rate, old_rate)

    total = shared.spectrum + ratio[:, None]
    drawn = rotated / total + rng.normal(rotated.shape) / xp.sqrt(total * p_y[:, None])
    daily = xp.ascontiguousarray((shared.rotation @ drawn.transpose(0, 2, 1)).transpose(2, 0, 1))
    state = state._replace(lake=lake, daily=daily)
    return state._replace(
        score=response_score(model, shared, state),
        precisions=given | {"response": p_y, model.names.daily: ratio * p_y},
        tuning=state.tuning | {model.names.daily: step},
    )


def exchange_intercept(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Share the sum of the intercept and the daily fields out between them afresh.

    The data see only that sum, so steps that move one of them alone cannot.
    """
    xp, shared, name = model.xp, model.shared, model.fields[0].name
    assert shared is not None
    weights, p_daily = state.weights[0], state.precisions[model.names.daily][:, None, None]
    total = state.daily + shared.design @ weights
    linear = p_daily * (shared.time_rotation.T @ (shared.design.T @ total))
    known = p_daily * shared.time_spectrum
    power, r = (linear * linear).sum(axis=2, keepdims=True), weights.shape[2]
    current = state.precisions[name]

    def log_density(shift: Array) -> Array:
        precision = current[:, None] * xp.exp(shift)
        posterior = known + precision[:, None]
        fit = power / posterior + r * xp.log(precision[:, None] / posterior)
        return 0.5 * fit.sum(axis=1) + model.log_prior(name, precision)

    spacing = xp.full(current.shape, 1.5 / (2 * PRIOR_SHAPE + r * weights.shape[1]) ** 0.5)
    precision = current * xp.exp(lattice_draw(xp, rng, spacing, log_density))
    posterior = known + precision[:, None, None]
    drawn = shared.time_rotation @ (
        (linear + rng.normal(linear.shape) * posterior**0.5) / posterior
    )
    values = project(drawn, model.regression.bases[0])
    change = values - state.values[0]
    return state._replace(
        curve=state.curve + change,
        weights=with_item(state.weights, 0, drawn),
        values=xp.concatenate([values[None], state.values[1:]]),
        daily=total - shared.design @ drawn,
        score=model.backend.band_residual(model.response.gram, state.score, -change),
        precisions=state.precisions | {name: precision},
    )
