"""Steps for each site's curves and for the precisions."""

from gpufusion.backend import Array, CurveSystem, Random
from gpufusion.backend.portable import (
    Array1,
    Array2,
    Array3,
    Array4,
    Lane,
    Thread,
    exp,
    log,
    portable,
)
from gpufusion.fusion.sampler.model import (
    COVARIATE_PRIOR_PRECISION,
    RELAXATION,
    RELAXED_SPREAD,
    Model,
    Series,
    Spectra,
    State,
    likelihood,
    numbered,
)
from gpufusion.fusion.sampler.spectra import draw_band_precisions
from gpufusion.fusion.sampler.sums import column_squares, explained_squares
from gpufusion.mcmc.moves import accepts, next_step, stride


@portable
def _settings(
    c: Thread, p_y: Array1, p_c: Array1, p_x: Array1, step: Array1, normal: Array1, out: Array3
) -> None:
    """A `CurveSystem`'s precisions as they are, and with a proposal for p_c: (2, 4, C)."""
    for proposed in range(2):
        out[proposed, 0, c] = p_y[c]
        out[proposed, 1, c] = p_c[c] * exp(proposed * stride(step[c], normal[c]))
        out[proposed, 2, c] = p_x[c]
        out[proposed, 3, c] = COVARIATE_PRIOR_PRECISION


@portable
def _add(c: Thread, j: Thread, i: Lane, values: Array3, constant: float, out: Array3) -> None:
    out[c, j, i] = values[c, j, i] + constant


@portable
def _subtract(c: Thread, j: Thread, i: Lane, left: Array3, right: Array3, out: Array3) -> None:
    out[c, j, i] = left[c, j, i] - right[c, j, i]


@portable
def _gain(
    c: Thread, i: Lane, settings: Array3, mean: Array3, old_determinant: Array2,
    old_explained: Array2, new_determinant: Array2, new_explained: Array2, gain: Array2,
) -> None:  # fmt: skip
    """What the proposal adds to a site's log likelihood, with its curves integrated out."""
    squares = 0.0
    for j in range(mean.shape[1]):
        squares += mean[c, j, i] * mean[c, j, i]
    total = (new_explained[c, i] - old_explained[c, i]) - (
        new_determinant[c, i] - old_determinant[c, i]
    )
    gain[c, i] = (total - (settings[1, 1, c] - settings[0, 1, c]) * squares) / 2


@portable
def _judge(
    c: Thread, settings: Array3, gain: Array1, count: float, shape: float, rate: float,
    uniform: Array1, step: Array1, adapt: float, out: Array2,
) -> None:  # fmt: skip
    """``out`` (3, C) is which setting holds, its p_c, and the next step."""
    old = settings[0, 1, c]
    new = settings[1, 1, c]
    log_ratio = gain[c] + (count / 2 + shape) * log(new / old) - rate * (new - old)
    out[0, c] = accepts(log_ratio, uniform[c])
    out[1, c] = settings[int(out[0, c]), 1, c]
    out[2, c] = next_step(step[c], out[0, c], adapt)


@portable
def _settle(
    c: Thread, j: Thread, i: Lane, drawn: Array4, series: int, setting: Array1, relaxation: float,
    mean: Array3, slope: Array3, curve: Array3, covariate: Array3, scatter: Array3,
) -> None:  # fmt: skip
    """Take c, and d if there are two ``series``, from those ``drawn`` under one ``setting``."""
    first = series * int(setting[c])
    new = drawn[first, c, j, i] + relaxation * (drawn[first, c, j, i] - curve[c, j, i])
    curve[c, j, i] = new
    own = new - mean[c, j, i]
    if series == 2:
        new = drawn[first + 1, c, j, i] + relaxation * (
            drawn[first + 1, c, j, i] - covariate[c, j, i]
        )
        covariate[c, j, i] = new
        own -= slope[c, j, i] * new
    scatter[c, j, i] = own


