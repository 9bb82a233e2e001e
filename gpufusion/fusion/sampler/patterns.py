"""The step for what persists at a site: its offset, and the size of its seasonal swing.

Along a pattern, five independent normal terms have a part at site i:

    size_i = (field + intercept + daily)' basis_i + slope x regressor_i + site_i + scatter_i

The data see only ``size_i``, as one value with a known precision. A site's long-run mean is known
well, but not which term supplies it. So the step draws the first sum and the slope by one
regression, with a Metropolis step on its marginal for one of the pattern's two precisions. It then
draws ``site_i + scatter_i``, and shares each sum out among its terms.

Let a be the pattern's coefficients, and v a term's variance along it. That is one over the term's
precision, divided by a'a for the intercept and the scatter, and by the pattern's sum of squares
over the dates for the daily fields. The conditionals follow from

    observed_i = size_i + a'(score - G c)_i / a'G_i a,    with the precision  I_i = p_y a'G_i a
    observed_i ~ N(sum' basis_i + slope x regressor_i, 1 / I_i + v_site + v_scatter)
    sum ~ N(0, v_field + v_intercept + v_daily),    slope ~ N(0, 1)
"""

from typing import NamedTuple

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
    helper,
    log,
    portable,
    sqrt,
)
from gpufusion.fusion.sampler.model import Model, Pattern, Size, State, with_item
from gpufusion.mcmc.moves import accepts, next_step, stride

# The terms. An array of their variances is (5, 2 C): each chain as it is, and then as proposed.
_FIELD, _INTERCEPT, _DAILY, _SITE, _SCATTER = range(5)
# What is kept for each site.
_OLD, _OLD_SCATTER, _OBSERVED, _INFORMATION = range(4)


@portable
def _variances(
    s: Thread, p_field: Array1, p_site: Array1, p_intercept: Array1, p_daily: Array1,
    p_scatter: Array1, in_basis: float, in_dates: float, moving: int, step: Array1, normal: Array1,
    variances: Array2, prior: Array2,
) -> None:  # fmt: skip
    """``prior`` (2, 2 C) is the regression's: the precisions of the first sum and of the slope."""
    c = s % len(p_field)
    variances[_FIELD, s] = 1 / p_field[c]
    variances[_INTERCEPT, s] = 1 / (in_basis * p_intercept[c])
    variances[_DAILY, s] = 1 / (in_dates * p_daily[c])
    variances[_SITE, s] = 1 / p_site[c]
    variances[_SCATTER, s] = 1 / (in_basis * p_scatter[c])
    if s > c:
        variances[moving, s] *= exp(stride(step[c], normal[c]))
    prior[0, s] = 1 / (variances[_FIELD, s] + variances[_INTERCEPT, s] + variances[_DAILY, s])
    prior[1, s] = 1.0


@helper
def _along(vector: Array1, values: Array3, c: int, k: Lane) -> float:
    total = 0.0
    for j in range(len(vector)):
        total += vector[j] * values[c, j, k]
    return total


@portable
def _spatial_parts(
    c: Thread, k: Lane, coefficients: Array1, values: Array1, in_basis: float, in_dates: float,
    field: Array2, intercept: Array3, daily: Array3, parts: Array3,
) -> None:  # fmt: skip
    """``parts`` (3, C, r) are the first sum, and the intercept's and the daily fields' shares."""
    parts[_INTERCEPT, c, k] = _along(coefficients, intercept, c, k) / in_basis
    parts[_DAILY, c, k] = _along(values, daily, c, k) / in_dates
    parts[0, c, k] = field[c, k] + parts[_INTERCEPT, c, k] + parts[_DAILY, c, k]


@portable
def _observe(
    c: Thread, i: Lane, coefficients: Array1, in_basis: float, gram_coefficients: Array2,
    information: Array1, regressor: Array2, smooth: Array2, site: Array2, slope: Array2,
    scatter: Array3, score: Array3, curve: Array3, p_y: Array1, variances: Array2, kept: Array3,
    scale: Array4, target: Array3, logs: Array2,
) -> None:  # fmt: skip
    """What the data say of each site's size, as a regression for either setting."""
    residual = 0.0
    for j in range(len(coefficients)):
        residual += coefficients[j] * score[c, j, i] - gram_coefficients[j, i] * curve[c, j, i]
    old_scatter = _along(coefficients, scatter, c, i) / in_basis
    old = smooth[c, i] + slope[c, 0] * regressor[0, i] + site[c, i] + old_scatter
    precision = p_y[c] * information[i] + TINY
    observed = old + p_y[c] * residual / precision
    kept[_OLD, c, i] = old
    kept[_OLD_SCATTER, c, i] = old_scatter
    kept[_OBSERVED, c, i] = observed
    kept[_INFORMATION, c, i] = precision
    for proposed in range(2):
        s = c + proposed * len(p_y)
        root = 1 / sqrt(1 / precision + variances[_SITE, s] + variances[_SCATTER, s])
        scale[0, s, 0, i] = root
        scale[1, s, 0, i] = root
        target[s, 0, i] = root * observed
        logs[s, i] = log(root)


