"""Steps for the lake-wide series and for each date's spatial field.

On date t, with the intercept's basis A (r, n) and the counts N, the response less the curves is

    residual ~ N(lake_t + A' daily_t, (p_y N)^-1),    daily_t ~ N(0, I / p_daily)

``A N A'`` has the eigenvectors U and the eigenvalues ``spectrum``. In those axes the field's
weights are independent, and the data enter as ``z = U'A N (residual - lake_t)``.
"""

from typing import NamedTuple

from gpufusion.backend import Array, Random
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
    portable,
    sqrt,
    where,
)
from gpufusion.fusion.sampler.model import Model, Shared, State
from gpufusion.mcmc.moves import accepts, next_step, project, stride

# Rounding could leave a date's information about the lake-wide series at zero or below.
_LEAST_COUNT = 1e-12


class _Residuals(NamedTuple):
    """The response less the curves, reduced to what the two date terms need."""

    sums: Array  # (2, C, T): over the sites, of the residuals and of their squares, by their counts
    rotated: Array  # (T, C, r): projected on each date's eigenvectors


@helper
def curve_at(design: Array2, functions: Array2, curve: Array3, c: int, t: int, i: Lane) -> float:
    """A site's curve on date t."""
    total = 0.0
    for j in range(int(functions[t, 0]), int(functions[t, 1])):
        total += design[t, j] * curve[c, j, i]
    return total


@portable
def _weigh_rest(
    c: Thread, t: Thread, i: Lane, first: int, target: Array3, count: Array2, lake: Array2,
    daily: Array3,
) -> None:  # fmt: skip
    """Overwrite the ``daily`` fields with what the date terms leave, times its count."""
    daily[c, t, i] = count[t, first + i] * (target[c, t, first + i] - lake[c, t] - daily[c, t, i])


@portable
def _score(
    c: Thread, j: Thread, i: Lane, first: int, design: Array2, dates: Array2, rest: Array3,
    score: Array3,
) -> None:  # fmt: skip
    total = 0.0
    for t in range(int(dates[j, 0]), int(dates[j, 1])):
        total += design[t, j] * rest[c, t, i]
    score[c, j, first + i] = total


@portable
def _weigh_residuals(
    c: Thread, t: Thread, i: Lane, first: int, target: Array3, count: Array2, design: Array2,
    functions: Array2, curve: Array3, out: Array4,
) -> None:  # fmt: skip
    residual = target[c, t, first + i] - curve_at(design, functions, curve, c, t, first + i)
    out[0, c, t, i] = count[t, first + i] * residual
    out[1, c, t, i] = count[t, first + i] * residual * residual


def _target(shared: Shared, state: State) -> Array:
    """The response as it would be with normal noise, (C or 1, T, n)."""
    return shared.response if state.shifts is None else state.shifts.target


def update_score(model: Model, shared: Shared, state: State) -> None:
    """Overwrite the curves' score with that of the response less the date terms."""
    run = model.backend.run
    basis = model.regression.bases[0]
    chains, m, n = state.score.shape

    def fill(sites: slice) -> None:
        rest, first = project(state.daily, basis[:, sites]), sites.start
        run(_weigh_rest, rest.shape, first, _target(shared, state), shared.count, state.lake, rest)
        threads = chains, m, rest.shape[2]
        run(_score, threads, first, shared.design, shared.dates, rest, state.score)

    model.backend.map(fill, model.backend.blocks(n, state.lake.size, streamed=True))


def _residuals(model: Model, shared: Shared, state: State) -> _Residuals:
    backend, basis = model.backend, model.regression.bases[0]
    given = _target(shared, state), shared.count, shared.design, shared.functions, state.curve

    def reduce(sites: slice) -> tuple[Array, Array]:
        weighted = model.xp.empty((2, *state.lake.shape, sites.stop - sites.start))
        backend.run(_weigh_residuals, weighted.shape[1:], sites.start, *given, weighted)
        sums = project(weighted, model.xp.ones((weighted.shape[3], 1)))[..., 0]
        return sums, project(weighted[0], basis[:, sites].T)

    parts = backend.map(reduce, backend.blocks(basis.shape[1], state.lake.size, streamed=True))
    # Each sum starts from its first block and not from zero, which saves a call.
    sums, projected = (sum(rest, first) for first, *rest in zip(*parts, strict=True))
    return _Residuals(sums, projected.transpose(1, 0, 2) @ shared.rotation)


