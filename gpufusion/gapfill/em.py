"""Maximum likelihood: EM for MM-FPCA, and the two-cycle AECM of Gong et al. (2021) for SS-FPCA.

Every update maximises an expected log-likelihood given the rest, so the observed one never falls.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpufusion._errors import FitError
from gpufusion.backend import Backend
from gpufusion.gapfill.reduce import Images
from gpufusion.gapfill.smoother import Dynamics, Parameters, Posterior, coefficients, posterior

# The least variance of anything, in standard units.
FLOOR = 1e-8
# That of a pattern's scores. It is not zero, as EM would never move such a pattern again.
_LEAST_EIGENVALUE = 1e-4 * FLOOR


class Structure(NamedTuple):
    """What is estimated of the dynamics, and when to stop."""

    steps: np.ndarray  # (T,): each image's place in a regular series
    transition: str | None  # None for MM-FPCA
    # With these (K,), M and the innovations are diagonal, and equal within each group.
    groups: np.ndarray | None = None
    iterations: int = 500
    tolerance: float = 1e-3  # the least gain in log-likelihood, per parameter
    progress: bool = False

    def parameters(self, size: int, components: int) -> int:
        """How many are free."""
        count = size + size * components - components * (components - 1) // 2 + 1
        if self.transition is None:
            return count
        units = size if self.groups is None else len(np.unique(self.groups))
        moving = {"identity": 0, "diagonal": units, "full": size**2}[self.transition]
        return count + moving + (size * (size + 1) // 2 if self.groups is None else units)


class Result(NamedTuple):
    parameters: Parameters
    posterior: Posterior
    log_likelihoods: list[float]  # at the start, and after each iteration
    converged: bool


def tied(values: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """``values`` (K,), each replaced by the mean of its group."""
    return values if groups is None else (np.bincount(groups, values) / np.bincount(groups))[groups]


def _update_dynamics(old: Dynamics, sums: np.ndarray, structure: Structure) -> Dynamics:
    """M, and the innovations' covariance Q, from the ``sums`` in `States.steps`.

    M = lagged before^-1, or the best of the structure's kind
    Q = (after - M lagged' - lagged M' + M before M') / the number of steps
    """
    before, lagged, after = sums
    groups, transition = structure.groups, old.transition
    if structure.transition == "full":
        transition = np.linalg.solve(before, lagged.T).T
    elif structure.transition == "diagonal" and groups is not None:
        ratio = tied(lagged.diagonal(), groups) / tied(before.diagonal(), groups)
        transition = np.diag(np.clip(ratio, 0.0, 1.0))
    elif structure.transition == "diagonal":
        precision = np.linalg.inv(old.innovation)
        transition = np.diag(np.linalg.solve(precision * before, (precision @ lagged).diagonal()))
    cross = transition @ lagged.T
    left = (after - cross - cross.T + transition @ before @ transition.T) / structure.steps[-1]
    if groups is not None:
        return Dynamics(
            transition, np.diag(np.maximum(tied(left.diagonal(), groups), FLOOR)), old.initial
        )
    values, vectors = np.linalg.eigh(left)
    return Dynamics(transition, vectors * np.maximum(values, FLOOR) @ vectors.T, old.initial)


def orthonormal(root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors (K, P) and eigenvalues of ``root @ root.T``."""
    vectors, values, _ = np.linalg.svd(root, full_matrices=False)
    return vectors, np.maximum(values**2, _LEAST_EIGENVALUE)


def _update_patterns(
    backend: Backend, images: Images, p: Parameters, smoothed: Posterior
) -> Parameters:
    """Theta a column at a time, then the noise, then the scores' variances.

    With each image's ``gram`` G and ``score`` s, and summed over the images, column k solves

        sum over q of E[alpha_k alpha_q] G theta_q = E[alpha_k] s - G E[alpha_k beta]
    """
    dates, size = images.score.shape
    count, beta = len(p.variances), smoothed.states.mean
    second = smoothed.score_covariance + smoothed.scores[:, :, None] * smoothed.scores[:, None]
    # alpha and beta are dependent given the data, so their cross moment enters.
    with_beta = smoothed.cross + smoothed.scores[:, :, None] * beta[:, None]
    linear = backend.to_host(
        smoothed.scores.T @ images.score - (with_beta @ images.gram).sum(axis=0)
    )
    grams = second.reshape(dates, -1).T @ images.gram.reshape(dates, -1)
    grams, patterns = backend.to_host(grams).reshape(count, count, size, size), p.patterns.copy()
    for k in np.flatnonzero(p.variances):
        pull = linear[k] - np.einsum("qij,jq->i", grams[k], patterns)
        # The ridge damps the step in directions that no image informs, and keeps it uphill.
        ridge = (1e-10 * grams[k, k].trace() + 1e-300) * np.eye(size)
        patterns[:, k] += np.linalg.solve(grams[k, k] + ridge, pull)
    mean, covariance = coefficients(backend, smoothed, patterns)
    squares = images.less(mean).squares.sum() + (images.gram * covariance).sum()
    noise = max(float(backend.to_host(squares / images.count.sum())), FLOOR)
    if not p.variances.any():
        return p._replace(noise=noise)
    # Freeing the scores' whole covariance and rotating it away converges faster than its diagonal.
    values, vectors = np.linalg.eigh(backend.to_host(second.mean(axis=0)))
    root = patterns @ (vectors * np.sqrt(np.maximum(values, 0.0)))
    return Parameters(*orthonormal(root), noise, p.dynamics)


def estimate(
    backend: Backend,
    images: Images,
    p: Parameters,
    structure: Structure,
    tick: Callable[[], None] = lambda: None,
) -> Result:
    """Iterate from ``p``, on host ``images`` whose mean has been taken away.

    ``tick`` is called once for each iteration.
    """
    images, steps = Images(*map(backend.to_device, images)), structure.steps
    least = structure.tolerance * structure.parameters(*p.patterns.shape)
    history = []
    while True:
        tick()
        smoothed = posterior(backend, images, p, steps)
        history.append(float(backend.to_host(smoothed.log_likelihood)))
        if not np.isfinite(history[-1]):
            raise FitError("EM lost numerical precision. Use fewer basis functions or components.")
        converged = len(history) > 2 and history[-1] - history[-3] < 2 * least
        if converged or len(history) > structure.iterations:
            break
        if p.dynamics is not None:
            sums = backend.to_host(smoothed.states.steps)
            p = p._replace(dynamics=_update_dynamics(p.dynamics, sums, structure))
            # With few parameters in the dynamics, a second cycle is not worth its cost.
            if structure.groups is None:
                smoothed = posterior(backend, images, p, steps)
        p = _update_patterns(backend, images, p, smoothed)
    return Result(p, smoothed, history, converged)
