"""The most probable parameters, by Newton's method on their logarithms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufusion._errors import FitError
from gpufusion.fusion.exact.likelihood import Derivatives, Likelihood, Solution
from gpufusion.fusion.terms import Parameter

# The search ends when a full step promises to raise the log posterior by less than this, which
# puts it within half a standard deviation of the mode.
TOLERANCE = 0.1
_MOST_STEPS, _MOST_HALVINGS = 60, 6
# No parameter moves by more than this in its logarithm at once.
_LONGEST_STEP = 2.0
# A step may show the curvature along it to be as little as this share of what was expected.
_FLATTEST = 0.2
# The last step says something of the curvature here only if it promised less than this.
_NEAR = 3.0

CANNOT_FACTORISE = (
    "The observations' covariance cannot be factorised. Check the data for extreme values, or use "
    "--transform log."
)


class JointPrior:
    """Of the parameters' logarithms (p,), which are independent and bounded."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self._priors: list[Any] = [parameter.prior for parameter in parameters]
        limits = np.reshape([(p.low, p.guess, p.high) for p in self._priors], (-1, 3))
        self.low, guess, self.high = np.log(limits).T
        self.start = self.clip(guess)

    def clip(self, logs: np.ndarray) -> np.ndarray:
        return np.clip(logs, self.low, self.high)

    def log_density(self, logs: np.ndarray) -> np.ndarray:
        """At (..., p), less a constant."""
        inside = ((self.low <= logs) & (logs <= self.high)).all(axis=-1)
        within = self.clip(logs)
        total = sum(prior.log_density(within[..., k]) for k, prior in enumerate(self._priors))
        return np.where(inside, total, -np.inf)

    def derivatives(self, logs: np.ndarray) -> np.ndarray:
        """The gradient and the curvature, (2, p)."""
        pairs = [prior.derivatives(log) for prior, log in zip(self._priors, logs, strict=True)]
        return np.reshape(pairs, (-1, 2)).T

    def posterior_derivatives(
        self, logs: np.ndarray, derivatives: Derivatives
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log posterior's gradient (p,), and its curvature (p, p), negated."""
        pull, stiffness = self.derivatives(logs)
        # The information misses how the likelihood of too large a variance flattens toward zero.
        flattening = np.maximum(-derivatives.gradient, 0.0)
        curvature = derivatives.information + np.diag(stiffness + flattening)
        return derivatives.gradient + pull, curvature


class Mode(NamedTuple):
    logs: np.ndarray  # (p,)
    solution: Solution
    derivatives: Derivatives  # of the likelihood there
    curvature: np.ndarray  # (p, p): of the log posterior, negated
    promise: float  # the rise in log posterior that one more step would bring

    @property
    def log_likelihood(self) -> float:
        return float(self.solution.log_likelihood[0])

    @property
    def found(self) -> bool:
        return self.promise < TOLERANCE


def newton_step(
    prior: JointPrior, logs: np.ndarray, gradient: np.ndarray, curvature: np.ndarray,
    longest: float = _LONGEST_STEP,
) -> np.ndarray:  # fmt: skip
    """The step to the top of the quadratic, where those that would cross a bound stop on it."""
    step, free = np.zeros(len(logs)), np.ones(len(logs), dtype=bool)
    free &= ~(((logs <= prior.low) & (gradient < 0)) | ((logs >= prior.high) & (gradient > 0)))
    while True:
        pull = gradient[free] - curvature[np.ix_(free, ~free)] @ step[~free]
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull)
        allowed = prior.clip(logs + np.clip(step, -longest, longest)) - logs
        excess = np.abs(step - allowed)
        if excess.max(initial=0.0) < 1e-9:
            return step
        worst = excess.argmax()
        step[worst], free[worst] = allowed[worst], False


def promised_rise(step: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> float:
    """What the quadratic gains over the ``step``."""
    return abs(float(step @ (gradient - curvature @ step / 2)))


def _corrected(curvature: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Made to agree with the ``fall`` in the gradient over the last ``step``, by BFGS's update.

    The information is only the curvature if the model fits, and along a ridge it can be many
    times too large. Powell's damping keeps the result positive definite.
    """
    expected = curvature @ step
    along, observed = step @ expected, step @ fall
    if along <= 0:
        return curvature
    if observed < _FLATTEST * along:
        fall = expected + (1 - _FLATTEST) * along / (along - observed) * (fall - expected)
    return curvature - np.outer(expected, expected) / along + np.outer(fall, fall) / (step @ fall)


def find_mode(
    likelihood: Likelihood, start: np.ndarray | None = None, tolerance: float = TOLERANCE
) -> Mode:
    """Climb from ``start`` (p,), or from the priors' guesses, until a step promises little."""
    equation, prior = likelihood.equation, JointPrior(likelihood.equation.parameters)
    logs = prior.start if start is None else prior.clip(start)
    step = last_gradient = np.zeros(len(logs))
    mode, height = None, -np.inf
    halvings = 0
    for _ in range(_MOST_STEPS):
        trial = prior.clip(logs + step)
        values = equation.values(trial)
        factors = likelihood.factor(values)
        solution = likelihood.solve(values, factors)
        reached = float(solution.log_likelihood[0] + prior.log_density(trial))
        if not reached > height:
            if mode is None or halvings == _MOST_HALVINGS:
                break
            step, halvings = step / 2, halvings + 1
            continue
        logs, height, halvings = trial, reached, 0
        derivatives = likelihood.derivatives(values, factors, solution)
        gradient, curvature = prior.posterior_derivatives(logs, derivatives)
        local = curvature
        if mode is not None and mode.promise < _NEAR:
            local = _corrected(curvature, logs - mode.logs, last_gradient - gradient)
        step, last_gradient = newton_step(prior, logs, gradient, local), gradient
        promise = promised_rise(step, gradient, local)
        mode = Mode(logs, solution, derivatives, curvature, promise)
        if promise < tolerance:
            break
    if mode is None:
        raise FitError(CANNOT_FACTORISE)
    return mode


def leaned(likelihood: Likelihood, logs: np.ndarray, gradient: np.ndarray) -> Mode:
    """Lean the ``likelihood`` to have this ``gradient`` at ``logs`` (p,), which are near a mode."""
    prior = JointPrior(likelihood.equation.parameters)
    # With no limit on the tolerance, it takes no step.
    mode = find_mode(likelihood, logs, tolerance=np.inf)
    likelihood.lean = gradient - mode.derivatives.gradient
    derivatives = mode.derivatives._replace(gradient=gradient)
    log_likelihood = mode.solution.log_likelihood + likelihood.lean @ mode.logs
    solution = mode.solution._replace(log_likelihood=log_likelihood)
    curvature = prior.posterior_derivatives(logs, derivatives)[1]
    return Mode(mode.logs, solution, derivatives, curvature, promise=0.0)
