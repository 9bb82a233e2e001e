"""From the equation's noise to the sampler's `Errors`, and from their draws back again.

Prediction at a site needs its samples as normal ones. So each gets a stand-in, as under the exact
engine: its weight is its mean precision, and its value gives its mean pull on the curve.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from gpufusion.backend import Backend
from gpufusion.fusion.sampler.model import Errors, Shifts
from gpufusion.fusion.samples import SUSPECT, Samples, beyond_fences, first_stand_ins
from gpufusion.fusion.terms import Equation, GammaPrecision, Noise, RobustNoise
from gpufusion.fusion.terms.noise import CLASSES, gross_density
from gpufusion.prepare.problem import Problem

# The more of the noise is a shift, the slower the chains mix: tenfold if every class but the first
# has one. So a site's normal part holds the classes of this share of its samples, at this many sds
# below the pilot's estimate of its eta.
_UNSHIFTED, _FLOOR_SDS = 0.8, 0.5
# Up to this many values the step costs little beside a sweep. Beyond it, and unless there are
# bounds, it comes round once in so many sweeps.
_CHEAP, _PERIOD = 50_000, 4
# A stand-in's value is divided by its weight, so that is kept above zero.
_LEAST_WEIGHT = 1e-4
# Nearer to one, the Monte Carlo error in a sample's leverage would be magnified without bound.
_MOST_LEVERAGE = 0.95


def noise_floor(noise: Noise, sites: int) -> np.ndarray:
    """The variance (n,) of each site's normal part, over 1 / p_y."""
    if not isinstance(noise, RobustNoise):
        return np.ones(sites)
    rows, last = noise.row(np.arange(sites)), np.searchsorted(noise.shares.cumsum(), _UNSHIFTED)
    return CLASSES[last] * np.exp(noise.etas[rows] - _FLOOR_SDS * noise.doubts[rows])


def make_errors(
    equation: Equation, problem: Problem, known: np.ndarray, backend: Backend
) -> Errors | None:
    """``known`` (n, T) is taken off the response. There are none for normal data."""
    noise = equation.noise
    seen = problem.count > 0
    put = backend.to_device
    if not isinstance(noise, RobustNoise) and problem.side is None:
        return None
    assert isinstance(noise.variance.prior, GammaPrecision)
    values, count = equation.scaler.standardise(problem.response), np.where(seen, problem.count, 1)
    odds = noise.gross_share / (1 - noise.gross_share)
    gross = odds * gross_density(values) * np.sqrt(2 * np.pi / count) * ~problem.bounds
    first = np.where(
        beyond_fences(values, problem.side) & ~problem.bounds & (odds > 0), 0.0, values
    )
    first = (first if problem.side is None else first_stand_ins(first, problem.side)[0]) - known
    floor, ratio = noise_floor(noise, len(values)), noise.ratio(np.arange(len(values)))
    unit, sizes = noise.variance.prior.guess, np.outer(ratio, CLASSES[: len(noise.shares)])
    rest = unit * np.maximum(sizes - floor[:, None], 0.0) @ noise.shares
    usual = np.average([floor, rest], axis=1, weights=seen.sum(axis=1))
    return Errors(
        count=put(count.T.astype(float)),
        floor=put(floor),
        eta=put(np.log(ratio)),
        unit=float(unit),
        classes=put(np.column_stack([CLASSES[: len(noise.shares)], noise.shares])),
        gross=put(np.nan_to_num(gross).T[None]),
        spread=float(noise.spread) if isinstance(noise, RobustNoise) else 0.0,
        side=None if problem.side is None else put(problem.side.T[None].astype(float)),
        first=put(np.nan_to_num(first).T[None]),
        usual=(float(usual[0]), float(usual[1])),
        period=_PERIOD if seen.size > _CHEAP and problem.side is None else 1,
    )


def sampled_errors(
    equation: Equation, problem: Problem, shifts: Shifts, variance: float
) -> tuple[Equation, Samples]:
    """The equation with its sites' noise as drawn, and the samples' stand-ins.

    ``shifts`` are on the host, and ``variance`` is the mean of 1 / p_y.
    """
    noise, seen = equation.noise, problem.count > 0
    known = equation.known_mean(equation.grid(problem, problem.sites, problem.response_days))[seen]
    draws, eta, square = shifts.by_site
    fitted, power, precision, score, gross = (x.T[seen] / draws[0] for x in shifts.by_sample)
    if problem.side is not None:
        # A bound says less than a number, by the curvature of its log probability.
        limit = equation.scaler.standardise(problem.response[seen]) - known
        z = problem.side[seen] * (fitted - limit) * np.sqrt(precision)
        hazard = np.exp(-0.5 * z**2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        precision = np.where(problem.bounds[seen], precision * hazard * (hazard + z), precision)
    count = np.maximum(precision * variance, _LEAST_WEIGHT)
    # Taking the stand-in out again leaves what the other samples say.
    spread = np.maximum(power - fitted**2, 0.0)
    spread /= 1 - np.minimum(spread * precision, _MOST_LEVERAGE)
    fitted += known
    samples = Samples(
        values=fitted + score * variance / count,
        weight=count,
        excess=0 * count,
        expected=fitted - score * spread * (gross < SUSPECT),
        variance=spread,
        gross=gross,
    )
    if not isinstance(noise, RobustNoise):
        return equation, samples

    assert isinstance(noise.variance.prior, GammaPrecision)
    etas = np.append(eta / draws, 0.0)
    doubts = np.append(np.sqrt(np.maximum(square / draws - etas[:-1] ** 2, 0.0)), noise.spread)
    # Each site keeps the mean variance that `Errors` gives it.
    floor, unit = noise_floor(noise, len(draws) + 1)[:, None], noise.variance.prior.guess
    sizes = np.exp(etas + doubts**2 / 2)[:, None] * CLASSES
    drawn = floor * variance + unit * np.maximum(sizes - floor, 0.0)
    etas += np.log(drawn @ noise.shares / (variance * sizes @ noise.shares))
    return replace(equation, noise=replace(noise, etas=etas, doubts=doubts)), samples
