"""Steps for the intercept and slope fields.

When a field moves, either c follows it (e fixed) or e absorbs the move (c fixed). The first mixes
when p_c is large and the second when it is small. A `FieldSystem` shares each move between the
two by their precisions, and so covers both.
"""

from collections.abc import Sequence

from gpufusion.backend import Array, Random
from gpufusion.backend.base import TINY, FieldSystem
from gpufusion.fusion.sampler.model import Model, State, likelihood, rows_of, with_item
from gpufusion.fusion.terms.priors import PRIOR_SHAPE
from gpufusion.mcmc.moves import inner, lattice_draw, metropolis, project

# Over-relaxation (Adler 1981): a draw lands on the far side of its mean from the last one, with
# this correlation. That offsets the drag of neighbouring basis functions on each other. Much more
# would flatter the means' ESS at the cost of the intervals'.
_RELAXATION = 0.5
_RELAXED_SPREAD = ((1 - _RELAXATION) / (1 + _RELAXATION)) ** 0.5

# Where `move_fields` keeps its step lengths (C, m), and the acceptance that they aim for.
BINNED, _ACCEPTANCE = "binned", 0.6
# The rate of tuning some 40 sweeps into warm-up.
_ARRIVING = 0.15


def _system(model: Model, state: State) -> FieldSystem:
    """The state's curves and fields, copied so that the kernels may move them in place."""
    multipliers = model.xp.empty(state.values.shape)
    covariates = iter((state.covariate, *state.others))
    for f, field in enumerate(model.fields):
        multipliers[f] = next(covariates) if field.is_slope else 1.0
    precisions = model.xp.empty((2, len(state.curve)))
    gram, score, precisions[0] = likelihood(model, state, "response")
    precisions[1] = state.precisions[model.names.scatter]
    moving = (state.curve.copy(), state.scatter.copy(), state.values.copy())
    return FieldSystem(gram, score, *moving, multipliers, precisions)


def _moved(state: State, system: FieldSystem, weights: Sequence[Array]) -> State:
    return state._replace(
        curve=system.curve, scatter=system.scatter, values=system.values, weights=tuple(weights)
    )


def _passes(model: Model, state: State) -> range:
    """The first row of each pass. Spectra have many, and their block move does most of the work."""
    return (
        range(model.shape[0]) if model.block is None else range(state.turn % 2, model.shape[0], 2)
    )


def draw_fields(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw intercept and slope together, as they are nearly collinear.

    Basis functions a bandwidth apart share no observation, so each pass takes all of those.
    """
    backend, regression, system = model.backend, model.regression, _system(model, state)
    precision = rows_of(model, state, [field.name for field in model.fields])
    weights, step = [old.copy() for old in state.weights], model.shape[0]
    for first in _passes(model, state):
        scale, target = backend.field_targets(system, first, step)
        fresh, _ = regression.draw(rng, scale, target, precision, _RELAXED_SPREAD)
        for f, drawn in enumerate(fresh):
            drawn = drawn + _RELAXATION * (drawn - state.weights[f][:, first::step])
            weights[f][:, first::step] = drawn
            backend.move_field(system, f, first, step, project(drawn, regression.bases[f]))
    return _moved(state, system, weights)


def move_fields(model: Model, state: State, rng: Random, adapt: float) -> State:
    """The same passes by Metropolis, with a `BinnedRegression`."""
    xp = model.xp
    backend = model.backend
    regression = model.regression
    system = _system(model, state)
    assert regression.binned is not None
    precision = rows_of(model, state, [field.name for field in model.fields])
    weights, lengths = [old.copy() for old in state.weights], state.tuning[BINNED].copy()
    step = model.shape[0]
    for first in _passes(model, state):
        rows = (slice(None), slice(first, None, step))
        scale, residual = backend.field_targets(system, first, step)
        for f in range(len(weights)):
            residual -= scale[f] * system.values[f][rows]
        own = [old[rows] for old in weights]
        moves, changes, log_ratio, rise = regression.binned.propose(
            rng, regression.bases, scale, residual, own, precision, lengths[rows]
        )
        if adapt > _ARRIVING:
            # Far from the mode the test would refuse even a move straight to it.
            log_ratio = rise + len(regression.bases[0])
        accepted, length = metropolis(xp, rng, log_ratio, lengths[rows], adapt, _ACCEPTANCE)
        lengths[rows] = xp.minimum(length, 1 + _RELAXATION)
        for f, (move, change) in enumerate(zip(moves, changes, strict=True)):
            weights[f][rows] += accepted[:, :, None] * move
            change *= accepted[:, :, None]
            change += system.values[f][rows]
            backend.move_field(system, f, first, step, change)
    return _moved(state, system, weights)._replace(tuning=state.tuning | {BINNED: lengths})


def _strength(model: Model, system: FieldSystem, f: int, precision: Array) -> Array:
    """The log of the data's precision for each weight over the prior's, (C, m, r)."""
    scale = model.backend.field_targets(system, 0, 1)[0][f]
    information = project(scale * scale, model.regression.bases[f].T ** 2)
    return model.xp.log(information / precision[:, None, None] + TINY)


def _draw_stretch(model: Model, rng: Random, line: Array, power: Array, rate: Array) -> Array:
    """Draw s (C,), whose logarithm has density ``line`` times ``s^-power exp(-rate / s^2)``."""
    xp, stiffness = model.xp, line[1]
    pull = line[0] + stiffness

    def log_density(log_s: Array) -> Array:
        s = xp.exp(log_s)
        fit = s * (pull[:, None] - 0.5 * stiffness[:, None] * s)
        return fit - power[:, None] * log_s - rate[:, None] / (s * s)

    spacing = 0.5 / xp.sqrt(2 * power + pull * pull / (stiffness + TINY))
    return xp.exp(lattice_draw(xp, rng, spacing, log_density))


def rescale_field(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Stretch one field's weakly observed weights by s, and divide its precision by s^2.

    Those weights only echo the precision, and hold it back in a Gibbs step. The well observed
    ones stay, since the data would not let them move. Warm-up decides which are which. The
    fields take turns.
    """
    f = state.turn % len(model.fields)
    backend, system, name = model.backend, _system(model, state), model.fields[f].name
    basis = model.regression.bases[f]
    precision = state.precisions[name]
    strength = state.tuning[name]
    if adapt:
        strength = strength + 2 * adapt**2 * (_strength(model, system, f, precision) - strength)
    is_strong = strength > 1.0
    strong = state.weights[f] * is_strong
    weak = state.weights[f] - strong
    line = backend.field_line(system, f, project(weak, basis)).sum(axis=2)
    power = 2 * PRIOR_SHAPE + is_strong.sum(axis=(1, 2))
    rate = precision * (model.rates[name] + 0.5 * inner(strong, strong))
    s = _draw_stretch(model, rng, line, power, rate)
    weights = strong + s[:, None, None] * weak
    backend.move_field(system, f, 0, 1, project(weights, basis))
    return _moved(state, system, with_item(state.weights, f, weights))._replace(
        precisions=state.precisions | {name: precision / (s * s)},
        tuning=state.tuning | {name: strength},
    )