@portable
def _judge(
    c: Thread, evidence: Array2, logs: Array1, variances: Array2, moving: int, shape: float,
    rate: float, uniform: Array1, step: Array1, adapt: float, weights: Array3, out: Array2,
) -> None:  # fmt: skip
    """``out`` (3, C) is the setting that holds, its slope, and the next step."""
    s = c + len(step)
    old = 1 / variances[moving, c]
    new = 1 / variances[moving, s]
    gain = evidence[s, 0] - evidence[c, 0] + logs[s] - logs[c]
    accepted = accepts(gain + shape * log(new / old) - rate * (new - old), uniform[c])
    out[0, c] = c + accepted * len(step)
    out[1, c] = weights[int(out[0, c]), 0, weights.shape[2] - 1]
    out[2, c] = next_step(step[c], accepted, adapt)


@helper
def _share(total: float, variance: float, others: float, normal: float) -> float:
    """A normal term given its ``total`` with terms whose variance is ``others``.

    If it has a share s of the total's variance, it is ``N(s total, s others)``.
    """
    share = variance / (variance + others)
    return share * total + sqrt(share * others) * normal


@portable
def _share_field(
    c: Thread, k: Lane, setting: Array1, variances: Array2, weights: Array3, normal: Array3,
    parts: Array3, field: Array2,
) -> None:  # fmt: skip
    """Leave the new sum in ``parts``, with the changes in the other two."""
    s = int(setting[c])
    total = weights[s, 0, k]
    rest = variances[_INTERCEPT, s] + variances[_DAILY, s]
    field[c, k] = _share(total, variances[_FIELD, s], rest, normal[0, c, k])
    left = total - field[c, k]
    intercept = _share(left, variances[_INTERCEPT, s], variances[_DAILY, s], normal[1, c, k])
    parts[0, c, k] = total
    parts[_INTERCEPT, c, k] = intercept - parts[_INTERCEPT, c, k]
    parts[_DAILY, c, k] = left - intercept - parts[_DAILY, c, k]


@portable
def _share_sites(
    c: Thread, i: Lane, setting: Array1, slope: Array1, variances: Array2, regressor: Array2,
    parts: Array3, normal: Array3, kept: Array3, site: Array2, changes: Array3,
) -> None:  # fmt: skip
    """``parts`` are at the sites. ``changes`` (2, C, n) are those of c and of e."""
    s = int(setting[c])
    smooth = parts[0, c, i] + slope[c] * regressor[0, i]
    posterior = kept[_INFORMATION, c, i] + 1 / (variances[_SITE, s] + variances[_SCATTER, s])
    pull = kept[_INFORMATION, c, i] * (kept[_OBSERVED, c, i] - smooth)
    total = (pull + sqrt(posterior) * normal[0, c, i]) / posterior
    site[c, i] = _share(total, variances[_SITE, s], variances[_SCATTER, s], normal[1, c, i])
    changes[0, c, i] = smooth + total - kept[_OLD, c, i] - parts[_DAILY, c, i]
    changes[1, c, i] = total - site[c, i] - kept[_OLD_SCATTER, c, i]


@portable
def _move_curves(
    c: Thread, j: Thread, i: Lane, coefficients: Array1, gram_coefficients: Array2, parts: Array3,
    changes: Array3, curve: Array3, scatter: Array3, values: Array4, score: Array3,
) -> None:  # fmt: skip
    curve[c, j, i] += coefficients[j] * changes[0, c, i]
    scatter[c, j, i] += coefficients[j] * changes[1, c, i]
    values[0, c, j, i] += coefficients[j] * parts[_INTERCEPT, c, i]
    score[c, j, i] -= gram_coefficients[j, i] * parts[_DAILY, c, i]


@portable
def _add_along(
    c: Thread, j: Thread, k: Lane, old: Array3, vector: Array1, change: Array2, new: Array3
) -> None:
    new[c, j, k] = old[c, j, k] + vector[j] * change[c, k]


def _moved_along(model: Model, old: Array, vector: Array, change: Array) -> Array:
    new = model.xp.empty(old.shape)
    model.backend.run(_add_along, old.shape, old, vector, change, new)
    return new


class _Regression(NamedTuple):
    """The regression on one pattern, under 2 C settings: each chain's as it is, and as proposed."""

    variances: Array  # (5, 2 C)
    parts: Array  # (3, C, r): the `_spatial_parts`
    kept: Array  # (4, C, n): by `_observe`
    weights: Array  # (2 C, 1, r + 1): a draw of the first sum, and of the slope
    evidence: Array  # (2 C, 1): the log marginal density of the scaled observations
    log_scale: Array  # (2 C,): what the scaling adds to that


