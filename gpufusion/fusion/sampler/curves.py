"""Steps for each site's curves and for the precisions."""

from gpufusion.backend import Array, CurveSystem, Random
from gpufusion.fusion.sampler.model import (
    COVARIATE_PRIOR_PRECISION,
    Model,
    Series,
    Spectra,
    State,
    likelihood,
    numbered,
    with_item,
)
from gpufusion.fusion.sampler.spectra import draw_band_precisions
from gpufusion.mcmc.moves import choose, inner, metropolis


def _system(model: Model, state: State, k: int = 0) -> CurveSystem:
    """Of c, and if the covariates' coefficients are unknown, of those of covariate k."""
    precisions = model.xp.full((4, len(state.curve)), COVARIATE_PRIOR_PRECISION)
    gram, score, precisions[0] = likelihood(model, state, "response")
    precisions[1] = state.precisions[model.names.scatter]
    if not model.paired:
        return CurveSystem(gram, score, state.curve - state.scatter, precisions)
    if k:
        pair, precisions[2] = model.others[k - 1][:2], state.precisions[numbered("covariate", k)]
    else:
        *pair, precisions[2] = likelihood(model, state, "covariate")  # type: ignore[assignment]
    mean = state.values[0]
    for other, coefficients in enumerate((state.covariate, *state.others)):
        if other != k:
            mean = mean + (state.values[1 + other] + 1.0) * coefficients
    return CurveSystem(gram, score, mean, precisions, state.values[1 + k] + 1.0, *pair)


def _step_precision(
    model: Model, state: State, rng: Random, adapt: float, system: CurveSystem, noise: Array
) -> tuple[State, Array]:
    """A Metropolis step on p_c with c and d integrated out, and their draw given its outcome.

    Given c, p_c is pinned by its m x n residuals and barely moves. Without c, only the data
    hold it.
    """
    xp, (chains, m, n) = model.xp, state.curve.shape
    step, current = state.tuning[model.names.scatter], state.precisions[model.names.scatter]
    jump = step * rng.normal((chains,))
    proposed = current * xp.exp(jump)
    precisions = system.precisions.copy()
    precisions[1] = proposed
    old = model.backend.solve_curves(system, noise)
    new = model.backend.solve_curves(system._replace(precisions=precisions), noise)
    gain = (new.explained - old.explained) - (new.log_determinant - old.log_determinant)
    log_ratio = (
        0.5 * (gain.sum(axis=1) + m * n * jump)
        - 0.5 * (proposed - current) * inner(system.mean, system.mean)
        + (
            model.log_prior(model.names.scatter, proposed)
            - model.log_prior(model.names.scatter, current)
        )
    )
    accepted, step = metropolis(xp, rng, log_ratio, step, adapt)
    return state._replace(
        precisions=state.precisions
        | {model.names.scatter: choose(xp, accepted, proposed, current)},
        tuning=state.tuning | {model.names.scatter: step},
    ), xp.where(accepted[:, None, None], new.values, old.values)


def draw_curves(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw c and d together, and with them p_c.

    The paired solve is dear, so there p_c moves on every other sweep only.
    """
    system = _system(model, state)
    noise = rng.normal((system.n_series, *state.curve.shape))
    if model.paired and state.turn % 2 == 0:
        values = model.backend.solve_curves(system, noise).values
    else:
        state, values = _step_precision(model, state, rng, adapt, system, noise)
    curve, scatter, covariate = values[0], values[0] - system.mean, state.covariate
    if model.paired:
        covariate = values[1]
        scatter -= system.slope * covariate
    return state._replace(curve=curve, scatter=scatter, covariate=covariate)


def draw_other_curves(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw c again with each further covariate's d in turn, and then that covariate's precision."""
    for k, series in enumerate(model.others, 1):
        system, name = _system(model, state, k), numbered("covariate", k)
        curve, own = model.backend.solve_curves(system, rng.normal((2, *state.curve.shape))).values
        squares = _residual_squares(model, series, own)
        state = state._replace(
            curve=curve,
            scatter=curve - system.mean - system.slope * own,
            others=with_item(state.others, k - 1, own),
            precisions=state.precisions
            | {name: model.draw_precision(rng, name, series.observations, squares)},
        )
    return state


def _residual_squares(model: Model, series: Series, curve: Array) -> Array:
    residual = model.backend.band_residual(series.gram, series.score, curve)
    return model.xp.maximum(series.sum_squares - inner(curve, residual + series.score), 0.0)


def draw_precisions(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw the precisions from their Gamma conditionals."""
    terms = {field.name: w for field, w in zip(model.fields, state.weights, strict=True)}
    terms[model.names.scatter] = state.scatter
    totals = {name: (v.size / len(v), inner(v, v)) for name, v in terms.items()}
    drawn = {name: model.draw_precision(rng, name, *total) for name, total in totals.items()}
    state = state._replace(precisions=state.precisions | drawn)
    # The two sources' precisions mix fast and are dear, so they take turns. With shared terms
    # the response's is drawn along with those instead.
    if model.shared is not None:
        return state
    name, curve = ("covariate", state.covariate) if state.turn % 2 else ("response", state.curve)
    series = getattr(model, name)
    if isinstance(series, Spectra):
        return draw_band_precisions(model, state, rng, name, curve)
    squares = _residual_squares(model, series, curve)
    precision = model.draw_precision(rng, name, series.observations, squares)
    return state._replace(precisions=state.precisions | {name: precision})
