"""Weighted settings of the parameters, over which their posterior is integrated.

Each setting costs a factorisation, so there can be only tens of them, and they must be well
placed. A normal distribution about the mode would waste most: the likelihood of a variance is flat
toward zero and falls steeply the other way. So:

1. The derivatives at the mode give a sketch of the likelihood that has that form and costs nothing.
2. Thousands of weighted points are drawn from the sketch times the true prior.
3. A few of those are picked, whose means and variances are close to those of all.
4. Each is weighted by the true likelihood over the sketch, which is importance sampling.

The random numbers are fixed, so a fit does not depend on the seed.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from gpufusion.fusion.exact.likelihood import Likelihood
from gpufusion.fusion.exact.mode import JointPrior, Mode
from gpufusion.fusion.exact.sketch import Sketch

_POINTS, _ROUNDS = 4096, 3
# Proposals are Student's t of these degrees of freedom, so that their tails are the heavier.
_FREEDOM = 12
# A round tempers its weights until so many points are effective, enough to estimate a covariance.
_POINTS_PER_PARAMETER = 5.0
# Each pick may be exchanged for the best of this many others.
_RIVALS = 8
# Weights are tempered until they leave this share of the nodes effective, or else this many.
_EFFECTIVE_SHARE, _ENOUGH = 0.6, 50


class Nodes(NamedTuple):
    """S settings, with what each gives."""

    logs: np.ndarray  # (S, p)
    log_ratio: np.ndarray  # (S,): the likelihood over its sketch
    log_likelihood: np.ndarray  # (S,)
    slopes: np.ndarray  # (S, K): `Solution.slopes`
    slope_covariance: np.ndarray  # (S, K, K): the inverse of `Solution.precision`
    weights: np.ndarray  # (S, N): `Solution.weights`

    @property
    def shares(self) -> np.ndarray:
        """Their probabilities (S,)."""
        return _tempered(self.log_ratio, min(_EFFECTIVE_SHARE * len(self.logs), _ENOUGH))


def effective_count(shares: np.ndarray) -> float:
    """How many equally weighted points these ``shares`` are worth."""
    return float(1 / (shares @ shares))


def _tempered(logs: np.ndarray, least: float) -> np.ndarray:
    """Shares in proportion to ``exp(power x logs)``, for a power of one if ``least`` allows.

    A lower one trades a little bias toward the proposal for not resting on a few points.
    """
    low, high = 0.0, 1.0
    shares = softmax(logs)
    if effective_count(shares) >= least:
        return shares
    for _ in range(20):
        middle = (low + high) / 2
        enough = effective_count(softmax(middle * logs)) >= least
        low, high = (middle, high) if enough else (low, middle)
    return softmax(high * logs)


def _draw_points(
    rng: np.random.Generator, mode: Mode, sketch: Sketch, prior: JointPrior, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points (M, p) and their shares, from proposals that each match the last one's moments."""
    size = len(mode.logs)
    mean, covariance = mode.logs, np.linalg.inv(mode.curvature)
    steps = rng.standard_normal((count, size))
    steps *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
    proposal = -0.5 * (_FREEDOM + size) * np.log1p((steps**2).sum(axis=1) / _FREEDOM)
    for _ in range(_ROUNDS):
        points = mean + rng.permuted(steps, axis=1) @ np.linalg.cholesky(covariance).T
        density = sketch.log_likelihood(prior.clip(points)) + prior.log_density(points)
        shares = _tempered(density - proposal, _POINTS_PER_PARAMETER * size)
        mean = shares @ points
        covariance = ((points - mean).T * shares) @ (points - mean) + 1e-9 * np.eye(size)
    return points, shares


def _pick(
    rng: np.random.Generator, points: np.ndarray, shares: np.ndarray, count: int
) -> np.ndarray:
    """``count`` of the points, drawn by their shares, then exchanged to balance their moments."""
    centred = points - shares @ points
    features = np.column_stack([centred, centred**2, np.exp(centred)])
    features -= shares @ features
    features /= np.sqrt(shares @ features**2) + 1e-12
    rivals = np.searchsorted(shares.cumsum()[:-1], rng.random((count, _RIVALS)))
    chosen = rivals[:, 0].copy()
    total = features[chosen].sum(axis=0)
    for k in 2 * list(range(count)):
        totals = total - features[chosen[k]] + features[rivals[k]]
        best = (totals**2).sum(axis=1).argmin()
        chosen[k], total = rivals[k, best], totals[best]
    return points[chosen]


def make_nodes(likelihood: Likelihood, mode: Mode, count: int) -> Nodes:
    """For a likelihood of one block."""
    equation, backend = likelihood.equation, likelihood.backend
    (block,) = likelihood.blocks
    sketch, logs = Sketch(equation, mode), mode.logs[None]
    if len(mode.logs):
        rng, prior = np.random.default_rng(0), JointPrior(equation.parameters)
        points, shares = _draw_points(rng, mode, sketch, prior, max(_POINTS, 16 * count))
        logs = _pick(rng, points, shares, count)

    def solve(batch: np.ndarray) -> tuple[np.ndarray, ...]:
        values = equation.values(batch)
        solution = likelihood.solve(values, [block.factor(values)])
        slope_covariance = np.linalg.inv(solution.precision)
        return solution.log_likelihood, solution.slopes, slope_covariance, *solution.weights

    size = backend.batch_size(len(block.data) ** 2)
    solved = backend.map(solve, [logs[k : k + size] for k in range(0, len(logs), size)])
    log_likelihood, slopes, covariance, weights = map(np.concatenate, zip(*solved, strict=True))
    log_ratio = log_likelihood - mode.log_likelihood - sketch.log_likelihood(logs)
    return Nodes(logs, log_ratio, log_likelihood, slopes, covariance, weights)
