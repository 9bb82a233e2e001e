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

    @property
    def slope_root(self) -> np.ndarray:
        """For the first setting, a root (K, K) of ``P^-1``, the posterior covariance of w."""
        return np.linalg.inv(np.linalg.cholesky(self.precision[0])).T


class Derivatives(NamedTuple):
    """The log likelihood's derivatives in the parameters' logarithms."""

    gradient: np.ndarray  # (p,)
    information: np.ndarray  # (p, p): the mean of the observed and the expected
    evidence: np.ndarray  # (p,): the part of the gradient that the data's own size gives
    diagonal: np.ndarray  # of Q, over all the blocks: each value's precision given the others


class Block:
    def __init__(
        self, equation: Equation, data: Observations, backend: Backend, like: "Block | None" = None
    ) -> None:
        self.data, self._backend = data, backend
        self.covariance: Covariance = (
            like.covariance.weighted(data) if like else Covariance(equation, data, backend)
        )
        design, prior = data.gather(equation.design(data.grid)).T, equation.slopes
        self.sides = np.column_stack([data.values - design @ prior.mean, design @ prior.root])
        self._sides = backend.to_device(self.sides)

    def factor(self, values: Values) -> Factored:
        backend = self._backend
        lower = backend.shared_cholesky(self.covariance.matrices(values))
        pivots = backend.to_host(lower.diagonal(0, 1, 2))
        solved = backend.to_host(backend.solve_factored(lower, self._sides))
        failed = ~((pivots > 0).all(axis=1) & np.isfinite(solved).all(axis=(1, 2)))
        solved[failed] = 0.0
        logs = np.log(np.where(failed[:, None], np.nan, pivots))
        return Factored(lower, solved, 2 * logs.sum(axis=1))


class Likelihood:
    """Its ``lean`` (p,) is a gradient in the parameters' logarithms that is added to it.

    If it is ``like`` another but for the values and their counts, it shares that one's set-up.
    """

    def __init__(
        self, equation: Equation, blocks: Sequence[Observations], backend: Backend,
        like: "Likelihood | None" = None,
    ) -> None:  # fmt: skip
        self.equation, self.backend = equation, backend
        self.blocks: list[Block] = [
            Block(equation, data, backend, like.blocks[k] if like else None)
            for k, data in enumerate(blocks)
        ]
        self.lean = np.zeros(len(equation.parameters))
        # Samples on one day at one site say how large the noise is by how they differ.
        self._repeats = sum(data.repeats.sum() for data in blocks)
        self._scatter = sum(data.scatter.sum() for data in blocks)

    def factor(self, values: Values) -> list[Factored]:
        return self.backend.map(lambda block: block.factor(values), self.blocks)

    def solve(self, values: Values, factors: Sequence[Factored]) -> Solution:
        pairs = zip(self.blocks, factors, strict=True)
        products = np.sum([block.sides.T @ factored.solved for block, factored in pairs], axis=0)
        linear, precision = products[:, 1:, :1], products[:, 1:, 1:] + np.eye(products.shape[1] - 1)
        slopes = np.linalg.solve(precision, linear)
        noise = self.equation.noise.variance.of(values).ravel()
        log_determinant = sum(factored.log_determinant for factored in factors)
        deviance = log_determinant + np.linalg.slogdet(precision)[1]
        deviance += products[:, 0, 0] - (linear * slopes).sum(axis=(1, 2))
        deviance += self._repeats * np.log(noise) + self._scatter / noise
        for parameter, lean in zip(self.equation.parameters, self.lean, strict=True):
            deviance -= 2 * lean * np.log(values[parameter.name])
        weights = [
            factored.solved[:, :, 0] - (factored.solved[:, :, 1:] @ slopes)[:, :, 0]
            for factored in factors
        ]
        log_likelihood = np.where(np.isnan(deviance), -np.inf, -0.5 * deviance)
        return Solution(log_likelihood, slopes[:, :, 0], precision, weights)

    def diagonal(self, factors: Sequence[Factored], solution: Solution) -> np.ndarray:
        """`Derivatives.diagonal` alone, at a third of the cost. The ``factors`` are used up."""
        backend, root = self.backend, solution.slope_root

        def of_block(factored: Factored) -> np.ndarray:
            half = backend.invert_factor(factored.lower)[0]
            whole = backend.to_host(backend.dots(half, half, axis=0))
            return whole - ((factored.solved[0, :, 1:] @ root) ** 2).sum(axis=1)

        return np.concatenate(backend.map(of_block, factors))

    def derivatives(
        self, values: Values, factors: Sequence[Factored], solution: Solution,
        surplus: Sequence[np.ndarray] | None = None,
    ) -> Derivatives:  # fmt: skip
        """For one setting. The ``factors`` are used up.

        With a the weights and ``Q = K^-1 - K^-1 Z P^-1 Z'K^-1``, the gradient is
        ``(a'dK a - trace(Q dK)) / 2``, and the information ``(dK_i a)'Q (dK_j a) / 2``
        (Gilmour, Thompson and Cullis 1995).

        ``surplus`` (N,), for each block, is how far Q's diagonal is known to be too large. Column
        i of Q then gives up ``surplus_i q q' / Q_ii^2`` in the trace, to first order.
        """
        backend = self.backend
        root = solution.slope_root

        def of_block(k: int) -> tuple[np.ndarray, ...]:
            weights, pulls = solution.weights[k][0], factors[k].solved[0, :, 1:] @ root
            inverse = backend.invert_factored(factors[k].lower)[0]
            if pulls.size:
                inverse -= backend.to_device(pulls) @ backend.to_device(pulls.T)
            diagonal = backend.to_host(inverse.diagonal(0, 0, 1)).copy()
            rows = np.flatnonzero(surplus[k]) if surplus else np.empty(0, dtype=int)
            if surplus and len(rows):
                sizes = backend.to_device(np.sqrt(surplus[k][rows]) / diagonal[rows])
                spare = inverse.take(backend.to_device(rows), axis=1) * sizes
                inverse -= spare @ spare.T
            traces, products = self.blocks[k].covariance.derivatives(values, inverse, weights)
            changes = backend.to_device(products)
            solved = changes @ inverse
            if len(rows):
                solved += changes @ spare @ spare.T
            # Q's part for the slopes spans the blocks, so it is put back here and taken off below.
            shared = products @ pulls
            information = backend.to_host(solved) @ products.T + shared @ shared.T
            return products @ weights, traces, information, shared, diagonal

        *sums, diagonals = zip(*backend.map(of_block, range(len(self.blocks))), strict=True)
        evidence, traces, information, shared = (np.sum(by_block, axis=0) for by_block in sums)
        information = information - shared @ shared.T
        noise = self.equation.noise.variance
        if noise.free:
            k = self.equation.parameters.index(noise)
            standard = self._scatter / noise.of(values)
            evidence[k] += standard.item()
            traces[k] += self._repeats
            information[k, k] += standard.item()
        information = (information + information.T) / 4
        gradient = (evidence - traces) / 2 + self.lean
        return Derivatives(gradient, information, evidence / 2, np.concatenate(diagonals))
