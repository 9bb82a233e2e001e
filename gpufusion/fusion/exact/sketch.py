"""A stand-in for the likelihood that costs nothing, from its derivatives at the mode."""

import numpy as np

from gpufusion.fusion.exact.mode import Mode
from gpufusion.fusion.terms import Equation


class Sketch:
    """``log likelihood = g'u - u'H u / 2``, with the true gradient g and information H.

    To first order u is the change in each parameter's logarithm. Beyond that it follows what is
    known of variance components:

    - The data see a term's variance only within a total, which it shares with the terms that look
      like it. Row j of H, over the evidence, gives their shares of term j's total. While a total
      stays the same the likelihood is quadratic in the variances themselves.
    - The likelihood of a total is like a Gamma in its inverse, which is nearly normal in the cube
      root (Wilson and Hilferty 1931). So a change d in a variance, as a share of itself, counts as
      ``u = 3 d / (r + r^2 + r^3)``, where ``r^3`` is the factor by which its total grows.
    - A time scale or a decay matters in proportion to its terms' share of their totals.
    """

    def __init__(self, equation: Equation, mode: Mode) -> None:
        count = len(equation.variances)
        self._mode, self._count = mode, count
        evidence = np.maximum(mode.derivatives.evidence[:count], 1e-9)
        shares = np.maximum(mode.derivatives.information[:count, :count], 0.0) / evidence[:, None]
        self._shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1.0)
        scales = {t.name: t.shape.parameters + t.reach.parameters for t in equation.processes}
        uses = [
            [scale in scales.get(variance.name, []) for variance in equation.variances]
            for scale in equation.parameters[count:]
        ]
        users = np.reshape(uses, (len(uses), count)) * evidence
        self._users = users / np.maximum(users.sum(axis=1, keepdims=True), 1e-300)

    def log_likelihood(self, logs: np.ndarray) -> np.ndarray:
        """At (M, p), over that at the mode."""
        derivatives, count = self._mode.derivatives, self._count
        u = logs - self._mode.logs
        change = np.expm1(u[:, :count])
        growth = np.maximum(1 + change @ self._shares.T, 1e-12)
        root = np.cbrt(growth)
        u[:, :count] = 3 * change / (root + root**2 + growth)
        u[:, count:] *= 1 + ((1 + change) / growth - 1) @ self._users.T
        return u @ derivatives.gradient - 0.5 * ((u @ derivatives.information) * u).sum(axis=1)
