"""The step that trades the intercept against the daily fields."""

from gpufusion.backend import Random
from gpufusion.backend.base import by_chain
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
    sqrt,
)
from gpufusion.fusion.sampler.model import Model, State, with_item
from gpufusion.fusion.sampler.sums import gram_times
from gpufusion.mcmc.moves import LATTICE_POINTS, lattice_draw, lattice_point

# The lattice's spacing in log p, over ``1 / sqrt(2 shape + the number of weights)``.
_SPACING = 1.5


@portable
def _draw_precision(
    c: Thread, seen: Array3, spectrum: Array1, p_daily: Array1, current: Array1, shape: float,
    rate: float, uniforms: Array2, logs: Array2, power: Array2, out: Array1,
) -> None:  # fmt: skip
    """The intercept's precision, with its weights integrated out."""
    r = seen.shape[2]
    for j in range(len(spectrum)):
        squares = 0.0
        for k in range(r):
            squares += seen[c, j, k] * seen[c, j, k]
        power[c, j] = squares * p_daily[c] * p_daily[c]
    spacing = _SPACING / sqrt(2 * shape + r * len(spectrum))
    for k in range(LATTICE_POINTS):
        precision = current[c] * exp(spacing * lattice_point(uniforms, c, k))
        fit = 0.0
        for j in range(len(spectrum)):
            posterior = p_daily[c] * spectrum[j] + precision
            fit += power[c, j] / posterior + r * log(precision / posterior)
        logs[c, k] = fit / 2 + shape * log(precision) - rate * precision
    out[c] = current[c] * exp(spacing * lattice_draw(uniforms, c, logs))


@portable
def _draw_weights(
    c: Thread, j: Thread, k: Lane, spectrum: Array1, p_daily: Array1, precision: Array1,
    normal: Array3, seen: Array3,
) -> None:  # fmt: skip
    """Overwrite what is ``seen`` with the intercept's weights, in the same axes."""
    posterior = p_daily[c] * spectrum[j] + precision[c]
    seen[c, j, k] = (p_daily[c] * seen[c, j, k] + sqrt(posterior) * normal[c, j, k]) / posterior


@portable
def _shift(
    c: Thread, j: Thread, i: Lane, gram: Array4, change: Array3, curve: Array3, values: Array4,
    score: Array3,
) -> None:  # fmt: skip
    curve[c, j, i] += change[c, j, i]
    values[0, c, j, i] += change[c, j, i]
    score[c, j, i] += gram_times(gram, change, c, j, i)


def exchange_intercept(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Share the sum of the intercept and the daily fields out between them afresh.

    The data see only that sum, so steps that move one of them alone cannot. With B the design, the
    sum is ``N(B weights, 1 / p_daily)``, and in the eigenvectors of B'B each weight stands alone.
    There let ``seen`` be B' times the sum, and ``P = p_daily spectrum + p`` for the intercept's
    precision p. The step draws p on a lattice, and then the weights:

        log density of log p = sum ((p_daily seen)^2 / P + log(p / P)) / 2 + shape log p - rate p
        weight ~ N(p_daily seen / P, 1 / P)
    """
    backend, xp = model.backend, model.xp
    shared = model.shared
    name = model.fields[0]
    assert shared is not None
    weights = state.weights[0]
    chains, m, n = state.curve.shape
    total = state.daily + shared.design @ weights
    seen, precision = xp.ascontiguousarray(shared.time_axes @ total), xp.empty((chains,))
    change, *space = model.scratch((chains, m, n), (chains, LATTICE_POINTS), (chains, m))
    known = shared.time_spectrum, state.precisions[model.names.daily]
    prior = state.precisions[name], *model.prior(name), rng.uniform((2, chains))
    backend.run(_draw_precision, (chains,), seen, *known, *prior, *space, precision)
    backend.run(_draw_weights, seen.shape, *known, precision, rng.normal(seen.shape), seen)
    drawn = xp.ascontiguousarray(shared.time_rotation @ seen)
    move = (drawn - weights).reshape(chains * m, -1)
    backend.product(move, model.regression.bases[0], change.reshape(-1, n))
    moving = state.curve, state.values, state.score
    backend.run(_shift, change.shape, by_chain(model.response.gram), change, *moving)
    return state._replace(
        weights=with_item(state.weights, 0, drawn),
        daily=total - shared.design @ drawn,
        precisions=state.precisions | {name: precision},
    )