@portable
def _lake_targets(
    c: Thread, k: Thread, first: int, spectrum: Array2, ones: Array2, counts: Array1, sums: Array3,
    rotated: Array3, p_y: Array1, p_daily: Array1, mean: Array2, out: Array3,
) -> None:  # fmt: skip
    """A regression's scale and target (2, C, w), for the series less its ``mean`` on a window."""
    t = first + k
    count = counts[t]
    total = sums[0, c, t]
    for axis in range(spectrum.shape[1]):
        explained = ones[t, axis] / (spectrum[t, axis] + p_daily[c] / p_y[c])
        count -= explained * ones[t, axis]
        total -= explained * rotated[t, c, axis]
    root = sqrt(p_y[c] * maximum(count, _LEAST_COUNT))
    out[0, c, k] = root
    out[1, c, k] = p_y[c] * total / root - root * mean[c, k]


def _draw_lake(
    model: Model, shared: Shared, state: State, rng: Random, residuals: _Residuals
) -> Array:
    """The lake-wide series (C, T), a `Window` at a time, with the daily fields integrated out.

    With ``ones = U'A N 1``, each date is then one normal observation of it, with the precision

        p_y (sum N - sum ones^2 / (spectrum + p_daily / p_y))
    """
    lake, unit = state.lake.copy(), model.xp.ones((1, len(state.lake)))
    precisions = state.precisions["response"], state.precisions[model.names.daily]
    given = shared.spectrum, shared.ones, shared.counts, *residuals, *precisions
    for dates, pull, regression in shared.windows:
        mean = lake @ pull
        out = model.xp.empty((2, *mean.shape))
        model.backend.run(_lake_targets, mean.shape, dates.start, *given, mean, out)
        scale, target = out.reshape(2, len(lake), 1, -1)
        weights, _ = regression.draw(rng, scale[None], target, unit)
        lake[:, dates] = mean + weights[:, 0] @ regression.bases[0]
    return lake


@portable
def _marginal_terms(
    c: Thread, k: Lane, spectrum: Array2, ones: Array2, lake: Array2, p_y: Array1, p_daily: Array1,
    step: Array1, normal: Array1, rotated: Array3, terms: Array4,
) -> None:  # fmt: skip
    """Take the series off ``rotated``, and sum what each axis adds to the marginal likelihood.

    ``terms`` (2, 2, C, r) are for ``p_daily / p_y`` as it is, and as proposed: the squares that the
    fields explain, and the log determinant.
    """
    for t in range(len(spectrum)):
        rotated[t, c, k] -= lake[c, t] * ones[t, k]
    for proposed in range(2):
        ratio = p_daily[c] / p_y[c] * exp(proposed * stride(step[c], normal[c]))
        explained = 0.0
        log_determinant = 0.0
        for t in range(len(spectrum)):
            explained += rotated[t, c, k] * rotated[t, c, k] / (spectrum[t, k] + ratio)
            log_determinant += log(1 + spectrum[t, k] * (1 / ratio))
        terms[proposed, 0, c, k] = explained
        terms[proposed, 1, c, k] = log_determinant


