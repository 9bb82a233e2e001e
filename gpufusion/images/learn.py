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
# The finest range, in the pixels' spacings.
_FINEST_RANGE = 1.5
# First guesses: at each of the lake's variances, and at its time scales over those of the dates.
_LAKE_VARIANCE, _LAKE_DAYS = 0.15, 1.5
# The step in a stretch, for the central difference of its metric.
_NUDGE = 1e-4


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


class _Factors(NamedTuple):
    """Of a patch's covariance K, over its P pixels, D dates and N values.

    ``K = 1 + sum of lake + sum over fields of space x time + diag(sum of noises)``.
    """

    rough: np.ndarray  # (P, P): log r(s) + log r(s')
    decay: np.ndarray  # (J, P, P): (r(s) r(s'))^power exp(-u)
    scales: np.ndarray  # (1 + J, P, P): each scale's covariance, for a variance of one
    space: np.ndarray  # (4, P, P): each field's sum of those
    time: np.ndarray  # (4, D, D): each field's correlation
    in_time: dict[int, np.ndarray]  # (N, N): ``time`` by value, for the fields with a variance
    lake: np.ndarray  # (4, D, D)
    noises: np.ndarray  # (2, N): the pixel's, and the stated


class _Misfit(NamedTuple):
    """What the derivatives need of the values y, summed as far as K's factors allow."""

    weights: np.ndarray  # (N,): w = K^-1 y
    surprise: np.ndarray  # (N, N): S = w w' - K^-1
    table: np.ndarray  # (P, D): w, and zero where there is no value
    field_surprise: np.ndarray  # (4, P, P): S x each field's ``time``, summed over dates
    field_table: np.ndarray  # (4, P, D): ``table @ time``
    scale_surprise: np.ndarray  # (1 + J, P, P): those two, summed over fields by their variances
    scale_table: np.ndarray  # (1 + J, P, D)


