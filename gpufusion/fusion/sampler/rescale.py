"""The step that moves a field's precision together with the weights that the data barely see."""

from gpufusion.backend import Array, Random
from gpufusion.backend.base import TINY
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
    where,
)
from gpufusion.fusion.sampler.fields import FieldSystem, follow, multiplier
from gpufusion.fusion.sampler.model import Model, State, with_item
from gpufusion.fusion.sampler.sums import gram_square, gram_times
from gpufusion.mcmc.moves import LATTICE_POINTS, lattice_draw, lattice_point

# A weight is well observed if the log of the data's precision for it over the prior's exceeds this.
_STRONG = 1.0
# The lattice's spacing in log s, over a rough standard deviation of it.
_SPACING = 0.5


@portable
def _information(
    c: Thread, j: Thread, i: Lane, gram: Array4, score: Array3, p_y: Array1, p_c: Array1,
    covariates: Array4, curve: Array3, scatter: Array3, values: Array4, f: int, out: Array3,
) -> None:  # fmt: skip
    """The data's precision for the field's value, with e integrated out."""
    by = multiplier(covariates, f, c, j, i)
    out[c, j, i] = by * by * p_c[c] * gram[c, 0, j, i] / (gram[c, 0, j, i] + p_c[c] / p_y[c])


@portable
def _track(
    c: Thread, j: Thread, k: Lane, old: Array3, precision: Array1, rate: float, information: Array3
) -> None:
    """Overwrite the weights' ``information`` with a running mean of their strength."""
    strength = log(information[c, j, k] / precision[c] + TINY)
    information[c, j, k] = old[c, j, k] + rate * (strength - old[c, j, k])


@portable
def _weak(c: Thread, j: Thread, k: Lane, strength: Array3, weights: Array3, weak: Array3) -> None:
    weak[c, j, k] = where(strength[c, j, k] > _STRONG, 0.0, weights[c, j, k])


@portable
def line(
    c: Thread, i: Lane, gram: Array4, score: Array3, p_y: Array1, p_c: Array1, covariates: Array4,
    curve: Array3, scatter: Array3, values: Array4, f: int, direction: Array3, followed: Array3,
    terms: Array3,
) -> None:  # fmt: skip
    """Each site's slope and curvature, ``terms`` (2, C, n), along ``direction`` (C, m, n).

    Moving field f by ``t * direction`` adds ``t slope - t^2 curvature / 2`` to the log density of
    the data and e. ``followed`` is space for c's part of the move.
    """
    ratio = p_c[c] / p_y[c]
    slope = 0.0
    curvature = 0.0
    for j in range(curve.shape[1]):
        moved = multiplier(covariates, f, c, j, i) * direction[c, j, i]
        absorbed = moved * gram[c, 0, j, i] / (gram[c, 0, j, i] + ratio)
        followed[c, j, i] = moved - absorbed
        residual = score[c, j, i] - gram_times(gram, curve, c, j, i)
        slope += (moved - absorbed) * residual + ratio * absorbed * scatter[c, j, i]
        curvature += gram_square(gram, followed, c, j, i) + ratio * absorbed * absorbed
    terms[0, c, i] = p_y[c] * slope
    terms[1, c, i] = p_y[c] * curvature


@portable
def _stretch(
    c: Thread, terms: Array2, strength: Array3, weights: Array3, precision: Array1,
    prior_shape: float, prior_rate: float, uniforms: Array2, logs: Array2, stretched: Array3,
    out: Array2,
) -> None:  # fmt: skip
    """Draw s, whose logarithm has the `line`'s density times ``s^-power exp(-rate / s^2)``.

    ``stretched`` comes as the weak weights, and leaves as all the new ones. ``out`` (2, C) is
    ``s - 1`` and the new precision.
    """
    power = 2 * prior_shape
    squares = 0.0
    for j in range(weights.shape[1]):
        for k in range(weights.shape[2]):
            is_strong = where(strength[c, j, k] > _STRONG, 1.0, 0.0)
            power += is_strong
            squares += is_strong * weights[c, j, k] * weights[c, j, k]
    rate = precision[c] * (prior_rate + squares / 2)
    stiffness = terms[1, c]
    pull = terms[0, c] + stiffness
    spacing = _SPACING / sqrt(2 * power + pull * pull / (stiffness + TINY))
    for k in range(LATTICE_POINTS):
        log_s = spacing * lattice_point(uniforms, c, k)
        s = exp(log_s)
        logs[c, k] = s * (pull - stiffness * s / 2) - power * log_s - rate / (s * s)
    s = exp(spacing * lattice_draw(uniforms, c, logs))
    for j in range(weights.shape[1]):
        for k in range(weights.shape[2]):
            stretched[c, j, k] = weights[c, j, k] + (s - 1) * stretched[c, j, k]
    out[0, c] = s - 1
    out[1, c] = precision[c] / (s * s)


def _strength(model: Model, state: State, system: FieldSystem, f: int, adapt: float) -> Array:
    """Of each of the field's weights, (C, m, r). It is fixed once warm-up is over."""
    backend = model.backend
    name = model.fields[f]
    shape = state.curve.shape
    if not adapt:
        return state.tuning[name]
    old = state.tuning[name]
    (by_site,) = model.scratch(shape)
    backend.run(_information, shape, *system, f, by_site)
    strength = backend.product(by_site.reshape(-1, shape[2]), model.regression.squares(f).T)
    strength = strength.reshape(old.shape)
    backend.run(_track, old.shape, old, state.precisions[name], 2 * adapt**2, strength)
    return strength


def rescale_field(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Stretch one field's weakly observed weights by s, and divide its precision by s^2.

    Those weights only echo the precision, and hold it back in a Gibbs step. The well observed
    ones stay, since the data would not let them move. Warm-up decides which are which. The
    fields take turns.

    With the field's precision p, its k well observed weights w, and the `line` along the others,
    log s has the log density

        (s - 1) slope - (s - 1)^2 curvature / 2 - (2 shape + k) log s - p (rate + w'w / 2) / s^2
    """
    backend, xp = model.backend, model.xp
    f = state.turn % len(model.fields)
    name = model.fields[f]
    weights = state.weights[f]
    system = FieldSystem.of(model, state)
    strength, moved = _strength(model, state, system, f, adapt), xp.empty(weights.shape)
    chains, m, n = shape = state.curve.shape
    direction, followed, terms, logs = model.scratch(
        shape, shape, (2, chains, n), (chains, LATTICE_POINTS)
    )
    backend.run(_weak, weights.shape, strength, weights, moved)
    basis = model.regression.bases[f]
    backend.product(moved.reshape(chains * m, -1), basis, direction.reshape(-1, n))
    backend.run(line, (chains, n), *system, f, direction, followed, terms)
    given = terms.sum(axis=2), strength, weights, state.precisions[name], *model.prior(name)
    out = xp.empty((2, chains))
    backend.run(_stretch, (chains,), *given, rng.uniform((2, chains)), logs, moved, out)
    amount, changes = out[0].reshape(chains, 1), direction.reshape(chains, m, 1, n)
    backend.run(follow, shape, *system, 0, 1, f, amount, changes)
    return state._replace(
        weights=with_item(state.weights, f, moved),
        precisions=state.precisions | {name: out[1]},
        tuning=state.tuning | {name: strength},
    )
