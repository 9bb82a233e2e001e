"""Bounds and noise that is not normal, by expectation propagation (Minka 2001).

Each sample gets a normal *stand-in*: a value and a weight, which move its noise-free value just as
the sample itself does. A wild sample's stand-in has almost no weight, and a bound's lies beyond its
limit. One factorisation gives every sample's cavity, from which the noise is learned and all the
stand-ins are revised at once. All that follows is the algebra of normal data.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpufusion._errors import FitError
from gpufusion.backend import Backend
from gpufusion.fusion.exact.likelihood import Likelihood
from gpufusion.fusion.exact.mode import (
    CANNOT_FACTORISE,
    JointPrior,
    find_mode,
    newton_step,
    promised_rise,
)
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.exact.tilted import Cavities, learn_gross, learn_stations, learn_tail, tilt
from gpufusion.fusion.samples import Samples, beyond_fences, first_stand_ins
from gpufusion.fusion.terms import Equation, Noise, RobustNoise
from gpufusion.fusion.terms.noise import CLASSES

# Rounds begin once a Newton step promises less than this gain in log probability.
_ROUGHLY = 30.0
# Until then, a sample is left out if it is this likely to be a gross error.
_SURE = 0.999
# Rounds end when a step promises less than the first, and a revision moves the noise-free values by
# less than the second, as a root mean square in their cavities' standard deviations.
_PROMISE, _MOVEMENT, MOST_ROUNDS = 0.3, 0.03, 20
# Two samples can each keep calling the other wild. So after this many rounds, all moves shorten.
_PATIENCE = 6
# No parameter moves by more than this in its logarithm, as no step is checked.
_LONGEST_STEP = 1.0
# A stand-in cannot have a negative precision, and one near zero would need a value far from its
# sample's, which distorts the likelihood. So it keeps this share of its sample's mean precision.
_LEAST_CURVATURE = 0.5
# Nor is its variance more than this times a sound sample's, as it is added and subtracted again.
_WIDEST = 1e4


class Propagated(NamedTuple):
    equation: Equation  # with its noise learned
    blocks: list[Observations]  # the stand-ins
    logs: np.ndarray  # (p,): near the most probable parameters, unless there are no ``samples``
    samples: Samples | None  # over all the blocks. There are none if the data were normal already
    settled: bool = True
    gradient: np.ndarray | None = None  # (p,): of the samples' own log likelihood, at ``logs``


def _joined(blocks: Sequence[Observations], name: str) -> np.ndarray:
    return np.concatenate([getattr(data, name) for data in blocks])


class _StandIns:
    """The samples' stand-ins and their noise, as the rounds revise them.

    Attributes:
        surplus: The curvature that each cannot give up, as `Likelihood.derivatives` takes it. With
            that, they share the samples' gradient in every parameter but the noise's own variance.
        lean: What they lack of that one.
        movement: How far the last revision moved the noise-free values.
    """

    def __init__(self, noise: Noise, blocks: Sequence[Observations]) -> None:
        self.noise, self.blocks = noise, list(blocks)
        self._values, self._side, self._count = (
            _joined(blocks, name) for name in ("values", "side", "count")
        )
        self._site = np.concatenate([data.grid.site[data.site] for data in blocks])
        count = self._count / noise.ratio(self._site)
        count /= np.exp(noise.shares @ np.log(CLASSES[: len(noise.shares)]))
        values, excess = first_stand_ins(self._values, self._side)
        self._set(values, count, excess)
        if isinstance(noise, RobustNoise):
            self.shut_out(beyond_fences(self._values, self._side) & (self._side == 0))
            # One slip among repeated samples would pass for the noise of them all.
            self.blocks = [
                replace(b, scatter=0 * b.scatter, repeats=0 * b.repeats) for b in self.blocks
            ]

    def _by_block(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum([len(data) for data in self.blocks])[:-1])

    def _set(self, *arrays: np.ndarray) -> None:
        parts = zip(self.blocks, *map(self._by_block, arrays), strict=True)
        self.blocks = [replace(data, values=v, count=c, excess=e) for data, v, c, e in parts]

    def shut_out(self, wild: np.ndarray) -> None:
        """Until they are revised, these count for nothing."""
        values, count, excess = (_joined(self.blocks, k) for k in ("values", "count", "excess"))
        self._set(np.where(wild, 0.0, values), count, np.where(wild, _WIDEST, excess))

    def cavities(self, variance: float, score: np.ndarray, curvature: np.ndarray) -> Cavities:
        """``score`` and ``curvature`` (N,) are the stand-ins' weights, and the diagonal of Q."""
        mean = _joined(self.blocks, "values") - score / curvature
        error = variance / _joined(self.blocks, "count") + _joined(self.blocks, "excess")
        cavity_variance = np.maximum(1 / curvature - error, 0.0)
        return Cavities(self._values, self._side, self._site, self._count, mean, cavity_variance)

    def _learn(self, variance: float, cavities: Cavities) -> float:
        """Revise the noise, and return the variance that goes with it."""
        if not isinstance(noise := self.noise, RobustNoise):
            return variance
        noise = replace(noise, gross=learn_gross(tilt(noise, variance, cavities).gross))
        # Left to the Newton steps, the day's patches would grow to stand in for the variance.
        tail, shift = learn_tail(noise, variance, cavities)
        if noise.variance.free:
            variance *= np.exp(shift)
        self.noise = learn_stations(replace(noise, tail=tail), variance, cavities)
        return variance

    def revise(
        self, variance: float, score: np.ndarray, curvature: np.ndarray, pace: float
    ) -> float:
        """Move them a share ``pace`` of the way, and return the noise's new ``variance``."""
        cavities = self.cavities(variance, score, curvature)
        mean, cavity_variance = cavities.mean, cavities.variance
        variance = self._learn(variance, cavities)
        tilted = tilt(self.noise, variance, cavities)
        plain = variance * self.noise.ratio(self._site) / self._count
        faintest = 1 / (cavity_variance + plain) / _WIDEST
        least = np.maximum(_LEAST_CURVATURE * tilted.weight, faintest)
        wanted = np.maximum(tilted.curvature, least)

        self.movement = np.sqrt(np.mean((tilted.score - score) ** 2 * cavity_variance))
        self.surplus = self._by_block(wanted - tilted.curvature)
        # A number's whole variance follows the noise's. Most of a bound's is there with no noise.
        bound = self._side != 0
        scaled = np.where(bound, plain, 1 / wanted - cavity_variance)
        self.lean = float(
            (tilted.stretch - scaled * (tilted.score**2 - tilted.curvature) / 2).sum()
        )
        score = score + pace * (tilted.score - score)
        curvature = curvature + pace * (wanted - curvature)
        error = np.maximum(1 / curvature - cavity_variance, plain)
        scaled = np.where(bound, plain, error)
        stand_ins = mean + score * (cavity_variance + error), variance / scaled, error - scaled
        self.samples = Samples(*stand_ins, mean, cavity_variance, tilted.gross)
        self._set(*stand_ins)
        return variance


