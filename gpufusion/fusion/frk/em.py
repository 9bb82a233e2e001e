"""EM for a linear mixed model that is known only through its cross-products."""

from typing import NamedTuple

import numpy as np

from gpufusion._errors import FitError
from gpufusion.backend import Array, Backend

_MOST_CYCLES = 200
# In log-likelihood. Variances this close to the best give the same maps.
_TOLERANCE = 1e-4
# An extrapolation moves no variance by more than this in its logarithm.
_LONGEST_LEAP = 3.0


class Products(NamedTuple):
    """Of the design X (observations, p) and the response y."""

    gram: np.ndarray  # X'X
    score: np.ndarray  # X'y
    sum_squares: float
    observations: float


class Iterate(NamedTuple):
    """The posterior of the weights at some variances, and the variances that EM moves to."""

    variances: np.ndarray  # each group's, then the noise's
    log_likelihood: float
    mean: np.ndarray
    updated: np.ndarray


class MixedModel:
    """``y = X w + noise``, where the first ``len(groups)`` weights have a variance per group.

    The rest are fixed effects, given the vague prior variance ``vague`` (one each). EM moves a
    group's variance to the mean of its ``E w^2``, and the noise's to ``E |y - X w|^2 / N``.
    """

    def __init__(
        self, backend: Backend, products: Products, groups: np.ndarray, vague: np.ndarray
    ) -> None:
        self.backend, self.products, self.groups, self.vague = backend, products, groups, vague
        self.gram = backend.to_device(products.gram)

    def _prior(self, variances: np.ndarray) -> np.ndarray:
        return np.concatenate([variances[self.groups], self.vague])

    def _root(self, variances: np.ndarray) -> tuple[Array, float]:
        """U on the device, where U'U is the weights' covariance, and log |prior x precision|."""
        xp, sd = self.backend.xp, self.backend.to_device(np.sqrt(self._prior(variances)))
        scaled = self.gram * (sd[:, None] * sd / float(variances[-1])) + xp.eye(len(sd))
        inverse = self.backend.inverse_cholesky(scaled)
        return inverse * sd, -2 * float(np.log(self.backend.to_host(inverse.diagonal())).sum())

    def root(self, variances: np.ndarray) -> np.ndarray:
        return self.backend.to_host(self._root(variances)[0])

    def step(self, variances: np.ndarray) -> Iterate:
        gram, score, sum_squares, count = self.products
        noise = variances[-1]
        backend = self.backend
        root, log_determinant = self._root(variances)
        mean = backend.to_host(root @ backend.to_device(score / noise) @ root)
        weight_variance = backend.to_host((root * root).sum(axis=0))
        misfit = (sum_squares - score @ mean) / noise
        log_likelihood = -0.5 * (count * np.log(2 * np.pi * noise) + log_determinant + misfit)
        second_moment = (mean**2 + weight_variance)[: len(self.groups)]
        residual = max(sum_squares - mean @ (2 * score - gram @ mean), 1e-12 * sum_squares)
        explained = noise * (1 - weight_variance / self._prior(variances)).sum()
        by_group = np.bincount(self.groups, second_moment) / np.bincount(self.groups)
        return Iterate(
            variances,
            float(log_likelihood),
            mean,
            np.append(by_group, (residual + explained) / count),
        )

    def fit(self, start: np.ndarray) -> tuple[Iterate, list[float], bool]:
        """The last iterate, the log-likelihood after each cycle, and whether it settled.

        Each cycle extrapolates two EM steps (SQUAREM: Varadhan and Roland 2008), and keeps the
        result only if it is the better.
        """
        current = self.step(start)
        history = [current.log_likelihood]
        for _ in range(_MOST_CYCLES):
            plain = self.step(current.updated)
            first, second, third = np.log([current.variances, current.updated, plain.updated])
            move, bend = second - first, third - 2 * second + first
            length = max(float(np.linalg.norm(move) / (np.linalg.norm(bend) + 1e-300)), 1.0)
            shift = np.clip(2 * length * move + length**2 * bend, -_LONGEST_LEAP, _LONGEST_LEAP)
            leap = np.exp(first + shift)
            bold = self.step(self.step(leap).updated)
            current = (
                bold if bold.log_likelihood > plain.log_likelihood else self.step(plain.updated)
            )
            history.append(current.log_likelihood)
            if not np.isfinite(history[-1]):
                raise FitError(
                    "EM lost numerical precision. Use --preset auto, or rescale the data."
                )
            if history[-1] - history[-2] < _TOLERANCE:
                return current, history, True
        return current, history, False
