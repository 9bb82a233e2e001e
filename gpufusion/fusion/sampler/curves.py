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
from gpufusion.fusion.sampler.sums import column_square, column_squares, explained_squares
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
    squares = column_square(mean, c, i)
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
    e = new - mean[c, j, i]
    if series == 2:
        new = drawn[first + 1, c, j, i] + relaxation * (
            drawn[first + 1, c, j, i] - covariate[c, j, i]
        )
        covariate[c, j, i] = new
        e -= slope[c, j, i] * new
    scatter[c, j, i] = e


def _system(
    model: Model, state: State, rng: Random, k: int, space: Array
) -> tuple[CurveSystem, Array]:
    """Of c, and if the covariates' coefficients are unknown, of those of covariate k.

    With it come the `_settings`. Its slope, or else its mean, is kept in ``space`` (C, m, n).
    """
    run, name = model.backend.run, model.names.scatter
    chains = len(state.curve)
    gram, score, p_y = likelihood(model, state, "response")
    if not model.paired:
        run(_subtract, space.shape, state.curve, state.scatter, space)
        mean, pair = space, []
        p_x = p_y  # a placeholder, as the solver ignores it without d
    else:
        if k:
            other_series = model.others[k - 1]
            x_gram, x_score = other_series.gram, other_series.score
            p_x = state.precisions[numbered("covariate", k)]
        else:
            x_gram, x_score, p_x = likelihood(model, state, "covariate")
        run(_add, space.shape, state.values[1 + k], 1.0, space)
        mean, pair = state.values[0], [space, x_gram, x_score]
        for other, coefficients in enumerate((state.covariate, *state.others)):
            if other != k:
                mean = mean + (state.values[1 + other] + 1.0) * coefficients
    settings = model.xp.empty((2, 4, chains))
    proposal = state.tuning[name], rng.normal((chains,))
    run(_settings, (chains,), p_y, state.precisions[name], p_x, *proposal, settings)
    return CurveSystem(gram, score, mean, settings[0], *pair), settings


def _draw(model: Model, state: State, rng: Random, adapt: float, k: int, with_p_c: bool) -> State:
    """Draw c with covariate k's d. ``with_p_c``, that comes after a Metropolis step on p_c.

    Given c, p_c is pinned by its m x n residuals and barely moves. With c and d integrated out,
    only the data hold it. In the terms of `draw_curves`, each site adds to its log likelihood

        (m log p_c - p_c mean'mean - log |Q| + b'Q^-1 b) / 2
    """
    backend, name = model.backend, model.names.scatter
    series = 2 if model.paired else 1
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
        marginals = old.log_determinant, old.explained, new.log_determinant, new.explained
        backend.run(_gain, gain.shape, settings, system.mean, *marginals, gain)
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
    """Draw each site's c and d together, from ``N(Q^-1 b, Q^-1)``.

    Given the fields, ``c = mean + S d + e``, with the slopes on the diagonal of S. So

        Q = | p_y G + p_c I    -p_c S                    |    b = | p_y score + p_c mean     |
            | -p_c S           p_x G_x + p_c S^2 + p_d I |        | p_x score_x - p_c S mean |

    Where d is given, it is part of the mean, and only the first block is left. A move in p_c takes
    a second solve, so there is one only on odd turns.
    """
    return _draw(model, state, rng, adapt, k=0, with_p_c=state.turn % 2 == 1)


def _with_noise(
    model: Model, state: State, rng: Random, name: str, data: Series, curve: Array
) -> State:
    """Draw the precision of one source's noise, whose squares are ``y'y - 2 score'c + c'G c``."""
    explained = explained_squares(model.backend, data.gram, data.score, curve).sum(axis=1)
    precision = model.draw_precision(rng, name, data.observations, data.sum_squares - explained)
    return state._replace(precisions=state.precisions | {name: precision})


def draw_other_curves(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw c again with each further covariate's d in turn, and then that covariate's precision."""
    for k, (series, d) in enumerate(zip(model.others, state.others, strict=True), 1):
        state = _draw(model, state, rng, adapt, k, with_p_c=False)
        state = _with_noise(model, state, rng, numbered("covariate", k), series, d)
    return state


def draw_precisions(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw the precisions of the fields, of the scatter, and of a source's noise.

    That of k normal terms has the conditional ``Gamma(shape + k / 2, rate + their squares / 2)``.
    """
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
