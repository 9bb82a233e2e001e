"""The most probable `ImagePrior`, from the exact likelihood of some patches of the series.

The search is Newton's method on the average information (Gilmour et al., 1995). It runs on the
host, so that every back end goes on from the very same prior.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gpufusion.backend import get_backend
from gpufusion.bases.time import YEAR, usual_gap
from gpufusion.images.patches import Patch, choose_patches
from gpufusion.images.prior import (
    DAILY,
    LASTING,
    LEAST_NOISE,
    ImagePrior,
    fade,
    harmonics,
    metrics,
    separations,
)
from gpufusion.prepare.geometry import diameter, spacing
from gpufusion.prepare.images import Images
from gpufusion.prepare.scaler import Scaler

# Each range is about this many times the last.
_RANGE_STEP, _MOST_RANGES = 3.0, 8
# Prior sds: of a variance's logarithm, a time scale's, a stretch, and a stretch's change from one
# scale to the next.
_VARIANCE_SPREAD, _DAYS_SPREAD, _STRETCH_SPREAD, _STRETCH_STEP = 2.5, 1.0, 0.7, 0.4
# A season is told from a drift only beyond this many days.
_SEASON_FROM = 1.25 * YEAR
# The power of the roughness is guessed to be this, give or take as much, and to change so much
# from one scale to the next.
_POWER, _POWER_STEP = 0.5, 0.3
# The search stops when a step would gain this much in log probability for each patch.
_MOST_STEPS, _LONGEST_STEP, _ENOUGH_GAIN = 20, 1.5, 0.2
# Of many patches, these few bring the search most of the way.
_FIRST_PATCHES = 10


def _chain(count: int, spread: float, step: float) -> np.ndarray:
    """The precision of values whose mean has the sd ``spread``, and whose steps have ``step``."""
    steps = np.diff(np.eye(count), axis=0)
    return steps.T @ steps / step**2 + np.eye(count) / (count * spread**2)


class _Unknowns:
    """A prior's free numbers as one vector: logarithms, then the stretches and the powers."""

    def __init__(self, guess: ImagePrior) -> None:
        self._guess, positive = guess, self._positive(guess)
        signed = np.append(guess.stretches, guess.powers)
        self.free = np.append(positive > 0, np.ones(len(signed), dtype=bool))
        self.centre = np.append(np.log(positive[positive > 0]), signed)
        spreads = np.full(len(positive), _VARIANCE_SPREAD)
        spreads[-3:] = _DAYS_SPREAD
        self.precision = block_diag(
            np.diag(spreads[positive > 0] ** -2),
            np.kron(_chain(len(guess.ranges), _STRETCH_SPREAD, _STRETCH_STEP), np.eye(2)),
            _chain(len(guess.powers), _POWER, _POWER_STEP),
        )

    @staticmethod
    def _positive(prior: ImagePrior) -> np.ndarray:
        rest = [prior.noise, prior.stated, *prior.lake_variances, *prior.lake_days, prior.memory]
        return np.append(prior.variances, rest)

    def prior(self, vector: np.ndarray) -> ImagePrior:
        guess, every = self._guess, np.full(len(self.free), -np.inf)
        every[self.free] = vector
        every, powers = np.split(every, [-len(guess.powers)])
        logs, stretches = np.split(every, [-guess.stretches.size])
        variances, rest = np.split(np.exp(logs), [guess.variances.size])
        return replace(
            guess,
            stretches=stretches.reshape(-1, 2),
            variances=variances.reshape(guess.variances.shape),
            powers=powers,
            noise=float(rest[0]),
            stated=float(rest[1]),
            lake_variances=rest[2:6],
            lake_days=rest[6:8],
            memory=float(rest[8]),
        )


class _Fit(NamedTuple):
    """Of the log-likelihood. The derivatives are by every entry of `_Unknowns`, free or not."""

    value: float
    gradient: np.ndarray
    information: np.ndarray


def _pairs(matrix: np.ndarray, index: np.ndarray) -> np.ndarray:
    """``matrix[index, index']``, by whole rows."""
    return matrix.take(index, axis=1).take(index, axis=0)


