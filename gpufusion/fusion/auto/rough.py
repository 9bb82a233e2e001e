"""The response made tame enough for first guesses, and what would mislead the noise's model."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from gpufusion.bases.knots import GOLDEN
from gpufusion.fusion.samples import beyond_fences
from gpufusion.prepare.problem import Problem

# Where this share of the values are equal, no noise at all and many gross errors would fit best.
_MOST_TIED = 0.4


def imputed(values: np.ndarray, side: np.ndarray) -> np.ndarray:
    """With each bound moved beyond its limit, as under one normal distribution for all.

    At their limits, many bounds would make the lake seem far steadier than it is.
    """
    from scipy.optimize import minimize  # slow to import, and only bounds need it

    centre, scale = np.nanmean(values), np.nanstd(values)
    bound = (side != 0) & np.isfinite(values)
    standard = (values - centre) / scale
    numbers = standard[np.isfinite(values) & ~bound]
    limits, sign = standard[bound], side[bound]

    def deviance(guess: np.ndarray) -> float:
        mean, sd = guess[0], np.exp(guess[1])
        total = np.sum(((numbers - mean) / sd) ** 2) / 2 + len(numbers) * guess[1]
        total -= log_ndtr(sign * (mean - limits) / sd).sum()
        return float(total) / (len(numbers) + len(limits))

    mean, log_sd = minimize(deviance, np.zeros(2), bounds=[(-100, 100), (-5, 5)], tol=1e-13).x
    sd = np.exp(log_sd)
    # The bounds take evenly spread quantiles of their tails, so that no seed is needed.
    quantiles = (0.5 + GOLDEN * np.arange(len(limits))) % 1
    beyond = ndtri_exp(np.log(quantiles) + log_ndtr(sign * (mean - limits) / sd))
    standard[bound] = mean - sign * sd * beyond
    return centre + scale * standard


def wild_bounds(problem: Problem) -> np.ndarray:
    """Those that put their sample far beyond all the numbers, as a mistyped limit does."""
    if (side := problem.side) is None:
        return problem.bounds
    outward = side * (problem.response - np.nanmedian(problem.response)) > 0
    return np.asarray(outward & beyond_fences(problem.response, side))


def ties_note(problem: Problem) -> str | None:
    """A warning, if so many values are equal that the noise must be taken as normal."""
    numbers = problem.response[(problem.count > 0) & ~problem.bounds]
    distinct, counts = np.unique(numbers, return_counts=True)
    if counts.max(initial=0) <= max(_MOST_TIED * problem.observations, 2):
        return None
    sign = {0: "<", len(distinct) - 1: ">"}.get(int(counts.argmax()))
    remedy = f" If that value is a limit, write it with {sign}, as in {sign}2." if sign else ""
    return (
        f"{counts.max()} of the response's {problem.observations} values are equal. So its noise "
        f"is taken as normal, and gross errors are not looked for.{remedy}"
    )
