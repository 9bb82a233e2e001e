"""Bayesian regression on a list of spatial fields, in whichever form is cheaper."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from gpufusion.backend import Array, Backend, Random
from gpufusion.fusion.sampler.binned import BinnedRegression, worth_binning
from gpufusion.mcmc.moves import project


class FieldRegression:
    """Draws the weights of F fields, with bases (r_f, n), for many targets at once.

    The model is ``target ~ N(sum_f scale_f * (weights_f @ basis_f), I)``, with independent
    ``weights_f ~ N(0, 1 / precision_f)``. With few knots it factorises the weights' precision;
    with many, as in the full NSD, the targets' covariance (Matheron's rule). Given the sites'
    ``points``, it offers a cheaper ``binned`` move if they are many.
    """

    def __init__(
        self, backend: Backend, bases: Sequence[np.ndarray], points: np.ndarray | None = None
    ) -> None:
        self._backend = backend
        sizes = [len(basis) for basis in bases]
        size, n = sum(sizes), bases[0].shape[1]
        self._starts = (0, *accumulate(sizes))
        self._parts = [slice(*ends) for ends in pairwise(self._starts)]
        self.bases = [backend.to_device(basis) for basis in bases]
        by_weights = n * size * (size / 2 + 10) + size**3 / 6
        by_targets = n**3 / 6 + n * (10 * n + 2 * size)
        self.work = min(by_weights, by_targets)
        self._kernels = self._stacked = self.binned = None
        if points is not None and worth_binning(sizes, n):
            self.binned = BinnedRegression(backend, bases, points)
            self.work = self.binned.work
        if by_targets < by_weights:
            self._kernels = backend.to_device(np.stack([basis.T @ basis for basis in bases]))
        else:
            # Column-major, which is how the kernels read it.
            self._stacked = backend.to_device(np.concatenate(bases).T).T

    def draw(
        self, rng: Random, scale: Array, target: Array, precision: Array, spread: float = 1.0
    ) -> tuple[list[Array], Array]:
        """Each field's weights (C, J, r_f), and the target's log marginal density (C, J).

        ``scale`` is (F, C, J, n), ``target`` (C, J, n) and ``precision`` (F, C). The draws
        lie ``spread`` times as far from their mean as the posterior's would.
        """
        backend = self._backend
        noise = spread * rng.normal((*target.shape[:2], self._starts[-1]))
        if self._kernels is None:
            weights, evidence = backend.draw_regression(
                self._stacked, self._starts, scale, target, precision, noise
            )
            return [weights[:, :, part] for part in self._parts], evidence
        prior_sd = (precision**-0.5)[:, :, None, None]
        scale = scale * prior_sd
        shift = spread * rng.normal(target.shape)
        for f, part in enumerate(self._parts):
            shift += scale[f] * project(noise[:, :, part], self.bases[f])
        solution, evidence = backend.solve_kernels(self._kernels, scale, target, shift)
        return [
            prior_sd[f] * (noise[:, :, part] + project(scale[f] * solution, self.bases[f].T))
            for f, part in enumerate(self._parts)
        ], evidence
