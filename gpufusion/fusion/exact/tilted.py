"""What each sample says, given what all the others say of its noise-free value.

That is normal, and is called the sample's *cavity*. The noise is a mixture of normals, so the
sample's probability under it has a closed form, whether it is a number or a bound.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr, softmax

from gpufusion.fusion.terms import Fixed, Noise, RobustNoise
from gpufusion.fusion.terms.noise import CLASSES, class_shares, gross_density

_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)
# The tails that are weighed: from normal, to those of a Cauchy distribution.
_TAILS = np.array([0.0, 0.01, 0.025, 0.05, 0.08, 0.12, 0.17, 0.23, 0.3, 0.38, 0.47, 0.58])
# Their prior falls off as a normal density of this sd. Where the noise is small beside the day's
# patches, the data hardly tell a small variance with long tails from a larger one with short.
_USUAL_TAIL = 0.4
# Likelihoods are found at these shifts in a log variance, and a spline joins them.
_SHIFTS, _FINE = np.linspace(-2.4, 2.4, 9), np.linspace(-2.4, 2.4, 193)
# The mean under a density raised to this power is its mode, and moves smoothly with the data.
_SHARPNESS = 10.0
# The two grids for a station's eta, and the spreads of those that are weighed.
_ETAS, _FINE_ETAS = np.linspace(-6.0, 6.0, 21), np.linspace(-6.0, 6.0, 301)
_SPREADS = np.array([0.04, 0.12, 0.2, 0.3, 0.42, 0.56, 0.72, 0.9, 1.15, 1.45, 1.8, 2.2])
# The spread's prior is exponential with this mean, so that stations differ only if the data say so.
_USUAL_SPREAD = 0.4
# The share of gross errors has a Beta prior, as from so many samples with so many among them.
_PRIOR_SAMPLES, _PRIOR_GROSS = 250.0, 0.5
# Any more, and the lake itself could be taken for the errors.
_MOST_GROSS = 0.15


class Cavities(NamedTuple):
    """N samples, in standard units."""

    values: np.ndarray
    side: np.ndarray  # -1 or 1 for a bound, else 0
    site: np.ndarray  # as the problem numbers them
    counts: np.ndarray  # as in `Observations`
    mean: np.ndarray  # of the noise-free value, given the other samples
    variance: np.ndarray

    def sound_logs(self, noise: np.ndarray) -> np.ndarray:
        """The log probability (..., N) of each sample, under normal noise of these variances."""
        total, error = self.variance + noise / self.counts, self.values - self.mean
        logs = -0.5 * (error**2 / total + np.log(total)) - _LOG_ROOT_TAU
        if (bound := self.side != 0).any():
            logs[..., bound] = log_ndtr(-(self.side * error)[bound] / np.sqrt(total[..., bound]))
        return logs

    def gross_odds(self, share: float) -> np.ndarray:
        """What a gross error adds to the probability (N,). It is a number, and never a bound."""
        return share / (1 - share) * gross_density(self.values) * (self.side == 0)


class Tilted(NamedTuple):
    """Derivatives of each sample's log probability in its cavity's mean, (N,) each."""

    score: np.ndarray
    curvature: np.ndarray  # negated. It is below zero where a sample may or may not be wild
    weight: np.ndarray  # the mean of that over the classes, which never is
    gross: np.ndarray  # the probability that the sample is a gross error
    stretch: np.ndarray  # the derivative in the logarithm of the noise's variance


def tilt(noise: Noise, variance: float, cavities: Cavities) -> Tilted:
    """``variance`` is the value of the noise's parameter."""
    shares, error = noise.shares[noise.shares > 0], cavities.values - cavities.mean
    variances = variance * noise.ratio(cavities.site) * CLASSES[: len(shares), None]
    total, logs = cavities.variance + variances / cavities.counts, cavities.sound_logs(variances)
    scores, weights = error / total, 1 / total
    if (bound := cavities.side != 0).any():
        side, sd = cavities.side[bound], np.sqrt(total[:, bound])
        z = -side * error[bound] / sd
        hazard = np.exp(-0.5 * z**2 - _LOG_ROOT_TAU - logs[:, bound])
        scores[:, bound], weights[:, bound] = side * hazard / sd, hazard * (hazard + z) / sd**2
    with np.errstate(divide="ignore"):
        gross = np.log(cavities.gross_odds(noise.gross_share))
    logs = np.vstack([logs + np.log(shares)[:, None], gross])
    chances = np.exp(logs - logs.max(axis=0))
    chances /= chances.sum(axis=0)
    score, weight, square = ((chances[:-1] * x).sum(axis=0) for x in (scores, weights, scores**2))
    stretch = (chances[:-1] * (scores**2 - weights) * variances).sum(axis=0) / (2 * cavities.counts)
    return Tilted(score, weight - (square - score**2), weight, chances[-1], stretch)


