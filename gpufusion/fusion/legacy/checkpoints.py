"""The ``auto`` model of a format 2 checkpoint, which held the chains but not what they sample.

So it is set up again as it was then. The pilot had no varying slope and no terms for the
covariate's errors, gave every value the same weight, maximised over the slopes where it now
integrates, and stopped early in a search by L-BFGS.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from gpufusion.backend import get_backend
from gpufusion.fusion.auto.declare import in_basis_form, pilot_slopes
from gpufusion.fusion.auto.setup import set_up
from gpufusion.fusion.declared import Declared
from gpufusion.fusion.exact.likelihood import Likelihood
from gpufusion.fusion.exact.mode import JointPrior
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.exact.propagation import Propagated
from gpufusion.fusion.legacy.covariate import CovariateModel
from gpufusion.fusion.legacy.fits import without_error_terms
from gpufusion.fusion.legacy.parts import with_released_parts
from gpufusion.fusion.sampler.roles import Roles
from gpufusion.fusion.settings import NsdSettings
from gpufusion.fusion.spectra.reduction import Reduction, paired, ridge_slopes, sampled_scores
from gpufusion.fusion.spectra.split import Split
from gpufusion.fusion.terms import Equation, Fixed, Grid, KnotField, Reach
from gpufusion.prepare.problem import Problem


def _search(equation: Equation, blocks: list[Observations]) -> np.ndarray:
    likelihood = Likelihood(equation, blocks, get_backend("numpy"))
    prior = JointPrior(equation.parameters)

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        values = equation.values(logs)
        factors = likelihood.factor(values)
        solution = likelihood.solve(values, factors)
        height = solution.log_likelihood[0] + np.linalg.slogdet(solution.precision[0])[1] / 2
        # With the slopes taken as known, they have no part in the gradient.
        factors = [factored._replace(solved=0 * factored.solved) for factored in factors]
        gradient = likelihood.derivatives(values, factors, solution).gradient
        log_posterior = height + prior.log_density(prior.clip(logs))
        return -log_posterior, -(gradient + prior.derivatives(logs)[0])

    return minimize(
        objective,
        prior.start,
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(prior.low, prior.high, strict=True)),
        options={"maxfun": 60, "gtol": 0.2, "ftol": 0.0, "maxcor": 30},
    ).x


def _pilot(equation: Equation, blocks: list[Observations], start: np.ndarray | None) -> Propagated:
    """In place of `run_pilot`. The search always began at the priors' guesses."""
    return Propagated(equation, blocks, _search(equation, blocks), None)


def _turned(field: KnotField, grid: Grid, weights: np.ndarray, values: np.ndarray) -> KnotField:
    """The same field, on the very functions that the chains' ``weights`` (C, m, r) belong to.

    They are eigenvectors, so rounding decides their signs, and their directions where eigenvalues
    tie. The chains' ``values`` (C, m, n) at the sites show how it fell.
    """
    functions = field.functions(grid)
    sizes, whitener = (functions**2).sum(axis=1), field.basis.whitener.copy()
    if weights.shape[2] != len(functions):
        return field
    overlap = np.tensordot(weights, values @ functions.T, ([0, 1], [0, 1]))
    apart = np.flatnonzero(-np.diff(sizes) > 1e-6 * sizes[1:]) + 1
    for tied in np.split(np.arange(len(sizes)), apart):
        tied_weights = weights[:, :, tied].reshape(-1, len(tied))
        left, _, right = np.linalg.svd(
            np.linalg.pinv(tied_weights.T @ tied_weights) @ overlap[np.ix_(tied, tied)]
        )
        whitener[tied] = left @ right @ whitener[tied]
    return replace(field, basis=replace(field.basis, whitener=whitener))


def _as_sampled(equation: Equation, grid: Grid, state: dict[str, np.ndarray]) -> Equation:
    turned: dict[Reach, Reach] = {
        field: _turned(field, grid, state[f"weights.{f}"], state["values"][f])
        for f, field in enumerate(Roles.of(equation).fields.values())
    }
    terms = [replace(term, reach=turned.get(term.reach, term.reach)) for term in equation.terms]
    return replace(equation, terms=tuple(terms))


def _reduction(spec: NsdSettings, problem: Problem) -> Reduction:
    """Each component had one covariate: the blend of the covariate's that followed it best."""
    reduction = Reduction.fit(problem, spec.n_spectral_basis, alone=True)
    other = reduction.covariate
    sites, scores, weights = sampled_scores(problem, reduction.response, reduction.count)
    expected = other.expected_scores(problem.covariate[problem.site_pixel[sites]], other.signals)[0]
    guides = paired(problem, expected, sites)
    blends = np.stack([ridge_slopes(z, guides, w) for z, w in zip(scores, weights, strict=True)])
    blends[~np.nan_to_num(blends).any(axis=1)] = np.eye(other.signals)[0]
    return replace(reduction, blends=blends)


def declare_as_released(
    spec: NsdSettings, problem: Problem, saved: dict[str, np.ndarray]
) -> tuple[Split, list[Declared]]:
    """The parts and the model of each, given the checkpoint's arrays."""
    split = Split(problem, _reduction(spec, problem) if problem.spectral else None)
    declared = []
    for k, part in enumerate(split.problems):
        prefix = "state." if split.reduction is None else f"state.{k}."
        state = {name.removeprefix(prefix): values for name, values in saved.items()}
        declared.append(_declare_auto(spec, part, state))
    return split, declared


def _declare_auto(spec: NsdSettings, problem: Problem, state: dict[str, np.ndarray]) -> Declared:
    covariate = CovariateModel.fit(problem, spec.correlation, spec._splines, _search)
    setup = set_up(replace(spec, noise="normal"), problem, [covariate])
    terms = [
        replace(term, prior=Fixed(0.0)) if term.name == "slope" else term
        for term in without_error_terms(list(setup.equation.terms))
    ]
    data, ones = setup.data, np.ones(len(setup.data))
    setup = replace(
        setup,
        equation=replace(setup.equation, terms=tuple(terms)),
        data=replace(data, count=ones, scatter=0 * ones, repeats=0 * ones),
        search=_pilot,
    )
    slopes = pilot_slopes(setup)
    declared = in_basis_form(spec, setup, slopes)
    variances = data.gather([part.variance for part in covariate.lake_parts(data.grid.days)])
    usual = variances @ data.count / data.count.sum()
    equation = _as_sampled(declared.equation, data.grid, state)
    equation = with_released_parts(equation, problem, slopes.covariance.diagonal(), usual)
    return declared._replace(equation=equation)
