"""What the exact engine learns: a mixture of Gaussian processes, one for each node."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpufusion.backend import Array
from gpufusion.fusion.exact.likelihood import Likelihood
from gpufusion.fusion.exact.nodes import effective_count
from gpufusion.fusion.terms import Equation, Values

_DIMENSIONS = {
    "logs": ("node", "parameter"),
    "shares": ("node",),
    "slopes": ("node", "slope"),
    "slope_squares": ("slope",),
    "weights": ("node", "observation"),
    "group": ("node",),
}


@dataclass(frozen=True)
class Posterior:
    """The mixture's variance is that of the nodes' means, plus the mean of their variances.

    A node's variance costs far more than its mean. So like nodes are put in V groups, and a
    group's variance is that at its mean parameters. A predictor's squared error is linear in the
    terms' variances, so that is the error of kriging averaged over the group, and already holds
    the spread of its nodes' means. Where it is cheap, each node is a group.
    """

    logs: np.ndarray  # (S, p): the parameters' logarithms
    shares: np.ndarray  # (S,): the nodes' probabilities
    group: np.ndarray  # (S,): from 0 to V - 1
    slopes: np.ndarray  # (S, K): each one's mean of the regressions' slopes
    slope_squares: np.ndarray  # (K,): their mean square
    weights: np.ndarray  # (S, N): the other terms' mean is their covariance with the data x these

    @property
    def effective_nodes(self) -> float:
        """How many equally weighted nodes they are worth."""
        return effective_count(self.shares)

    @property
    def group_shares(self) -> np.ndarray:
        """(V,)."""
        return np.bincount(self.group, self.shares)

    @property
    def within(self) -> np.ndarray:
        """Each node's share of each group, (V, S)."""
        # Even a group of no weight must have a mean.
        shares = (np.arange(self.group.max() + 1)[:, None] == self.group) * (self.shares + 1e-200)
        return shares / shares.sum(axis=1, keepdims=True)

    def typical(self, equation: Equation) -> np.ndarray:
        """The logarithms (V, p) of each group's mean variances and geometric mean scales."""
        logs, variances = self.within @ self.logs, slice(len(equation.variances))
        logs[:, variances] = np.log(self.within @ np.exp(self.logs[:, variances]))
        return logs

    def to_dataset(self) -> xr.Dataset:
        return xr.Dataset(
            {f"node_{k}": (dims, getattr(self, k)) for k, dims in _DIMENSIONS.items()}
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Posterior":
        return cls(**{name: dataset[f"node_{name}"].values for name in _DIMENSIONS})

    def noise_variance(self, equation: Equation) -> float:
        """Its posterior mean, in standard units."""
        return float((self.shares * equation.noise.variance.of(equation.values(self.logs)).T).sum())


class Conditioning(NamedTuple):
    """What one setting's conditional variance needs. K and Z are as in `Likelihood`.

    For a value with prior variance v, covariance k with the data and slopes' columns z, it is
    ``v - |root k|^2 + |z mixing - k'pulls|^2``.
    """

    values: Values
    root: Array  # (N, N): the inverse of K's factor, on the device
    mixing: np.ndarray  # (K, K): a root of the slopes' posterior covariance
    pulls: np.ndarray  # (N, K): K^-1 times the slopes' columns times `mixing`

    @classmethod
    def at(cls, likelihood: Likelihood, logs: np.ndarray) -> "Conditioning":
        values = likelihood.equation.values(logs)
        (factored,) = likelihood.factor(values)
        root = likelihood.solve(values, [factored]).slope_root
        return cls(
            values,
            likelihood.backend.invert_factor(factored.lower)[0],
            likelihood.equation.slopes.root @ root,
            factored.solved[0, :, 1:] @ root,
        )
