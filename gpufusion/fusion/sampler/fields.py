"""Steps for the intercept and slope fields.

When a field moves, either c follows it (e fixed) or e absorbs the move (c fixed). The first mixes
when p_c is large and the second when it is small. Here each e_ij absorbs the share
``p_y G_jj / (p_y G_jj + p_c)`` of the move and c_ij follows with the rest, which covers both. That
is the same as integrating e_ij out.

Given the other rows of c, the data then see row j of the fields through

    u_ij = sum_f x_fij values_fij + e_ij + (score - G c)_ij / G_jj
    u_ij ~ N(sum_f x_fij (weights_fj @ basis_f)_i, 1 / (p_y G_jj) + 1 / p_c)

where x is one for the intercept, and d for a slope. Under the prior ``N(0, 1 / p_f)`` of each
weight, the row's conditional is that of a `FieldRegression`.
"""

from collections.abc import Iterator
from typing import NamedTuple

from gpufusion.backend import Array, Random
from gpufusion.backend.base import TINY, by_chain
from gpufusion.backend.portable import (
    Array1,
    Array2,
    Array3,
    Array4,
    Lane,
    Thread,
    helper,
    minimum,
    portable,
    sqrt,
)
from gpufusion.fusion.sampler.model import RELAXATION, RELAXED_SPREAD, Model, State, likelihood
from gpufusion.fusion.sampler.sums import gram_times
from gpufusion.mcmc.moves import accepts, tuned

# Where `move_fields` keeps its paths' lengths (C, m), and the acceptance that they aim for.
BINNED, _ACCEPTANCE = "binned", 0.8
# The rate of tuning some 40 sweeps into warm-up.
_ARRIVING = 0.15


class FieldSystem(NamedTuple):
    """Curves ``c = values[0] + sum_f covariates[f] * values[1 + f] + e + ...``."""

    gram: Array  # (C or 1, W, m, n)
    score: Array  # (C or 1, m, n)
    p_y: Array  # (C,)
    p_c: Array  # (C,)
    covariates: Array  # (F - 1, C or 1, m, n)
    curve: Array  # (C, m, n)
    scatter: Array  # (C, m, n): e
    values: Array  # (F, C, m, n)

    @classmethod
    def of(cls, model: Model, state: State) -> "FieldSystem":
        gram, score, p_y = likelihood(model, state, "response")
        covariates = state.covariate[None]
        if state.others:
            # A copy, which cannot be kept: the curves' steps overwrite each d where it lies.
            covariates = model.xp.stack([state.covariate, *state.others])
        moving = state.curve, state.scatter, state.values
        p_c = state.precisions[model.names.scatter]
        return cls(by_chain(gram), score, p_y, p_c, covariates, *moving)


@helper
def multiplier(covariates: Array4, f: int, c: int, j: int, i: Lane) -> float:
    """What field f is multiplied by in the curve."""
    if f == 0:
        return 1.0
    return covariates[f - 1, c, j, i]


@portable
def targets(
    c: Thread, row: Thread, i: Lane, gram: Array4, score: Array3, p_y: Array1, p_c: Array1,
    covariates: Array4, curve: Array3, scatter: Array3, values: Array4, first: int, step: int,
    whole: int, scale: Array4, target: Array3,
) -> None:  # fmt: skip
    """The likelihood of rows ``first::step`` of the fields, as a regression with unit noise.

    The mean of the ``whole`` target (C, J, n) is ``sum_f scale[f] * values[f]``, for ``scale``
    (F, C, J, n). Otherwise it comes less that mean. The rows must be a bandwidth or more apart.
    """
    j = first + row * step
    weight = p_c[c] / (gram[c, 0, j, i] + p_c[c] / p_y[c])
    root = sqrt(gram[c, 0, j, i] * weight) + TINY
    residual = score[c, j, i] - gram_times(gram, curve, c, j, i)
    total = root * scatter[c, j, i] + weight * residual / root
    for f in range(len(scale)):
        scaled = root * multiplier(covariates, f, c, j, i)
        scale[f, c, row, i] = scaled
        if whole:
            total += scaled * values[f, c, j, i]
    target[c, row, i] = total


@portable
def follow(
    c: Thread, row: Thread, i: Lane, gram: Array4, score: Array3, p_y: Array1, p_c: Array1,
    covariates: Array4, curve: Array3, scatter: Array3, values: Array4, first: int, step: int,
    field: int, amount: Array2, changes: Array4,
) -> None:  # fmt: skip
    """Move rows ``first::step`` of the fields from ``field`` on, and c and e with them.

    They move by ``amount`` (C, J) times ``changes`` (C, J, fields, n).
    """
    j = first + row * step
    if amount[c, row] != 0.0:
        moved = 0.0
        for k in range(changes.shape[2]):
            change = amount[c, row] * changes[c, row, k, i]
            values[field + k, c, j, i] += change
            moved += change * multiplier(covariates, field + k, c, j, i)
        absorbed = moved * gram[c, 0, j, i] / (gram[c, 0, j, i] + p_c[c] / p_y[c])
        curve[c, j, i] += moved - absorbed
        scatter[c, j, i] -= absorbed


