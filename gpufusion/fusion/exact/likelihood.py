"""The likelihood of the parameters, with every term integrated out.

Write the slopes as ``prior mean + R w`` with w standard normal, Z for their columns times R, and r
for the response less the prior mean's part. With ``P = I + Z'K^-1 Z`` and ``b = Z'K^-1 r``,

    -2 log likelihood = log |K| + log |P| + r'K^-1 r - b'P^-1 b + the repeated samples' part

Given several blocks of observations, K is taken as block diagonal, and the slopes are shared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpufusion.backend import Array, Backend
from gpufusion.fusion.exact.covariance import Covariance
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.terms import Equation, Values


class Factored(NamedTuple):
    """One block, for B settings."""

    lower: Array  # (B, N, N): K's factor
    solved: np.ndarray  # (B, N, 1 + K): K^-1 [r, Z]
    log_determinant: np.ndarray  # (B,): NaN where K is not positive definite


class Solution(NamedTuple):
    """For B settings."""

    log_likelihood: np.ndarray  # (B,), less a constant
    slopes: np.ndarray  # (B, K): the mean of w
    precision: np.ndarray  # (B, K, K): P
    weights: list[np.ndarray]  # (B, N) per block: K^-1 (r - Z w), which prediction multiplies


class Slope(NamedTuple):
    """The log likelihood's derivatives in the parameters' logarithms."""

    gradient: np.ndarray  # (p,)
    information: np.ndarray  # (p, p): the mean of the observed and the expected
    evidence: np.ndarray  # (p,): the part of the gradient that the data's own size gives


class Block:
    def __init__(self, equation: Equation, data: Observations, backend: Backend) -> None:
        self.data, self.covariance, self._backend = (
            data,
            Covariance(equation, data, backend),
            backend,
        )
        design, prior = data.gather(equation.design(data.grid)).T, equation.slopes
        self.sides = np.column_stack([data.values - design @ prior.mean, design @ prior.root])
        self._sides = backend.to_device(self.sides)

    def factor(self, values: Values) -> Factored:
        backend = self._backend
        lower = backend.cholesky(self.covariance.matrices(values))
        pivots = backend.to_host(lower.diagonal(0, 1, 2))
        solved = backend.to_host(backend.solve_factored(lower, self._sides))
        failed = ~((pivots > 0).all(axis=1) & np.isfinite(solved).all(axis=(1, 2)))
        solved[failed] = 0.0
        logs = np.log(np.where(failed[:, None], np.nan, pivots))
        return Factored(lower, solved, 2 * logs.sum(axis=1))


class Likelihood:
    def __init__(
        self, equation: Equation, blocks: Sequence[Observations], backend: Backend
    ) -> None:
        self.equation, self.backend = equation, backend
        self.blocks = [Block(equation, data, backend) for data in blocks]
        # Samples on one day at one site say how large the noise is by how they differ.
        self._repeats = sum((np.ceil(data.count) - 1).sum() for data in blocks)
        self._scatter = sum(data.scatter.sum() for data in blocks)

    def factor(self, values: Values) -> list[Factored]:
        return self.backend.map(lambda block: block.factor(values), self.blocks)

    def solve(self, values: Values, factors: Sequence[Factored]) -> Solution:
        pairs = zip(self.blocks, factors, strict=True)
        products = np.sum([block.sides.T @ own.solved for block, own in pairs], axis=0)
        linear, precision = products[:, 1:, :1], products[:, 1:, 1:] + np.eye(products.shape[1] - 1)
        slopes = np.linalg.solve(precision, linear)
        noise = self.equation.noise.variance.of(values).ravel()
        deviance = sum(own.log_determinant for own in factors) + np.linalg.slogdet(precision)[1]
        deviance += products[:, 0, 0] - (linear * slopes).sum(axis=(1, 2))
        deviance += self._repeats * np.log(noise) + self._scatter / noise
        weights = [
            own.solved[:, :, 0] - (own.solved[:, :, 1:] @ slopes)[:, :, 0] for own in factors
        ]
        found = np.where(np.isnan(deviance), -np.inf, -0.5 * deviance)
        return Solution(found, slopes[:, :, 0], precision, weights)

    def slope(self, values: Values, factors: Sequence[Factored], solution: Solution) -> Slope:
        """For one setting. The ``factors`` are used up.

        With a the weights and ``Q = K^-1 - K^-1 Z P^-1 Z'K^-1``, the gradient is
        ``(a'dK a - trace(Q dK)) / 2``, and the information ``(dK_i a)'Q (dK_j a) / 2``
        (Gilmour, Thompson and Cullis 1995).
        """
        backend = self.backend
        root = np.linalg.inv(np.linalg.cholesky(solution.precision[0])).T

        def of_block(k: int) -> tuple[np.ndarray, ...]:
            weights, pulls = solution.weights[k][0], factors[k].solved[0, :, 1:] @ root
            inverse = backend.invert_factored(factors[k].lower)[0]
            if pulls.size:
                inverse -= backend.to_device(pulls) @ backend.to_device(pulls.T)
            traces, products = self.blocks[k].covariance.derivatives(values, inverse, weights)
            solved = backend.to_host(backend.to_device(products) @ inverse)
            # Q's part for the slopes spans the blocks, so it is put back here and taken off below.
            shared = products @ pulls
            return products @ weights, traces, solved @ products.T + shared @ shared.T, shared

        parts = backend.map(of_block, range(len(self.blocks)))
        evidence, traces, information, shared = (
            np.sum(own, axis=0) for own in zip(*parts, strict=True)
        )
        information = information - shared @ shared.T
        if (noise := self.equation.noise.variance).free:
            k, standard = self.equation.parameters.index(noise), self._scatter / noise.of(values)
            evidence[k] += standard.item()
            traces[k] += self._repeats
            information[k, k] += standard.item()
        return Slope((evidence - traces) / 2, (information + information.T) / 4, evidence / 2)
