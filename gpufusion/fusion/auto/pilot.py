"""The most probable parameters of an equation, from a few blocks of its observations."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, erfcinv

from gpufusion.backend import get_backend
from gpufusion.bases.time import usual_gap
from gpufusion.fusion.auto.equation import MOST_BASIS_FUNCTIONS
from gpufusion.fusion.exact.covariance import Covariance
from gpufusion.fusion.exact.likelihood import Likelihood, Solution
from gpufusion.fusion.exact.mode import find_mode
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.exact.propagation import MOST_ROUNDS, Propagated, propagate
from gpufusion.fusion.terms import Equation, Values

# The parameters' logarithms (p,) that suit some blocks of observations best.
Search = Callable[[Equation, list[Observations]], np.ndarray]

# The share of a `Gaussian` shape's power that B-splines miss is erfc(this x how much closer their
# knots are than its time scale).
_SPLINE_CUTOFF = 1.45
# A basis may miss this share of the noise's variance.
NEGLIGIBLE = 0.05


def run_pilot(
    equation: Equation, blocks: list[Observations], start: np.ndarray | None = None,
    rounds: int = MOST_ROUNDS,
) -> Propagated:  # fmt: skip
    """On the host, so that every back end goes on to the very same posterior."""
    backend = get_backend("numpy")
    propagated = propagate(equation, blocks, backend, start, rounds)
    if propagated.samples is not None:
        return propagated
    return propagated._replace(logs=find_mode(Likelihood(equation, blocks, backend), start).logs)


class Slopes(NamedTuple):
    """Of the regressions, in standard units."""

    mean: np.ndarray  # (K,)
    covariance: np.ndarray  # (K, K)
    p_value: float  # of the hypothesis that they are all zero


def estimate_slopes(
    equation: Equation, data: Observations, blocks: list[np.ndarray], values: Values
) -> Slopes:
    """From these ``blocks`` of rows of the ``data``, under one setting of the parameters."""
    backend = get_backend("numpy")
    likelihood = Likelihood(equation, [data.take(rows) for rows in blocks], backend)
    factors = likelihood.factor(values)
    solution = likelihood.solve(values, factors)
    if len(blocks) == 1:
        return slopes_of(equation, solution)

    def score_covariance(*chosen: int) -> np.ndarray:
        """Of the sum of these blocks' scores."""
        every = np.unique(np.concatenate([blocks[k] for k in chosen]))
        pulls = np.zeros((solution.slopes.shape[1], len(every)))
        for k in chosen:
            pulls[:, np.searchsorted(every, blocks[k])] += factors[k].solved[0, :, 1:].T
        return pulls @ Covariance(equation, data.take(every), backend).times(values, pulls).T

    # Blocks share sites and dates, so the score's covariance needs the sandwich form. It is summed
    # over pairs of blocks, as all of them at once would take more memory than the sampler.
    pairs = sum(score_covariance(*pair) for pair in combinations(range(len(blocks)), 2))
    singles = sum(score_covariance(k) for k in range(len(blocks)))
    return slopes_of(equation, solution, np.asarray(pairs - (len(blocks) - 2) * singles))


def slopes_of(equation: Equation, solution: Solution, filling: np.ndarray | None = None) -> Slopes:
    """``filling`` (K, K) is the covariance of the score, if the likelihood was not the true one."""
    precision, whitened = solution.precision[0], solution.slopes[0]
    root = equation.slopes.root
    unit = np.eye(len(whitened))
    bread = root @ np.linalg.inv(precision)
    filling = precision - unit if filling is None else filling
    return Slopes(
        equation.slopes.mean + root @ whitened,
        bread @ (filling + unit) @ bread.T,
        _score_test(precision @ whitened, filling),
    )


def _score_test(score: np.ndarray, covariance: np.ndarray) -> float:
    """The p-value of a zero-mean normal ``score``, in the directions that the data inform."""
    values, vectors = np.linalg.eigh(covariance)
    informed = values > 1e-6 + 1e-9 * values.sum()
    statistic = ((score @ vectors)[informed] ** 2 / values[informed]).sum()
    return float(chdtrc(max(informed.sum(), 1), statistic))


def known_values(equation: Equation, values: Values) -> dict[str, float]:
    """Every parameter by name under one setting, the fixed ones too."""
    parts = [part for term in equation.processes for part in (term.shape, term.reach)]
    every = [equation.noise.variance, *(term.variance for term in equation.processes)]
    every += [parameter for part in parts for parameter in part.by_field().values()]
    return {parameter.name: parameter.of(values).item() for parameter in every}


def basis_size(known: dict[str, float], days: np.ndarray, span: int) -> int:
    """The number of cubic B-splines that can follow the curves which were found.

    A `Gaussian` shape has a little power at frequencies that they cannot show. Where the curves
    dwarf the noise that matters, and the knots go closer until it is negligible.
    """
    noise, curves = known["response"] + known["daily"], known["intercept"] + known["coefficient"]
    refinement = max(float(erfcinv(min(NEGLIGIBLE * noise / curves, 1.0))) / _SPLINE_CUTOFF, 1.0)
    apart = max(known["curve_days"] / refinement, 2 * usual_gap(days))
    return int(np.clip(round(span / apart) + 3, 4, MOST_BASIS_FUNCTIONS))
