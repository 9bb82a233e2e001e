"""The step for what persists at a site: its offset, and the size of its seasonal swing."""

from typing import Any

from gpufusion.backend import Array, Random
from gpufusion.backend.base import TINY
from gpufusion.fusion.sampler.model import Model, Size, State, with_item
from gpufusion.mcmc.moves import choose, inner, metropolis


def _split(xp: Any, rng: Random, total: Array, variances: list[Array]) -> Array:
    """Independent normal parts (parts, C, k) with these variances (C,), given their sum."""
    variance = xp.stack(variances)[:, :, None]
    parts = rng.normal((len(variances), *total.shape)) * xp.sqrt(variance)
    return parts + variance / variance.sum(axis=0) * (total - parts.sum(axis=0))


def draw_pattern(model: Model, state: State, rng: Random, adapt: float) -> State:
    """Draw one pattern's size together with every other term's part along that pattern.

    A site's long-run mean is known well, but not which term supplies it. So this draws the
    total by one regression, with a Metropolis step on its marginal for one of the pattern's two
    precisions, and then shares it out. Patterns and precisions take turns.
    """
    assert model.shared is not None
    rounds, index = divmod(state.turn, len(model.shared.patterns))
    pattern, part = model.shared.patterns[index], rounds % 2
    xp, given, size = model.xp, state.precisions, state.sizes[index]
    basis, regressor = pattern.regression.bases
    vector, (in_basis, in_dates) = pattern.coefficients, pattern.norms
    names = (f"{pattern.name}_field", f"{pattern.name}_site")

    # The intercept, the daily fields and e each have a part along the pattern too.
    old_intercept = vector @ state.weights[0] / in_basis
    old_daily = pattern.values @ state.daily / in_dates
    old_scatter = vector @ state.scatter / in_basis
    spatial = [
        1 / (in_basis * given[model.fields[0].name]),
        1 / (in_dates * given[model.names.daily]),
    ]
    local = 1 / (in_basis * given[model.names.scatter])
    old = (size.field + old_intercept + old_daily) @ basis + size.slope * regressor
    old += size.site + old_scatter

    p_y = given["response"][:, None]
    information = p_y * pattern.information + TINY
    residual = vector @ state.score - (pattern.gram_coefficients * state.curve).sum(axis=1)
    observed = old + p_y * residual / information

    def regress(p_field: Array, p_site: Array) -> tuple[Array, Array, Array]:
        root = (1 / information + (1 / p_site + local)[:, None]) ** -0.5
        precision = xp.stack([1 / (1 / p_field + spatial[0] + spatial[1]), xp.ones(local.shape)])
        (field, slope), evidence = pattern.regression.draw(
            rng, xp.stack([root, root])[:, :, None], (root * observed)[:, None], precision
        )
        prior = model.log_prior(names[0], p_field) + model.log_prior(names[1], p_site)
        return field[:, 0], slope[:, 0], evidence[:, 0] + xp.log(root).sum(axis=1) + prior

    precisions, tuning = tuple(given[name] for name in names), dict(state.tuning)
    name, current = names[part], regress(*precisions)
    jumped = precisions[part] * xp.exp(tuning[name] * rng.normal(local.shape))
    proposed = regress(*with_item(precisions, part, jumped))
    accepted, tuning[name] = metropolis(xp, rng, proposed[2] - current[2], tuning[name], adapt)
    precisions = with_item(precisions, part, choose(xp, accepted, jumped, precisions[part]))

    field_total, slope = (choose(xp, accepted, proposed[k], current[k]) for k in (0, 1))
    smooth = field_total @ basis + slope * regressor
    posterior = information + (1 / (1 / precisions[1] + local))[:, None]
    site_total = information * (observed - smooth) + rng.normal(old.shape) * xp.sqrt(posterior)
    site_total /= posterior
    field, intercept, daily = _split(xp, rng, field_total, [1 / precisions[0], *spatial])
    site, scatter = _split(xp, rng, site_total, [1 / precisions[1], local])
    drawn = {
        name: model.draw_precision(rng, name, values.shape[1], inner(values, values))
        for name, values in zip(names, (field, site), strict=True)
    }

    def along(amount: Array) -> Array:
        return vector[:, None] * amount[:, None]

    intercept, daily = intercept - old_intercept, daily - old_daily
    daily_values = daily @ basis
    return state._replace(
        curve=state.curve + along(smooth + site_total - old - daily_values),
        scatter=state.scatter + along(scatter - old_scatter),
        weights=with_item(state.weights, 0, state.weights[0] + along(intercept)),
        values=xp.concatenate([state.values[:1] + along(intercept @ basis), state.values[1:]]),
        daily=state.daily + pattern.values[:, None] * daily[:, None],
        score=state.score - pattern.gram_coefficients * daily_values[:, None],
        sizes=with_item(state.sizes, index, Size(field, site, slope)),
        precisions=given | drawn,
        tuning=tuning,
    )
