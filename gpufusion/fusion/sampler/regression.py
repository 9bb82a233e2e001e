"""Bayesian regression on a list of spatial fields, in whichever form is cheaper."""

from collections.abc import Sequence

import numpy as np

from gpufusion.backend import Array, Backend, Random
from gpufusion.backend.portable import (
    Array1,
    Array2,
    Array3,
    Array4,
    Lane,
    Thread,
    portable,
    sqrt,
)
from gpufusion.fusion.sampler.binned import BinnedRegression, worth_binning
from gpufusion.fusion.sampler.projection import Projection


@portable
def _simulate(
    c: Thread, j: Thread, i: Lane, scale: Array4, precision: Array2, fields: Array4, noise: Array3,
    spread: float, standard: Array4, target: Array3,
) -> None:  # fmt: skip
    """A target from the prior, and the ``standard`` scale: that of standard normal weights."""
    total = noise[c, j, i]
    for f in range(len(scale)):
        standard[f, c, j, i] = scale[f, c, j, i] * (1 / sqrt(precision[f, c]))
        total += standard[f, c, j, i] * fields[c, j, f, i]
    target[c, j, i] = spread * total


@portable
def _weigh(c: Thread, j: Thread, i: Lane, scale: Array4, solution: Array3, out: Array4) -> None:
    for f in range(len(scale)):
        out[c, j, f, i] = scale[f, c, j, i] * solution[c, j, i]


@portable
def _add_prior_draw(
    c: Thread, j: Thread, k: Thread, owner: Array1, precision: Array2, noise: Array3, spread: float,
    weights: Array3,
) -> None:  # fmt: skip
    standard = weights[c, j, k] + spread * noise[c, j, k]
    weights[c, j, k] = standard / sqrt(precision[int(owner[k]), c])


class FieldRegression(Projection):
    """Draws the weights of F fields, with bases (r_f, n), for many targets at once.

    The model is ``target ~ N(sum_f scale_f * (weights_f @ basis_f), I)``, with independent
    ``weights_f ~ N(0, 1 / precision_f)``. With few knots it factorises the weights' precision;
    with many, as in the full NSD, the targets' covariance (Matheron's rule). Given the sites'
    ``points``, it offers a cheaper ``binned`` move if they are many.
    """

    def __init__(
        self, backend: Backend, bases: Sequence[np.ndarray], points: np.ndarray | None = None
    ) -> None:
        super().__init__(backend, bases)
        size, n = sum(self.sizes), self.n
        by_weights = n * size * (size / 2 + 10) + size**3 / 6
        by_targets = n**3 / 6 + n * (10 * n + 2 * size)
        self.work = min(by_weights, by_targets)
        self._kernels = self.binned = None
        if points is not None and worth_binning(self.sizes, n):
            self.binned = BinnedRegression(self, bases, points)
            self.work = self.binned.work
        if by_targets < by_weights:
            self._kernels = backend.to_device(np.stack([basis.T @ basis for basis in bases]))
        else:
            self._stacked = backend.to_device(np.concatenate(bases).T)
            self._starts = backend.to_device(np.cumsum([0.0, *self.sizes]))

    def draw(
        self, rng: Random, scale: Array, target: Array, precision: Array, spread: float = 1.0
    ) -> tuple[Array, Array]:
        """The weights (C, J, R), and the target's log marginal density (C, J).

        ``scale`` is (F, C, J, n), ``target`` (C, J, n) and ``precision`` (F, C). The draws
        lie ``spread`` times as far from their mean as the posterior's would.
        """
        backend, xp = self.backend, self.backend.xp
        shape = target.shape
        noise = rng.normal((*shape[:2], len(self.owner)))
        if self._kernels is None:
            return backend.draw_regression(
                self._stacked, self._starts, scale, target, precision, spread * noise
            )
        fields = self.values(noise)
        standard = xp.empty(scale.shape)
        simulated = xp.empty(shape)
        drawn = fields, rng.normal(shape), spread
        backend.run(_simulate, shape, scale, precision, *drawn, standard, simulated)
        solution, evidence = backend.solve_kernels(self._kernels, standard, target, simulated)
        backend.run(_weigh, shape, standard, solution, fields)
        weights = self.pulls(fields)
        backend.run(_add_prior_draw, weights.shape, self.owner, precision, noise, spread, weights)
        return weights, evidence