class _Block:
    """One patch's values, and all about them that no parameter changes."""

    def __init__(
        self, patch: Patch, values: np.ndarray, stated: np.ndarray, points: np.ndarray,
        roughness: np.ndarray, days: np.ndarray,
    ) -> None:  # fmt: skip
        pixels, self._pixel = np.unique(patch.pixel, return_inverse=True)
        dates, self._date = np.unique(patch.date, return_inverse=True)
        self._values, self._stated = values, stated
        self._apart = separations(points[pixels, None], points[pixels])
        self._roughness = roughness[pixels]
        self._lag = np.abs(days[dates, None] - days[dates]).astype(float)
        self._season = (waves := harmonics(days[dates])) @ waves.T
        self._pixel_members = np.eye(len(pixels))[:, self._pixel]
        self._date_members = np.eye(len(dates))[:, self._date]

    def _by_pixel(self, matrix: np.ndarray) -> np.ndarray:
        """(N, N) summed to (pixels, pixels)."""
        return self._pixel_members @ matrix @ self._pixel_members.T

    def _by_date(self, matrix: np.ndarray) -> np.ndarray:
        return self._date_members @ matrix @ self._date_members.T

    def fit(self, prior: ImagePrior) -> _Fit:
        backend, lag, fields = get_backend("numpy"), self._lag, np.flatnonzero(prior.totals)
        u = prior.scaled(self._apart)
        rough = self._roughness[:, None] + self._roughness
        decay = fade(u - prior.powers[1:, None, None] * rough)
        own = np.exp(2 * prior.powers[0] * self._roughness)
        scales = np.concatenate([np.diag(own)[None], (1 + u) * decay])
        space = np.tensordot(prior.variances, scales, 1)
        time = np.stack([np.ones(lag.shape), self._season, fade(lag / prior.memory), lag == 0])
        lake = prior.lake_variances[:, None, None] * prior.lake_shapes(lag)
        in_time = {k: _pairs(time[k], self._date) for k in fields}
        in_space = {k: _pairs(space[k], self._pixel) for k in fields}
        covariance = _pairs(1.0 + lake.sum(axis=0), self._date)
        for k in fields:
            covariance += in_time[k] * in_space[k]
        noises = np.stack([prior.noise * own[self._pixel], prior.stated * self._stated])
        covariance.flat[:: len(covariance) + 1] += noises.sum(axis=0) + LEAST_NOISE
        lower = backend.cholesky(covariance[None])
        log_root = np.log(lower[0].diagonal()).sum()
        inverse = backend.invert_factored(lower)[0]
        weights = inverse @ self._values
        # A change dK in the covariance adds <surprise, dK> / 2, and moves dK @ weights.
        surprise, table = np.outer(weights, weights) - inverse, np.zeros((len(u[0]), len(lag)))
        table[self._pixel, self._date] = weights

        by_pixel = np.zeros(space.shape)
        for k in fields:
            by_pixel[k] = self._by_pixel(surprise * in_time[k])
        spread = table @ time
        gradient = [(prior.variances * np.tensordot(by_pixel, scales, ((1, 2), (1, 2)))).ravel()]
        moved = [self._at(prior.variances[:, :, None, None] * (scales @ spread[:, None]))]
        gradient.append(noises @ surprise.diagonal())
        moved.append(noises * weights)

        slow = 3 * (lag / prior.lake_days[0]) ** 2
        slow *= prior.lake_variances[0] * fade(np.sqrt(slow))
        changes = np.concatenate([lake, [slow, lake[2] * lag / prior.lake_days[1]]])
        gradient.append(np.tensordot(changes, self._by_date(surprise), 2))
        moved.append((changes @ table.sum(axis=0))[:, self._date])
        change = time[LASTING] * lag / prior.memory
        gradient.append(
            [np.vdot(self._by_date(surprise * _pairs(space[LASTING], self._pixel)), change)]
        )
        moved.append(self._at(space[LASTING] @ table @ change))

        # d correlation / d distance^2 = -1.5 exp(-u) / range^2.
        nudges = [
            metrics(prior.stretches + h) - metrics(prior.stretches - h) for h in 1e-4 * np.eye(2)
        ]
        rates = np.stack(nudges, axis=1) / 2e-4 * (-1.5 / prior.ranges**2)[:, None, None]
        changes = np.tensordot(rates, self._apart, 1) * decay[:, None]
        pulls, spread = (np.tensordot(prior.variances.T, own, 1) for own in (by_pixel, spread))
        gradient.append(np.einsum("jkpq,jpq->jk", changes, pulls[1:]).ravel())
        moved.append(self._at(changes @ spread[1:, None]))

        changes, by_noise = scales * rough, 2 * self._roughness[self._pixel] * noises[0]
        gradient.append(np.einsum("jpq,jpq->j", changes, pulls))
        moved.append(self._at(changes @ spread))
        gradient[-1][0] += by_noise @ surprise.diagonal()
        moved[-1][0] += by_noise * weights

        moves = np.concatenate(moved)
        value = -log_root - weights @ self._values / 2
        return _Fit(float(value), np.concatenate(gradient) / 2, moves @ inverse @ moves.T / 2)

    def _at(self, tables: np.ndarray) -> np.ndarray:
        """Tables (..., pixels, dates) at the values, (k, N)."""
        return tables[..., self._pixel, self._date].reshape(-1, len(self._pixel))