def _system(
    model: Model, state: State, rng: Random, k: int, space: Array
) -> tuple[CurveSystem, Array]:
    """Of c, and if the covariates' coefficients are unknown, of those of covariate k.

    With it come the `_settings`. Its slope, or else its mean, is kept in ``space`` (C, m, n).
    """
    run, chains, name = model.backend.run, len(state.curve), model.names.scatter
    (gram, score, p_y), settings = (
        likelihood(model, state, "response"),
        model.xp.empty((2, 4, chains)),
    )
    if not model.paired:
        run(_subtract, space.shape, state.curve, state.scatter, space)
        mean, pair, p_x = space, [], p_y
    else:
        if k:
            *pair, p_x = *model.others[k - 1][:2], state.precisions[numbered("covariate", k)]
        else:
            *pair, p_x = likelihood(model, state, "covariate")
        run(_add, space.shape, state.values[1 + k], 1.0, space)
        mean, pair = state.values[0], [space, *pair]
        for other, coefficients in enumerate((state.covariate, *state.others)):
            if other != k:
                mean = mean + (state.values[1 + other] + 1.0) * coefficients
    proposal = state.tuning[name], rng.normal((chains,))
    run(_settings, (chains,), p_y, state.precisions[name], p_x, *proposal, settings)
    return CurveSystem(gram, score, mean, settings[0], *pair), settings


def _draw(model: Model, state: State, rng: Random, adapt: float, k: int, with_p_c: bool) -> State:
    """Draw c with covariate k's d. ``with_p_c``, that comes after a Metropolis step on p_c.

    Given c, p_c is pinned by its m x n residuals and barely moves. With c and d integrated out,
    only the data hold it.
    """
    backend, name, series = model.backend, model.names.scatter, 1 + model.paired
    chains, m, n = shape = state.curve.shape
    space, noise, drawn = model.scratch(shape, (series, *shape), (2 * series, *shape))
    system, settings = _system(model, state, rng, k, space)
    # Far from the mode, as in warm-up, going past it would only do harm.
    relaxation, spread = (0.0, 1.0) if with_p_c or adapt else (RELAXATION, RELAXED_SPREAD)
    old = backend.solve_curves(system, rng.fill(noise, spread), drawn[:series])
    setting = model.zero
    if with_p_c:
        new = backend.solve_curves(system._replace(precisions=settings[1]), noise, drawn[series:])
        gain, out = model.xp.empty((chains, n)), model.xp.empty((3, chains))
        backend.run(_gain, gain.shape, settings, system.mean, *old[1:], *new[1:], gain)
        test = gain.sum(axis=1), float(m * n), *model.prior(name), rng.uniform((chains,))
        backend.run(_judge, (chains,), settings, *test, state.tuning[name], adapt, out)
        setting, precision, step = out
        state = state._replace(
            precisions=state.precisions | {name: precision}, tuning=state.tuning | {name: step}
        )
    moving = state.curve, (state.covariate, *state.others)[k], state.scatter
    backend.run(_settle, shape, drawn, series, setting, relaxation, system.mean, space, *moving)
    return state


def draw_curves(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw c and d together. That takes a second solve if p_c moves, so it does on odd turns."""
    return _draw(model, state, rng, adapt, 0, with_p_c=state.turn % 2 == 1)


def _with_noise(
    model: Model, state: State, rng: Random, name: str, data: Series, curve: Array
) -> State:
    """Draw the precision of one source's noise."""
    explained = explained_squares(model.backend, data.gram, data.score, curve).sum(axis=1)
    precision = model.draw_precision(rng, name, data.observations, data.sum_squares - explained)
    return state._replace(precisions=state.precisions | {name: precision})


def draw_other_curves(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw c again with each further covariate's d in turn, and then that covariate's precision."""
    for k, (series, own) in enumerate(zip(model.others, state.others, strict=True), 1):
        state = _draw(model, state, rng, adapt, k, with_p_c=False)
        state = _with_noise(model, state, rng, numbered("covariate", k), series, own)
    return state


def draw_precisions(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw the precisions from their Gamma conditionals."""
    terms = dict(zip(model.fields, state.weights, strict=True))
    terms[model.names.scatter] = state.scatter
    drawn = {
        name: model.draw_precision(rng, name, v.size / len(v), column_squares(model.backend, v))
        for name, v in terms.items()
    }
    state = state._replace(precisions=state.precisions | drawn)
    # The two sources' precisions mix fast and are dear, so they take turns. With shared terms
    # the response's is drawn along with those instead.
    if model.shared is not None:
        return state
    name, curve = ("covariate", state.covariate) if state.turn % 2 else ("response", state.curve)
    series = getattr(model, name)
    if isinstance(series, Spectra):
        return draw_band_precisions(model, state, rng, name, curve)
    return _with_noise(model, state, rng, name, series, curve)
