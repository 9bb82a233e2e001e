"""The distribution of a new observation: a normal value, plus noise that may have heavy tails."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

# A quantile is tabulated at these shares of the noise in the variance, which leaves an error under
# a thousandth of a standard deviation. It bends most where there is little but noise.
_SHARES = 1 - np.linspace(1, 0, 257) ** 2
_BISECTIONS = 40


class Tails(NamedTuple):
    """A mixture of normal distributions about zero, whose variance is one."""

    shares: np.ndarray  # (J,)
    variances: np.ndarray  # (J,)

    @classmethod
    def of(cls, shares: np.ndarray, variances: np.ndarray) -> "Tails":
        """Rescaled from any variance."""
        return cls(shares.ravel(), variances.ravel() / np.vdot(shares, variances))

    @classmethod
    def mixed(cls, parts: Sequence["Tails"], weights: np.ndarray) -> "Tails":
        """Each of the ``parts`` with a probability in proportion to its weight."""
        if all(len(part.shares) == 1 for part in parts):
            return parts[0]
        shares = [w / weights.sum() * part.shares for w, part in zip(weights, parts, strict=True)]
        return cls(np.concatenate(shares), np.concatenate([part.variances for part in parts]))

    def scales(self, noise: np.ndarray) -> np.ndarray:
        """The parts' sds (..., J), where these tails are a share ``noise`` of a variance of one."""
        return np.sqrt(1 + noise[..., None] * (self.variances - 1))

    def mean_size(self, noise: np.ndarray) -> np.ndarray:
        """The mean absolute value, in standard deviations."""
        return np.interp(noise, _SHARES, self.scales(_SHARES) @ self.shares * np.sqrt(2 / np.pi))

    def quantile(self, probability: float, noise: np.ndarray) -> np.ndarray:
        """In standard deviations, for a ``probability`` of at least a half."""
        if len(self.shares) == 1:
            return np.full(noise.shape, ndtri(probability))
        scales = self.scales(_SHARES)
        low, high = np.zeros(len(scales)), ndtri(probability) * scales.max(axis=1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = ndtr(middle[:, None] / scales) @ self.shares < probability
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.interp(noise, _SHARES, high)


NORMAL = Tails(np.ones(1), np.ones(1))


class Predictive(NamedTuple):
    """On the transformed scale. Every array broadcasts to the shape of ``mean``."""

    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray | float = 0.0  # the observation's own part of that, which has the tails
    kind: np.ndarray | int = 0  # which of the tails each value has
    tails: tuple[Tails, ...] = (NORMAL,)

    def take(self, chosen: np.ndarray | tuple[np.ndarray, ...]) -> "Predictive":
        """The values that an index or a mask picks."""
        mean, variance, noise, kind = (
            np.broadcast_to(part, self.mean.shape)[chosen] for part in self[:4]
        )
        return Predictive(mean, variance, noise, kind, self.tails)

    @property
    def noise_free_variance(self) -> np.ndarray:
        return np.asarray(np.maximum(self.variance - self.noise, 1e-12 * self.variance))

    def above(self, threshold: float) -> np.ndarray:
        """The probability that the noise-free value exceeds it."""
        return np.asarray(ndtr((self.mean - threshold) / np.sqrt(self.noise_free_variance)))

    def _noise_share(self) -> np.ndarray:
        return np.clip(self.noise / np.maximum(self.variance, 1e-300), 0.0, 1.0)

    def half_width(self, level: float = 0.95) -> np.ndarray:
        """Of the central interval that holds a new observation with this probability."""
        probability, sd = (1 + level) / 2, np.sqrt(self.variance)
        if all(len(tails.shares) == 1 for tails in self.tails):
            return float(ndtri(probability)) * sd
        share, kind = self._noise_share(), np.broadcast_to(self.kind, sd.shape)
        for k, tails in enumerate(self.tails):
            sd[kind == k] *= tails.quantile(probability, share[kind == k])
        return sd

    def mixture(self) -> tuple[np.ndarray, np.ndarray]:
        """For N values, the probabilities and the sds (N, J) of the normal parts of each."""
        share, kind = self._noise_share(), np.broadcast_to(self.kind, self.mean.shape)
        size = (len(share), max(len(tails.shares) for tails in self.tails))
        shares, scales = np.zeros(size), np.ones(size)
        for k, tails in enumerate(self.tails):
            shares[kind == k, : len(tails.shares)] = tails.shares
            scales[kind == k, : len(tails.shares)] = tails.scales(share[kind == k])
        return shares, scales * np.sqrt(self.variance)[:, None]