# For k unknowns, each of which changes K by its dK: <S, dK> (k,), and dK w (k, N).
_Derivatives = tuple[np.ndarray, np.ndarray]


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
        waves = harmonics(days[dates])
        self._season = waves @ waves.T
        self._pixel_members = np.eye(len(pixels))[:, self._pixel]
        self._date_members = np.eye(len(dates))[:, self._date]

    def _by_pixel(self, matrix: np.ndarray) -> np.ndarray:
        """(N, N) summed to (pixels, pixels)."""
        return self._pixel_members @ matrix @ self._pixel_members.T

    def _by_date(self, matrix: np.ndarray) -> np.ndarray:
        return self._date_members @ matrix @ self._date_members.T

    def fit(self, prior: ImagePrior) -> _Fit:
        """With w and S as in `_Misfit`, and dK_i the derivative of K by unknown i,

        value          = -(log det K + y'w) / 2
        gradient_i     = <S, dK_i> / 2
        information_ij = (dK_i w)' K^-1 (dK_j w) / 2
        """
        backend, factors = get_backend("numpy"), self._factors(prior)
        lower = backend.cholesky(self._covariance(factors)[None])
        log_root = np.log(lower[0].diagonal()).sum()
        inverse = backend.invert_factored(lower)[0]
        misfit = self._misfit(prior, factors, inverse)
        # In the order of `_Unknowns`.
        derivatives = (
            self._d_variances(prior, factors, misfit),
            self._d_noises(factors, misfit),
            self._d_lake(prior, factors, misfit),
            self._d_memory(prior, factors, misfit),
            self._d_stretches(prior, factors, misfit),
            self._d_powers(factors, misfit),
        )
        traces, moves = map(np.concatenate, zip(*derivatives, strict=True))
        value = -log_root - misfit.weights @ self._values / 2
        return _Fit(float(value), traces / 2, moves @ inverse @ moves.T / 2)

    def _factors(self, prior: ImagePrior) -> _Factors:
        lag, u = self._lag, prior.scaled(self._apart)
        rough = self._roughness[:, None] + self._roughness
        decay = fade(u - prior.powers[1:, None, None] * rough)
        pixel_scale = np.exp(2 * prior.powers[0] * self._roughness)
        scales = np.concatenate([np.diag(pixel_scale)[None], (1 + u) * decay])
        time = np.stack([np.ones(lag.shape), self._season, fade(lag / prior.memory), lag == 0])
        return _Factors(
            rough=rough,
            decay=decay,
            scales=scales,
            space=np.tensordot(prior.variances, scales, 1),
            time=time,
            in_time={k: _pairs(time[k], self._date) for k in np.flatnonzero(prior.totals).tolist()},
            lake=prior.lake_variances[:, None, None] * prior.lake_shapes(lag),
            noises=np.stack([prior.noise * pixel_scale[self._pixel], prior.stated * self._stated]),
        )

    def _covariance(self, factors: _Factors) -> np.ndarray:
        covariance = _pairs(1.0 + factors.lake.sum(axis=0), self._date)
        for field, in_time in factors.in_time.items():
            covariance += in_time * _pairs(factors.space[field], self._pixel)
        covariance.flat[:: len(covariance) + 1] += factors.noises.sum(axis=0) + LEAST_NOISE
        return covariance

    def _misfit(self, prior: ImagePrior, factors: _Factors, inverse: np.ndarray) -> _Misfit:
        weights = inverse @ self._values
        surprise = np.outer(weights, weights) - inverse
        table = np.zeros((len(self._roughness), len(self._lag)))
        table[self._pixel, self._date] = weights
        field_surprise = np.zeros(factors.space.shape)
        for field, in_time in factors.in_time.items():
            field_surprise[field] = self._by_pixel(surprise * in_time)
        field_table = table @ factors.time
        return _Misfit(
            weights=weights,
            surprise=surprise,
            table=table,
            field_surprise=field_surprise,
            field_table=field_table,
            scale_surprise=np.tensordot(prior.variances.T, field_surprise, 1),
            scale_table=np.tensordot(prior.variances.T, field_table, 1),
        )

    def _d_variances(self, prior: ImagePrior, factors: _Factors, misfit: _Misfit) -> _Derivatives:
        """By the log of a field's variance at a scale, dK is that variance x scale x time."""
        traces = np.tensordot(misfit.field_surprise, factors.scales, ((1, 2), (1, 2)))
        tables = factors.scales @ misfit.field_table[:, None]
        moves = self._at(prior.variances[:, :, None, None] * tables)
        return (prior.variances * traces).ravel(), moves

    def _d_noises(self, factors: _Factors, misfit: _Misfit) -> _Derivatives:
        """By the log of either noise, dK is that noise's diagonal."""
        return factors.noises @ misfit.surprise.diagonal(), factors.noises * misfit.weights

    def _d_lake(self, prior: ImagePrior, factors: _Factors, misfit: _Misfit) -> _Derivatives:
        """By the log of a lake's variance, dK is that part. By the logs of its time scales, it is

        drift   variance x u^2 exp(-u), for u = sqrt(3) lag / days
        spells  their part x lag / days
        """
        u_squared = 3 * (self._lag / prior.lake_days[0]) ** 2
        drift = u_squared * (prior.lake_variances[0] * fade(np.sqrt(u_squared)))
        spells = factors.lake[2] * self._lag / prior.lake_days[1]
        changes = np.concatenate([factors.lake, [drift, spells]])
        traces = np.tensordot(changes, self._by_date(misfit.surprise), 2)
        return traces, (changes @ misfit.table.sum(axis=0))[:, self._date]

    def _d_memory(self, prior: ImagePrior, factors: _Factors, misfit: _Misfit) -> _Derivatives:
        """By the log of the memory, dK is the lasting field's part x lag / memory."""
        space = factors.space[LASTING]
        change = factors.time[LASTING] * self._lag / prior.memory
        trace = np.vdot(self._by_date(misfit.surprise * _pairs(space, self._pixel)), change)
        return np.array([trace]), self._at(space @ misfit.table @ change)

    def _d_stretches(self, prior: ImagePrior, factors: _Factors, misfit: _Misfit) -> _Derivatives:
        """A stretch changes its scale's squared distances, and so its correlation:

        d (1 + u) exp(-u) / d distance^2 = -1.5 exp(-u) / range^2
        """
        nudges = [
            metrics(prior.stretches + h) - metrics(prior.stretches - h) for h in _NUDGE * np.eye(2)
        ]
        rates = np.stack(nudges, axis=1) / (2 * _NUDGE) * (-1.5 / prior.ranges**2)[:, None, None]
        changes = np.tensordot(rates, self._apart, 1) * factors.decay[:, None]
        traces = np.einsum("jkpq,jpq->jk", changes, misfit.scale_surprise[1:])
        return traces.ravel(), self._at(changes @ misfit.scale_table[1:, None])

    def _d_powers(self, factors: _Factors, misfit: _Misfit) -> _Derivatives:
        """By a power, dK is its scale's part x log(r(s) r(s')). The first is the noise's too."""
        changes = factors.scales * factors.rough
        traces = np.einsum("jpq,jpq->j", changes, misfit.scale_surprise)
        moves = self._at(changes @ misfit.scale_table)
        noise_change = 2 * self._roughness[self._pixel] * factors.noises[0]
        traces[0] += noise_change @ misfit.surprise.diagonal()
        moves[0] += noise_change * misfit.weights
        return traces, moves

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
    finest = min(_FINEST_RANGE * spacing(points[:, :2]) or extent, extent)
    count = int(np.clip(np.log(extent / finest) / np.log(_RANGE_STEP) + 1.5, 1, _MOST_RANGES))
    span = max(np.ptp(days), 4 * gap)
    shown = np.array(
        [len(days) > 1, np.ptp(days) > _SEASON_FROM, remembers and len(days) > 2, True]
    )
    variances = np.outer(shown, np.ones(count + 1)) * local / shown.sum() / (count + 1)
    noise, variances[DAILY, 0] = variances[DAILY, 0], 0.0
    # On a grid, a lasting part that no neighbour shares would mostly be the noise, misread.
    if gridded:
        variances[LASTING, 0] = 0.0
    # Halfway, in ratio, between the gaps and the span or two years.
    middle = float(np.sqrt(gap * min(span, 2 * YEAR)))
    return ImagePrior(
        ranges=np.geomspace(finest, extent, count),
        stretches=np.zeros((count, 2)),
        variances=variances,
        powers=np.full(count + 1, _POWER),
        memory=float(np.sqrt(gap * middle)),
        noise=noise,
        stated=noise if stated else 0.0,
        lake_variances=np.full(4, _LAKE_VARIANCE),
        lake_days=_LAKE_DAYS * np.array([middle, gap]),
    )