def _precision_names(pattern: Pattern) -> dict[int, str]:
    return {_FIELD: f"{pattern.name}_field", _SITE: f"{pattern.name}_site"}


def _regress(
    model: Model, state: State, rng: Random, pattern: Pattern, size: Size, moving: int
) -> _Regression:
    """Propose a variance for the ``moving`` term, and solve the regression with it and without."""
    xp, run = model.xp, model.backend.run
    basis, regressor = pattern.regression.bases
    chains, n = size.site.shape
    names = _precision_names(pattern)
    terms = *names.values(), model.fields[0], model.names.daily, model.names.scatter
    precisions = [state.precisions[term] for term in terms]
    variances, prior = xp.empty((5, 2 * chains)), xp.empty((2, 2 * chains))
    proposal = moving, state.tuning[names[moving]], rng.normal((chains,))
    run(_variances, (2 * chains,), *precisions, *pattern.norms, *proposal, variances, prior)

    parts, kept, scale, target, logs = model.scratch(
        (3, *size.field.shape), (4, chains, n), (2, 2 * chains, 1, n), (2 * chains, 1, n),
        (2 * chains, n),
    )  # fmt: skip
    vectors = pattern.coefficients, pattern.values, *pattern.norms
    spatial = size.field, state.weights[0], state.daily
    run(_spatial_parts, size.field.shape, *vectors, *spatial, parts)
    known = pattern.coefficients, pattern.norms[0], pattern.gram_coefficients, pattern.information
    old = regressor, parts[0] @ basis, size.site, size.slope, state.scatter
    response = state.score, state.curve, state.precisions["response"]
    run(_observe, (chains, n), *known, *old, *response, variances, kept, scale, target, logs)
    weights, evidence = pattern.regression.draw(rng, scale, target, prior)
    return _Regression(variances, parts, kept, weights, evidence, log_scale=logs.sum(axis=1))


def _share_out(
    model: Model, state: State, rng: Random, pattern: Pattern, regression: _Regression,
    setting: Array, slope: Array,
) -> Size:  # fmt: skip
    """Share the draw of each chain's ``setting`` among the five terms, and move the curves.

    It leaves the changes in the intercept and in the daily fields in ``regression.parts``.
    """
    xp, run = model.xp, model.backend.run
    basis, regressor = pattern.regression.bases
    variances, parts = regression.variances, regression.parts
    chains, _, n = state.curve.shape

    field = xp.empty(parts.shape[1:])
    normal = rng.normal((2, *field.shape))
    run(_share_field, field.shape, setting, variances, regression.weights, normal, parts, field)

    site, changes = xp.empty((chains, n)), xp.empty((2, chains, n))
    at_sites = (parts.reshape(3 * chains, -1) @ basis).reshape(3, chains, n)
    drawn = at_sites, rng.normal((2, chains, n)), regression.kept
    run(_share_sites, site.shape, setting, slope, variances, regressor, *drawn, site, changes)

    curves = state.curve, state.scatter, state.values, state.score
    vectors = pattern.coefficients, pattern.gram_coefficients
    run(_move_curves, state.curve.shape, *vectors, at_sites, changes, *curves)
    return Size(field, site, slope.reshape(chains, 1))


def draw_pattern(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw every term's part along one pattern. Patterns, and their two precisions, take turns."""
    assert model.shared is not None
    rounds, index = divmod(state.turn, len(model.shared.patterns))
    pattern, moving = model.shared.patterns[index], (_FIELD, _SITE)[rounds % 2]
    names = _precision_names(pattern)
    name, chains = names[moving], len(state.curve)
    regression = _regress(model, state, rng, pattern, state.sizes[index], moving)

    marginal = regression.evidence, regression.log_scale, regression.variances
    test = moving, *model.prior(name), rng.uniform((chains,)), state.tuning[name], adapt
    out = model.xp.empty((3, chains))
    model.backend.run(_judge, (chains,), *marginal, *test, regression.weights, out)
    setting, slope, step = out

    size = _share_out(model, state, rng, pattern, regression, setting, slope)
    changes = regression.parts
    intercept = _moved_along(model, state.weights[0], pattern.coefficients, changes[_INTERCEPT])
    precisions = {
        term: model.draw_precision(rng, term, values.shape[1], values * values)
        for term, values in ((names[_FIELD], size.field), (names[_SITE], size.site))
    }
    return state._replace(
        weights=with_item(state.weights, 0, intercept),
        daily=_moved_along(model, state.daily, pattern.values, changes[_DAILY]),
        sizes=with_item(state.sizes, index, size),
        precisions=state.precisions | precisions,
        tuning=state.tuning | {name: step},
    )
