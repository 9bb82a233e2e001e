"""Find the parameters, check that they were found, and integrate over them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpufusion.backend import Backend
from gpufusion.bases.knots import compact_groups
from gpufusion.fusion.exact.likelihood import Likelihood
from gpufusion.fusion.exact.mode import JointPrior, Mode, find_mode
from gpufusion.fusion.exact.nodes import Nodes, make_nodes
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.exact.posterior import Posterior, Spread
from gpufusion.fusion.terms import Equation

# A node whose log posterior is this far above the mode's shows that the mode was a lesser one.
_HIGHER = 0.5
_MOST_SEARCHES = 3


class Effort(NamedTuple):
    nodes: int
    groups: int  # of them, as in `Posterior`


@dataclass(frozen=True)
class Solved:
    likelihood: Likelihood
    posterior: Posterior
    mode: Mode
    found: bool  # whether the search reached them, and no node was higher

    def draw(
        self, rng: np.random.Generator, rows: np.ndarray, shape: tuple[int, int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Independent joint draws of the parameters and of the noise-free values at ``rows``.

        Returns the parameters' logarithms (*shape, p), and the values (*shape, rows) in standard
        units. With D the noise's variances, those have the mean ``y - D weights`` and the
        covariance ``D - D Q D``, for Q as in `Likelihood.slope`.
        """
        likelihood, posterior = self.likelihood, self.posterior
        backend, equation, (block,) = likelihood.backend, likelihood.equation, likelihood.blocks
        node = rng.choice(len(posterior.shares), shape, p=posterior.shares)
        noise = block.covariance.noise(equation.values(posterior.logs))
        means = posterior.within @ (block.data.values - noise * posterior.weights)[:, rows]
        values = means[posterior.group[node]]
        for k, logs in enumerate(posterior.typical(equation)):
            spread = Spread.at(likelihood, logs)
            own = block.covariance.noise(spread.values)[0, rows]
            columns = spread.root.take(backend.to_device(rows), axis=1)
            inverse = (
                backend.to_host(columns.T @ columns) - spread.pulls[rows] @ spread.pulls[rows].T
            )
            sizes, axes = np.linalg.eigh(np.diag(own) - own[:, None] * inverse * own)
            root = axes * np.sqrt(np.maximum(sizes, 0.0)) @ axes.T
            chosen = posterior.group[node] == k
            values[chosen] += rng.standard_normal((int(chosen.sum()), len(rows))) @ root
        return posterior.logs[node], values


def solve(
    equation: Equation,
    data: Observations,
    effort: Effort,
    backend: Backend,
    start: np.ndarray | None = None,
) -> Solved:
    """``start`` (p,) is a guess at the parameters' logarithms."""
    likelihood, prior = Likelihood(equation, [data], backend), JointPrior(equation.parameters)
    for _ in range(_MOST_SEARCHES):
        mode = find_mode(likelihood, start)
        nodes = make_nodes(likelihood, mode, effort.nodes)
        heights = nodes.log_likelihood + prior.log_density(nodes.logs)
        highest = heights.max() < mode.log_likelihood + prior.log_density(mode.logs) + _HIGHER
        if highest:
            break
        start = nodes.logs[heights.argmax()]

    # A node whose covariance could not be factorised has no share, and nothing to give.
    usable = np.isfinite(nodes.log_ratio)
    nodes = Nodes(*(part[usable] for part in nodes))
    shares, root = nodes.shares, equation.slopes.root
    slopes = equation.slopes.mean + nodes.slopes @ root.T
    squares = shares @ (slopes**2 + (root @ nodes.slope_covariance * root).sum(axis=2))
    group = compact_groups(nodes.logs, min(effort.groups, len(shares)))
    posterior = Posterior(nodes.logs, shares, group, slopes, squares, nodes.weights)
    return Solved(likelihood, posterior, mode, mode.found and bool(highest))