@cache
def _splines() -> tuple[np.ndarray, np.ndarray]:
    """From values at the shifts, and at the etas, to those on their fine grids."""
    shifts, etas = (CubicSpline(x, np.eye(len(x))) for x in (_SHIFTS, _ETAS))
    return shifts(_FINE).T, etas(_FINE_ETAS).T


def learn_tail(noise: RobustNoise, variance: float, cavities: Cavities) -> tuple[float, float]:
    """The tail's posterior mean, and the most probable shift in the log variance given that."""
    scales = np.exp(_SHIFTS)[:, None, None] * CLASSES[:, None]
    densities = np.exp(cavities.sound_logs(variance * noise.ratio(cavities.site) * scales))
    mixed = class_shares(_TAILS) @ densities + cavities.gross_odds(noise.gross) + 1e-300
    # The cavities hold only near the present variance, so long shifts are discouraged.
    logs = np.log(mixed).sum(axis=2).T @ _splines()[0] - _FINE**2 / 2
    if not isinstance(prior := noise.variance.prior, Fixed):
        logs += prior.log_density(np.log(variance) + _FINE)
    chances = softmax(np.logaddexp.reduce(logs, axis=1) - (_TAILS / _USUAL_TAIL) ** 2 / 2)
    tail = float(chances @ _TAILS)
    # The mean would lie below the mode that the Newton steps seek, and the two would never agree.
    return tail, float(np.interp(tail, _TAILS, softmax(_SHARPNESS * logs, axis=-1) @ _FINE))


def learn_stations(noise: RobustNoise, variance: float, cavities: Cavities) -> RobustNoise:
    """With the posterior of the stations' etas, and of their spread."""
    variances = variance * np.exp(_ETAS)[:, None, None] * CLASSES[:, None]
    mixed = noise.shares @ np.exp(cavities.sound_logs(variances))
    logs = np.log(mixed + cavities.gross_odds(noise.gross) + 1e-300)
    sites, site = np.unique(cavities.site, return_inverse=True)
    logs = np.column_stack([np.bincount(site, row) for row in logs]) @ _splines()[1]
    likelihood = softmax(logs, axis=-1) + 1e-300

    # The etas' centre belongs to the variance, so it is integrated out here and then taken off.
    centres = _FINE[::4]
    apart = _FINE_ETAS - centres[:, None]
    priors = softmax(-0.5 * (apart / _SPREADS[:, None, None]) ** 2, axis=-1)
    evidence = priors @ likelihood.T
    prior = np.log(np.gradient(_SPREADS)) - _SPREADS / _USUAL_SPREAD
    joint = np.log(evidence).sum(axis=2) + prior[:, None] - centres**2 / 2
    chances = softmax(joint.ravel()).reshape(joint.shape)
    mean, square = (
        (chances[:, :, None] * ((priors * apart**k) @ likelihood.T) / evidence).sum(axis=(0, 1))
        for k in (1, 2)
    )
    spread = float(chances.sum(axis=1) @ _SPREADS)
    etas, doubts = np.zeros(sites[-1] + 2), np.full(sites[-1] + 2, spread)
    etas[sites], doubts[sites] = mean, np.sqrt(np.maximum(square - mean**2, 0.0))
    return replace(noise, spread=spread, etas=etas, doubts=doubts)


def learn_gross(gross: np.ndarray) -> float:
    """The share of gross errors, from each sample's probability (N,) of being one."""
    return min(float(gross.sum() + _PRIOR_GROSS) / (len(gross) + _PRIOR_SAMPLES), _MOST_GROSS)