def first_guess(
    points: np.ndarray, days: np.ndarray, local: float, stated: bool, remembers: bool, gridded: bool
) -> ImagePrior:  # fmt: skip
    """Where the search starts, and the centre of its priors.

    ``local`` is the share of the variance that differs between pixels on one day.
    """
    extent, gap = diameter(points[:, :2]) or 1.0, usual_gap(days)
    finest = min(1.5 * spacing(points[:, :2]) or extent, extent)
    count = int(np.clip(np.log(extent / finest) / np.log(_RANGE_STEP) + 1.5, 1, _MOST_RANGES))
    span = max(np.ptp(days), 4 * gap)
    shown = np.array(
        [len(days) > 1, np.ptp(days) > _SEASON_FROM, remembers and len(days) > 2, True]
    )
    variances = np.outer(shown, np.ones(count + 1)) * local / shown.sum() / (count + 1)
    noise, variances[DAILY, 0] = variances[DAILY, 0], 0.0
    # On a grid, a lasting part that no neighbour shares would mostly be the noise, misread.
    variances[LASTING, 0] *= not gridded
    # Halfway, in ratio, between the gaps and the span or two years.
    middle = float(np.sqrt(gap * min(span, 2 * YEAR)))
    return ImagePrior(
        ranges=np.geomspace(finest, extent, count),
        stretches=np.zeros((count, 2)),
        variances=variances,
        powers=np.full(count + 1, _POWER),
        memory=float(np.sqrt(gap * middle)),
        noise=noise,
        stated=noise * stated,
        lake_variances=np.full(4, 0.15),
        lake_days=1.5 * np.array([middle, gap]),
    )


def _search(blocks: list[_Block], unknowns: _Unknowns, vector: np.ndarray) -> np.ndarray:
    def fit(vector: np.ndarray) -> _Fit:
        prior, free = unknowns.prior(vector), unknowns.free
        parts = get_backend("numpy").map(lambda block: block.fit(prior), blocks)
        value, gradient, information = (np.sum(own, axis=0) for own in zip(*parts, strict=True))
        pull = unknowns.precision @ (vector - unknowns.centre)
        return _Fit(
            value - pull @ (vector - unknowns.centre) / 2,
            gradient[free] - pull,
            information[np.ix_(free, free)] + unknowns.precision,
        )

    best, damping = fit(vector), 0.0
    for _ in range(_MOST_STEPS):
        if best.gradient @ np.linalg.solve(
            best.information, best.gradient
        ) < 2 * _ENOUGH_GAIN * len(blocks):
            break
        step = np.linalg.solve(best.information + damping * np.eye(len(vector)), best.gradient)
        step = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        if (trial := fit(vector + step)).value > best.value:
            best, vector, damping = trial, vector + step, damping / 4
        else:
            damping = max(4 * damping, np.abs(best.gradient).max() / 4, 1.0)
    return vector


def learn_prior(
    images: Images,
    scaler: Scaler,
    points: np.ndarray,
    roughness: np.ndarray,
    remembers: bool,
    gridded: bool,
) -> ImagePrior:
    """Unless it ``remembers``, the prior has no lasting field."""
    values, stated, days = images.values, images.stated, images.days
    blocks, differences = [], []
    for patch in choose_patches(np.isfinite(values), points):
        own, order = (
            scaler.standardise(values[patch].astype(float)),
            patch.date.argsort(kind="stable"),
        )
        doubts = np.zeros(len(own)) if stated is None else stated[patch].astype(float)
        blocks.append(_Block(patch, own, doubts, points, roughness, days))
        differences.append(np.diff(own[order])[np.diff(patch.date[order]) == 0])
    pooled = np.concatenate(differences)
    local = max(0.5 * float(np.mean(pooled**2)), LEAST_NOISE) if len(pooled) > 10 else 0.5
    unknowns = _Unknowns(first_guess(points, days, local, stated is not None, remembers, gridded))
    start = unknowns.centre
    if len(blocks) > 2 * _FIRST_PATCHES:
        start = _search(blocks[:_FIRST_PATCHES], unknowns, start)
    return unknowns.prior(_search(blocks, unknowns, start))