def _rough_start(likelihood: Likelihood, stand_ins: _StandIns) -> np.ndarray:
    """The parameters' logarithms (p,), as if the samples were normal.

    One slip inflates every variance, and they would not all come down again in the same
    proportions. So if any shows, the search starts afresh without it.
    """
    equation, mode = likelihood.equation, find_mode(likelihood, None, _ROUGHLY)
    variance = equation.noise.variance.of(equation.values(mode.logs)).item()
    score = np.concatenate(mode.solution.weights, axis=1)[0]
    cavities = stand_ins.cavities(variance, score, mode.derivatives.diagonal)
    wild = tilt(stand_ins.noise, variance, cavities).gross > _SURE
    if not wild.any():
        return mode.logs
    stand_ins.shut_out(wild)
    again = Likelihood(equation, stand_ins.blocks, likelihood.backend, like=likelihood)
    return find_mode(again, None, _ROUGHLY).logs


def propagate(
    equation: Equation, blocks: Sequence[Observations], backend: Backend,
    start: np.ndarray | None = None, rounds: int = MOST_ROUNDS,
) -> Propagated:  # fmt: skip
    """``start`` (p,) is a guess at the parameters' logarithms. Normal data are left as they are.

    A round revises the stand-ins twice, and then takes a Newton step. With one revision, the
    gradient would lag behind the last step, and the parameters would swing about their mode.
    """
    parameter, prior = equation.noise.variance, JointPrior(equation.parameters)
    if not isinstance(equation.noise, RobustNoise) and not _joined(blocks, "side").any():
        return Propagated(equation, list(blocks), prior.start if start is None else start, None)

    stand_ins = _StandIns(equation.noise, blocks)
    likelihood = Likelihood(equation, stand_ins.blocks, backend)
    if start is None:
        start = _rough_start(likelihood, stand_ins)
    is_noise = np.array([other is parameter for other in equation.parameters], dtype=bool)
    logs, settled = prior.clip(start), False
    for count in range(rounds):
        pace = _PATIENCE / max(count, _PATIENCE)
        for with_derivatives in (False, True):
            likelihood = Likelihood(equation, stand_ins.blocks, backend, like=likelihood)
            values = equation.values(logs)
            factors = likelihood.factor(values)
            solution = likelihood.solve(values, factors)
            if not np.isfinite(solution.log_likelihood[0]):
                raise FitError(CANNOT_FACTORISE)
            if with_derivatives:
                derivatives = likelihood.derivatives(values, factors, solution, stand_ins.surplus)
                derivatives.gradient[is_noise] += stand_ins.lean
                diagonal = derivatives.diagonal
            else:
                diagonal = likelihood.diagonal(factors, solution)
            score = np.concatenate(solution.weights, axis=1)[0]
            variance = stand_ins.revise(parameter.of(values).item(), score, diagonal, pace)
            logs = prior.clip(np.where(is_noise, np.log(variance), logs))

        gradient, curvature = prior.posterior_derivatives(logs, derivatives)
        step = newton_step(prior, logs, gradient, curvature, _LONGEST_STEP)
        promise = promised_rise(step, gradient, curvature)
        settled = promise < _PROMISE and stand_ins.movement < _MOVEMENT
        # It ends before a step, where the stand-ins were made.
        if settled or count == rounds - 1:
            break
        logs = prior.clip(logs + pace * step)
    equation = replace(equation, noise=stand_ins.noise)
    return Propagated(
        equation, stand_ins.blocks, logs, stand_ins.samples, bool(settled), derivatives.gradient
    )