@portable
def _relax(
    c: Thread, row: Thread, k: Lane, first: int, step: int, weights: Array3, drawn: Array3
) -> None:
    """Move the weights past those ``drawn``, and leave the move in place of the draw."""
    move = (1 + RELAXATION) * (drawn[c, row, k] - weights[c, first + row * step, k])
    weights[c, first + row * step, k] += move
    drawn[c, row, k] = move


@portable
def _judge(
    c: Thread, row: Thread, first: int, step: int, move: Array3, log_ratio: Array2, excuse: float,
    uniform: Array2, adapt: float, weights: Array3, lengths: Array2, accepted: Array2,
) -> None:  # fmt: skip
    j = first + row * step
    accepted[c, row] = accepts(log_ratio[c, row] + excuse, uniform[c, row])
    length = tuned(lengths[c, j], accepted[c, row], adapt, _ACCEPTANCE)
    lengths[c, j] = minimum(length, 1 + RELAXATION)
    if accepted[c, row] > 0.0:
        for k in range(move.shape[2]):
            weights[c, j, k] += move[c, row, k]


class _Pass(NamedTuple):
    """Rows ``first::step`` of the fields, J in all, as a regression with unit noise."""

    first: int
    step: int
    scale: Array  # (F, C, J, n)
    target: Array  # (C, J, n)
    space: list[Array]  # (C, J, F, n) each, to work in


def _passes(
    model: Model, state: State, system: FieldSystem, *, whole: bool, spaces: int
) -> Iterator[_Pass]:
    """Each pass's `targets`, given the moves so far. Its arrays last until the next pass.

    Basis functions a bandwidth apart share no observation, so a pass takes all of those. Spectra
    have many passes, and their block move does most of the work, so they take turns.
    """
    step, m, n = model.shape
    fields, chains = system.values.shape[:2]
    for first in range(step) if model.block is None else range(state.turn % 2, step, 2):
        rows = len(range(first, m, step))
        shape, by_field = (chains, rows, n), (chains, rows, fields, n)
        scale, target, *space = model.scratch((fields, *shape), shape, *[by_field] * spaces)
        model.backend.run(targets, shape, *system, first, step, int(whole), scale, target)
        yield _Pass(first, step, scale, target, space)


def _side_by_side(model: Model, state: State) -> tuple[Array, Array]:
    """A copy of the fields' weights (C, m, R), and their precisions (F, C)."""
    precisions = model.xp.concatenate([state.precisions[name] for name in model.fields])
    return model.xp.concatenate(state.weights, axis=2), precisions.reshape(len(model.fields), -1)


def draw_fields(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw intercept and slope together, as they are nearly collinear. The draw is over-relaxed."""
    run, regression = model.backend.run, model.regression
    system = FieldSystem.of(model, state)
    weights, precision = _side_by_side(model, state)
    for first, step, scale, target, space in _passes(model, state, system, whole=True, spaces=1):
        drawn, _ = regression.draw(rng, scale, target, precision, RELAXED_SPREAD)
        run(_relax, drawn.shape, first, step, weights, drawn)
        changes = regression.values(drawn, out=space[0])
        run(follow, target.shape, *system, first, step, 0, model.one, changes)
    return state._replace(weights=tuple(regression.split(weights)))


def move_fields(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Sample the conditionals of `draw_fields` by Metropolis, with a `BinnedRegression`."""
    xp, run = model.xp, model.backend.run
    regression = model.regression
    assert regression.binned is not None
    system = FieldSystem.of(model, state)
    weights, precision = _side_by_side(model, state)
    lengths = state.tuning[BINNED].copy()
    for first, step, scale, residual, space in _passes(model, state, system, whole=False, spaces=2):
        current = xp.ascontiguousarray(weights[:, first::step])
        length = xp.ascontiguousarray(lengths[:, first::step])
        move, changes, rise, log_ratio = regression.binned.propose(
            rng, scale, residual, weights=current, prior=precision, length=length, space=space
        )
        # Far from the mode the test would refuse even a move straight to it.
        test = (rise, float(regression.sizes[0])) if adapt > _ARRIVING else (log_ratio, 0.0)
        accepted, uniform = xp.empty(rise.shape), rng.uniform(rise.shape)
        updated = weights, lengths, accepted
        run(_judge, rise.shape, first, step, move, *test, uniform, adapt, *updated)
        run(follow, residual.shape, *system, first, step, 0, accepted, changes)
    return state._replace(
        weights=tuple(regression.split(weights)), tuning=state.tuning | {BINNED: lengths}
    )
