"""The coefficients of every image given all of them, on the device.

    image_t = Phi (beta_t + Theta alpha_t) + noise,    beta_t = M beta_(t-1) + u_t

The scores alpha are integrated out first. That leaves each image's information about beta, for a
Kalman filter and smoother in which no matrix is larger than K x K.
"""

from typing import NamedTuple

import numpy as np

from gpufusion.backend import Array, Backend
from gpufusion.gapfill.reduce import Images


class Dynamics(NamedTuple):
    transition: np.ndarray  # (K, K): M
    innovation: np.ndarray  # (K, K): the covariance of u
    initial: np.ndarray  # (K, K): that of the first beta, about zero


class Parameters(NamedTuple):
    patterns: np.ndarray  # (K, P): Theta, orthonormal
    variances: np.ndarray  # (P,): of the scores, descending
    noise: float
    dynamics: Dynamics | None  # without them beta is constant, at its most likely value


class States(NamedTuple):
    """The moments of beta, on the images' dates."""

    mean: Array  # (T, K)
    covariance: Array  # (T, K, K)
    log_likelihood: Array
    # Summed over all steps: E[b b'] before a step, E[after before'], and E[b b'] after it.
    steps: Array = None  # (3, K, K)


class Posterior(NamedTuple):
    states: States
    scores: Array  # (T, P)
    score_covariance: Array  # (T, P, P)
    cross: Array  # (T, P, K): the covariance of alpha with beta
    log_likelihood: Array


def _transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def _log_determinant(backend: Backend, inverse_root: Array) -> Array:
    """Summed over the matrices whose inverse Cholesky factors (T, k, k) these are."""
    return -2 * backend.xp.log(inverse_root.diagonal(0, 1, 2)).sum()


def _constant(backend: Backend, information: Array, linear: Array) -> States:
    size, total = linear.shape[1], linear.sum(axis=0)
    root = backend.inverse_cholesky(information.sum(axis=0) + 1e-9 * backend.xp.eye(size))
    mean = root.T @ (root @ total)
    zeros = backend.xp.zeros(information.shape)
    return States(zeros[:, 0] + mean, zeros, 0.5 * (mean * total).sum())


def _smooth(
    backend: Backend, information: Array, linear: Array, dynamics: Dynamics, steps: np.ndarray
) -> States:
    """``steps`` (T,) is each image's place in a regular series, whose other places are blank.

    With an image's ``information`` J and ``linear`` term h, the mean a and covariance A that the
    past predicts become m and C. The pass back then gives the smoothed s and S.

        C = (A^-1 + J)^-1,  m = a + C (h - J a),  next a = M m,  next A = M C M' + Cov(u)
        G = C M' (next A)^-1,  s = m + G (next s - next a),  S = C + G (next S - next A) G'
    """
    xp, image = backend.xp, {step: t for t, step in enumerate(steps.tolist())}
    transition, innovation, covariance = map(backend.to_device, dynamics)
    mean = xp.zeros((len(transition),))
    passed, diagonals, terms = [], [], []
    for step in range(int(steps[-1]) + 1):
        root = backend.inverse_cholesky(covariance)
        predicted = (mean, covariance, root.T @ root)
        if (t := image.get(step)) is not None:
            updated = backend.inverse_cholesky(predicted[2] + information[t])
            covariance, pull = updated.T @ updated, linear[t] - information[t] @ mean
            shift = covariance @ pull
            terms.append(mean * (linear[t] + pull) + shift * pull)
            diagonals.append(root.diagonal() * updated.diagonal())
            mean = mean + shift
        moved = transition @ covariance
        passed.append((*predicted, mean, covariance, moved))
        mean, covariance = transition @ mean, moved @ transition.T + innovation

    mean, covariance = passed[-1][3:5]
    means, covariances, lagged = [mean], [covariance], xp.zeros(covariance.shape)
    for step in range(len(passed) - 2, -1, -1):
        (ahead, spread, precision, *_) = passed[step + 1]
        (*_, filtered, filtered_covariance, moved) = passed[step]
        gain = precision @ moved
        lagged += covariance @ gain
        mean = filtered + (mean - ahead) @ gain
        covariance = filtered_covariance + gain.T @ (covariance - spread) @ gain
        means.append(mean)
        covariances.append(covariance)
    del passed
    mean, covariance = xp.stack(means[::-1]), xp.stack(covariances[::-1])
    before, after, total = mean[:-1], mean[1:], covariance.sum(axis=0)
    sums = [
        total - covariance[-1] + before.T @ before,
        lagged + after.T @ before,
        total - covariance[0] + after.T @ after,
    ]
    log_likelihood = 0.5 * xp.stack(terms).sum() + xp.log(xp.stack(diagonals)).sum()
    index = backend.to_device(steps)
    return States(
        mean.take(index, axis=0), covariance.take(index, axis=0), log_likelihood, xp.stack(sums)
    )


class Scores(NamedTuple):
    """Each image's, given beta: ``alpha = back (whitened - half beta + z)``, for z ~ N(0, I)."""

    back: Array  # (T, P, P)
    half: Array  # (T, P, K)
    whitened: Array  # (T, P, 1)
    log_determinant: Array
    # What is then left of the image's likelihood for beta.
    information: Array  # (T, K, K)
    linear: Array  # (T, K)


def integrate_scores(backend: Backend, images: Images, p: Parameters) -> Scores:
    xp, loadings = backend.xp, backend.to_device(p.patterns * np.sqrt(p.variances))
    gram, score = images.gram / p.noise, images.score / p.noise
    # In units of each score's sd, so that a variance near zero does no harm.
    coupling = loadings.T @ gram
    root = backend.inverse_cholesky(coupling @ loadings + xp.eye(len(p.variances)))
    half, whitened = root @ coupling, root @ (score @ loadings)[:, :, None]
    information = gram - _transposed(half) @ half
    linear = score - (_transposed(half) @ whitened)[:, :, 0]
    back = backend.to_device(np.sqrt(p.variances))[:, None] * _transposed(root)
    return Scores(back, half, whitened, _log_determinant(backend, root), information, linear)


def posterior(backend: Backend, images: Images, p: Parameters, steps: np.ndarray) -> Posterior:
    """``images`` are on the device."""
    back, half, whitened, log_determinant, information, linear = integrate_scores(
        backend, images, p
    )
    if p.dynamics is None:
        states = _constant(backend, information, linear)
    else:
        states = _smooth(backend, information, linear, p.dynamics, steps)

    gain = back @ half
    cross = -(gain @ states.covariance)
    scores = (back @ whitened - gain @ states.mean[:, :, None])[:, :, 0]
    covariance = back @ _transposed(back) - cross @ _transposed(gain)
    deviance = (
        float(np.log(2 * np.pi * p.noise)) * images.count.sum() + images.squares.sum() / p.noise
    )
    deviance += log_determinant - (whitened * whitened).sum()
    return Posterior(states, scores, covariance, cross, states.log_likelihood - 0.5 * deviance)


def coefficients(
    backend: Backend, smoothed: Posterior, patterns: np.ndarray
) -> tuple[Array, Array]:
    """The mean (T, K) and covariance (T, K, K) of ``beta + Theta alpha``."""
    theta = backend.to_device(patterns)
    cross = theta @ smoothed.cross
    covariance = smoothed.states.covariance + theta @ smoothed.score_covariance @ theta.T
    return smoothed.states.mean + smoothed.scores @ theta.T, covariance + cross + _transposed(cross)
