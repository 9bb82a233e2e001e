"""Find the parameters, check that they were found, and integrate over them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpufusion.backend import Backend
from gpufusion.bases.knots import compact_groups
from gpufusion.fusion.exact.likelihood import Likelihood
from gpufusion.fusion.exact.mode import JointPrior, Mode, find_mode, leaned
from gpufusion.fusion.exact.nodes import Nodes, make_nodes
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.exact.posterior import Conditioning, Posterior
from gpufusion.fusion.exact.propagation import propagate
from gpufusion.fusion.samples import Samples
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
    samples: Samples | None = None  # if the likelihood is that of their stand-ins

    def draw(
        self, rng: np.random.Generator, rows: np.ndarray, shape: tuple[int, int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Independent joint draws of the parameters and of the noise-free values at ``rows``.

        Returns the parameters' logarithms (*shape, p), and the values (*shape, rows) in standard
        units. With D the noise's variances, those have the mean ``y - D weights`` and the
        covariance ``D - D Q D``, for Q as in `Likelihood.derivatives`.
        """
        likelihood, posterior = self.likelihood, self.posterior
        backend, equation = likelihood.backend, likelihood.equation
        (block,) = likelihood.blocks
        node = rng.choice(len(posterior.shares), shape, p=posterior.shares)
        noise = block.covariance.noise(equation.values(posterior.logs))
        means = posterior.within @ (block.data.values - noise * posterior.weights)[:, rows]
        values = means[posterior.group[node]]
        for k, logs in enumerate(posterior.typical(equation)):
            conditioning = Conditioning.at(likelihood, logs)
            row_noise = block.covariance.noise(conditioning.values)[0, rows]
            columns = conditioning.root.take(backend.to_device(rows), axis=1)
            pulls = conditioning.pulls
            inverse = backend.to_host(columns.T @ columns) - pulls[rows] @ pulls[rows].T
            covariance = np.diag(row_noise) - row_noise[:, None] * inverse * row_noise
            eigenvalues, axes = np.linalg.eigh(covariance)
            root = axes * np.sqrt(np.maximum(eigenvalues, 0.0)) @ axes.T
            chosen = posterior.group[node] == k
            values[chosen] += rng.standard_normal((int(chosen.sum()), len(rows))) @ root
        return posterior.logs[node], values


def _search(likelihood: Likelihood, start: np.ndarray, count: int) -> tuple[Mode, Nodes, bool]:
    """The mode, ``count`` nodes about it, and whether it was reached and tops them."""
    prior = JointPrior(likelihood.equation.parameters)
    for _ in range(_MOST_SEARCHES):
        mode = find_mode(likelihood, start)
        nodes = make_nodes(likelihood, mode, count)
        heights = nodes.log_likelihood + prior.log_density(nodes.logs)
        if heights.max() < mode.log_likelihood + prior.log_density(mode.logs) + _HIGHER:
            return mode, nodes, mode.found
        start = nodes.logs[heights.argmax()]
    return mode, nodes, False


def solve(
    equation: Equation,
    data: Observations,
    effort: Effort,
    backend: Backend,
    start: np.ndarray | None = None,
) -> Solved:
    """``start`` (p,) is a guess at the parameters' logarithms."""
    equation, blocks, start, samples, settled, gradient = propagate(
        equation, [data], backend, start
    )
    likelihood = Likelihood(equation, blocks, backend)
    if gradient is None:
        mode, nodes, settled = _search(likelihood, start, effort.nodes)
    else:
        # Stand-ins speak for the samples only near where they were made, so the search is over.
        mode = leaned(likelihood, start, gradient)
        nodes = make_nodes(likelihood, mode, effort.nodes)

    # A node whose covariance could not be factorised has no share, and nothing to give.
    usable = np.isfinite(nodes.log_ratio)
    nodes = Nodes(*(part[usable] for part in nodes))
    shares, root = nodes.shares, equation.slopes.root
    slopes = equation.slopes.mean + nodes.slopes @ root.T
    squares = shares @ (slopes**2 + (root @ nodes.slope_covariance * root).sum(axis=2))
    group = compact_groups(nodes.logs, min(effort.groups, len(shares)))
    posterior = Posterior(
        nodes.logs, shares, group, slopes=slopes, slope_squares=squares, weights=nodes.weights
    )
    return Solved(likelihood, posterior, mode, settled, samples)