def _search(blocks: list[_Block], unknowns: _Unknowns, vector: np.ndarray) -> np.ndarray:
    def fit(vector: np.ndarray) -> _Fit:
        prior, free = unknowns.prior(vector), unknowns.free
        parts = get_backend("numpy").map(lambda block: block.fit(prior), blocks)
        value, gradient, information = (
            np.sum(by_block, axis=0) for by_block in zip(*parts, strict=True)
        )
        pull = unknowns.precision @ (vector - unknowns.centre)
        return _Fit(
            value - pull @ (vector - unknowns.centre) / 2,
            gradient[free] - pull,
            information[np.ix_(free, free)] + unknowns.precision,
        )

    best, damping = fit(vector), 0.0
    for _ in range(_MOST_STEPS):
        gain = best.gradient @ np.linalg.solve(best.information, best.gradient) / 2
        if gain < _ENOUGH_GAIN * len(blocks):
            break
        step = np.linalg.solve(best.information + damping * np.eye(len(vector)), best.gradient)
        step = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        trial = fit(vector + step)
        if trial.value > best.value:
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
        standard = scaler.standardise(values[patch].astype(float))
        order = patch.date.argsort(kind="stable")
        doubts = np.zeros(len(standard)) if stated is None else stated[patch].astype(float)
        blocks.append(_Block(patch, standard, doubts, points, roughness, days))
        differences.append(np.diff(standard[order])[np.diff(patch.date[order]) == 0])
    pooled = np.concatenate(differences)
    local = max(0.5 * float(np.mean(pooled**2)), LEAST_NOISE) if len(pooled) > 10 else 0.5
    unknowns = _Unknowns(first_guess(points, days, local, stated is not None, remembers, gridded))
    start = unknowns.centre
    if len(blocks) > 2 * _FIRST_PATCHES:
        start = _search(blocks[:_FIRST_PATCHES], unknowns, start)
    return unknowns.prior(_search(blocks, unknowns, start))
