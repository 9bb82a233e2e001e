"""The downscaler's posterior: per period, a regression on an intercept field and a slope field.

The fields are integrated out while the three precisions move, so little holds the chains back.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from gpufusion.backend import Array, Backend, Random
from gpufusion.fusion.sampler.regression import FieldRegression
from gpufusion.fusion.terms.priors import PRIOR_SHAPE
from gpufusion.mcmc.diagnostics import MONITORED
from gpufusion.mcmc.moves import choose, inner, metropolis

NAMES = ("response", "intercept", "slope")
# In the log precisions: the step of the evidence's forward differences, and how far from the guess
# its peak is sought.
_NUDGE, _SEARCH_RADIUS = 1e-4, 15
# The sd of the chains' starting log precisions about the guess, and of their first proposals.
_DISPERSION, _FIRST_STEP = 1.15, 0.3


class State(NamedTuple):
    precisions: Array  # (3, C), in the order of NAMES
    weights: tuple[Array, ...]  # (C, periods, r) per field
    steps: Array  # (3, C)
    turn: int = 0


class DownscalerSampler:
    """The `Sampler` of ``left = intercept + slope * covariate + noise``, with zero-mean fields.

    ``left`` and ``covariate`` are (periods, n), with NaN in the first's gaps. ``bases`` are the
    fields' (r, n), ``rates`` the three priors', and ``monitored`` site and period indices.
    """

    def __init__(
        self,
        backend: Backend,
        left: np.ndarray,
        covariate: np.ndarray,
        bases: list[np.ndarray],
        rates: np.ndarray,
        monitored: tuple[np.ndarray, np.ndarray],
    ) -> None:
        put, seen = backend.to_device, np.isfinite(left)
        sites, periods = monitored
        self.backend, self.regression = backend, FieldRegression(backend, bases)
        # Multiply-adds in a sweep, which regresses twice, beside a fixed overhead.
        self.work = 5e5 + 2 * len(left) * (self.regression.work + 200 * left.shape[1])
        self.count, self.rates = float(seen.sum()), put(rates[:, None])
        self.left = put(np.nan_to_num(left))
        self.multipliers = put(np.stack([seen, seen * covariate])[:, None])
        variance = float(np.nanvar(left)) + rates[0] / 10
        self.guess = np.array([2.0, 2.0, 2 + 10 * float(np.mean(covariate[seen] ** 2))]) / variance
        self.periods = put(periods)
        self.loadings = [
            put(bases[0][:, sites].T),
            put((bases[1][:, sites] * covariate[periods, sites]).T),
        ]

    def regress(self, rng: Random, precisions: Array) -> tuple[list[Array], Array]:
        """A draw of the fields, and the log posterior density (C,) of the log precisions."""
        xp = self.backend.xp
        root = xp.sqrt(precisions[0])[:, None, None]
        weights, evidence = self.regression.draw(
            rng, root * self.multipliers, root * self.left, precisions[1:]
        )
        prior = (PRIOR_SHAPE * xp.log(precisions) - self.rates * precisions).sum(axis=0)
        density = evidence.sum(axis=1) + 0.5 * self.count * xp.log(precisions[0]) + prior
        return self.regression.split(weights), density

    def log_evidence(self) -> float:
        """The posterior density's peak over the precisions, for comparing decays."""
        rng = self.backend.random(np.random.SeedSequence(0))
        nudges = _NUDGE * np.column_stack([np.zeros(3), np.eye(3)])

        def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
            precisions = self.backend.to_device(np.exp(logs[:, None] + nudges))
            density = self.backend.to_host(self.regress(rng, precisions)[1]) / self.count
            return -density[0], (density[0] - density[1:]) / _NUDGE

        start = np.log(self.guess)
        bounds = list(zip(start - _SEARCH_RADIUS, start + _SEARCH_RADIUS, strict=True))
        peak = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7)
        return -float(peak.fun) * self.count

    def start(self, rng: Random, chains: int) -> State:
        xp = self.backend.xp
        factors = xp.exp(_DISPERSION * rng.normal((3, chains)))
        precisions = self.backend.to_device(self.guess[:, None]) * factors
        weights = tuple(self.regress(rng, precisions)[0])
        return State(precisions, weights, xp.full((3, chains), _FIRST_STEP))

    def sweep(self, state: State, rng: Random, adapt: float) -> State:
        """A Metropolis step on one precision in turn, the fields, then all three by Gibbs."""
        xp, k = self.backend.xp, state.turn % 3
        proposed, steps = state.precisions.copy(), state.steps.copy()
        proposed[k] *= xp.exp(steps[k] * rng.normal(steps[k].shape))
        (old, old_density), (new, new_density) = (
            self.regress(rng, p) for p in (state.precisions, proposed)
        )
        accepted, steps[k] = metropolis(xp, rng, new_density - old_density, steps[k], adapt)
        weights = [choose(xp, accepted, a, b) for a, b in zip(new, old, strict=True)]

        fields = zip(weights, self.regression.bases, self.multipliers, strict=True)
        residual = self.left - sum(by * (w @ basis) for w, basis, by in fields)
        terms = [(self.count, residual), *((w.size / len(w), w) for w in weights)]
        gammas = xp.stack(
            [rng.gamma(PRIOR_SHAPE + count / 2, accepted.shape) for count, _ in terms]
        )
        squares = xp.stack([inner(self.backend, values, values) for _, values in terms])
        return State(gammas / (self.rates + 0.5 * squares), tuple(weights), steps, state.turn + 1)

    def _precisions(self, state: State) -> dict[str, Array]:
        return {f"{name}_precision": state.precisions[k] for k, name in enumerate(NAMES)}

    def review(self, state: Any) -> Any:
        return state

    def trace(self, state: State) -> dict[str, Array]:
        parts = zip(state.weights, self.loadings, strict=True)
        fused = sum((w.take(self.periods, axis=1) * loading).sum(axis=2) for w, loading in parts)
        return self._precisions(state) | {MONITORED: fused}

    def snapshot(self, state: State) -> dict[str, Array]:
        return self._precisions(state) | dict(zip(NAMES[1:], state.weights, strict=True))