@portable
def _draw_precisions(
    c: Thread, terms: Array3, sums: Array3, counts: Array1, within: Array1, lake: Array2,
    p_y: Array1, p_daily: Array1, step: Array1, normal: Array1, uniform: Array1, gamma: Array1,
    shape: float, y_rate: float, daily_shape: float, daily_rate: float, adapt: float, out: Array2,
) -> None:  # fmt: skip
    """A Metropolis step on ``p_daily / p_y`` with p_y integrated out, and then p_y's Gamma draw.

    For that ratio q, the conditionals are

        rate(q) = y_rate + daily_rate q + (squares - sum z^2 / (spectrum + q)) / 2
        density of log q = q^daily_shape rate(q)^-shape / prod sqrt(1 + spectrum / q)
        p_y ~ Gamma(shape, rate(q))

    ``out`` (3, C) is p_y, p_daily and the next step.
    """
    squares = within[c]
    for t in range(len(counts)):
        squares += sums[1, c, t] + lake[c, t] * (lake[c, t] * counts[t] - 2 * sums[0, c, t])
    old = p_daily[c] / p_y[c]
    new = old * exp(stride(step[c], normal[c]))
    old_rate = y_rate + daily_rate * old + maximum(squares - terms[0, 0, c], 0.0) / 2
    new_rate = y_rate + daily_rate * new + maximum(squares - terms[1, 0, c], 0.0) / 2
    log_ratio = daily_shape * log(new / old) - (terms[1, 1, c] - terms[0, 1, c]) / 2
    accepted = accepts(log_ratio - shape * log(new_rate / old_rate), uniform[c])
    out[0, c] = gamma[c] / where(accepted > 0.0, new_rate, old_rate)
    out[1, c] = out[0, c] * where(accepted > 0.0, new, old)
    out[2, c] = next_step(step[c], accepted, adapt)


@portable
def _draw_daily(
    t: Thread, c: Thread, k: Lane, spectrum: Array2, p_y: Array1, p_daily: Array1, normal: Array3,
    rotated: Array3,
) -> None:  # fmt: skip
    """Overwrite the ``rotated`` residuals with a draw of the fields, in the same axes."""
    precision = p_y[c] * spectrum[t, k] + p_daily[c]
    rotated[t, c, k] = (p_y[c] * rotated[t, c, k] + sqrt(precision) * normal[t, c, k]) / precision


def _update_precisions(
    model: Model, shared: Shared, state: State, rng: Random, adapt: float, residuals: _Residuals
) -> State:
    """Draw p_y and p_daily, with the daily fields integrated out.

    On the way it takes the lake-wide series off ``residuals.rotated``, which leaves z.
    """
    xp, run = model.xp, model.backend.run
    name = model.names.daily
    sums, rotated = residuals
    _, chains, r = rotated.shape
    precisions = state.precisions["response"], state.precisions[name]
    proposal = state.lake, *precisions, state.tuning[name], rng.normal((chains,))
    terms, out = xp.empty((2, 2, chains, r)), xp.empty((3, chains))
    run(_marginal_terms, (chains, r), shared.spectrum, shared.ones, *proposal, rotated, terms)

    y_shape, y_rate = model.prior("response")
    daily_shape, daily_rate = model.prior(name)
    shape = y_shape + daily_shape + model.response.observations / 2
    totals = terms.sum(axis=3), sums, shared.counts, shared.within
    variates = rng.uniform((chains,)), rng.gamma(shape, (chains,))
    priors = shape, y_rate, daily_shape, daily_rate
    run(_draw_precisions, (chains,), *totals, *proposal, *variates, *priors, adapt, out)
    p_y, p_daily, step = out
    return state._replace(
        precisions=state.precisions | {"response": p_y, name: p_daily},
        tuning=state.tuning | {name: step},
    )


def _draw_daily_fields(model: Model, shared: Shared, state: State, rng: Random, z: Array) -> Array:
    """Their weights (C, T, r). It overwrites ``z`` (T, C, r).

    Along each axis a weight is ``N(p_y z / P, 1 / P)``, for ``P = p_y spectrum + p_daily``.
    """
    precisions = state.precisions["response"], state.precisions[model.names.daily]
    model.backend.run(_draw_daily, z.shape, shared.spectrum, *precisions, rng.normal(z.shape), z)
    daily = (shared.rotation @ z.transpose(0, 2, 1)).transpose(2, 0, 1)
    return model.xp.ascontiguousarray(daily)


def draw_dates(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw the lake-wide series, then both precisions, then the daily fields.

    The fields are integrated out until last. In each date's eigenbasis that is a division.
    """
    shared = model.shared
    assert shared is not None
    residuals = _residuals(model, shared, state)
    state = state._replace(lake=_draw_lake(model, shared, state, rng, residuals))
    state = _update_precisions(model, shared, state, rng, adapt, residuals)
    state = state._replace(daily=_draw_daily_fields(model, shared, state, rng, residuals.rotated))
    update_score(model, shared, state)
    return state
