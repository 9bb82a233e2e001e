"""How differences within an image grow with distance."""

import logging
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.optimize import nnls

from gpufusion._choices import CORRELATIONS
from gpufusion.bases.space import correlation, range_factor
from gpufusion.explore.labels import Quantity, TooFewError, arithmetic, labelled, on_plane, read
from gpufusion.io.read import Data
from gpufusion.prepare import checks
from gpufusion.prepare.source import Source

log = logging.getLogger(__name__)

# Beyond half the extent, pairs come from the edges alone. But up to this many places need all
# their pairs, and so reach just past the extent.
_FEW_PLACES, _PAST_EXTENT = 30, 1.0001
# A direction takes the pairs within at most this many degrees.
_WIDEST_ANGLE = 22.5
# The quantiles of the shuffles that hold 95% of them.
_ENVELOPE = {"lower": 0.025, "upper": 0.975}


class _Bins:
    """Pairs of places, sorted by direction and distance."""

    def __init__(
        self, points: np.ndarray, directions: np.ndarray | None, bins: int, max_km: float | None
    ) -> None:
        n = len(points)
        first, second = np.triu_indices(n, 1)
        east, north = (points[second] - points[first]).T
        distance, bearing = np.hypot(east, north), np.degrees(np.arctan2(east, north))
        self.reach = max_km or distance.max() * (0.5 if n > _FEW_PLACES else _PAST_EXTENT)
        ring, near = (bins * distance / self.reach).astype(int), distance < self.reach
        sectors = [near]
        if directions is not None:
            off = [np.abs((bearing - one + 90) % 180 - 90) for one in directions]
            sectors = [near & (angle <= min(90 / len(off), _WIDEST_ANGLE)) for angle in off]
        self.shape = (len(sectors), bins)
        pair = np.concatenate([np.flatnonzero(sector) for sector in sectors])
        group = np.concatenate([k * bins + ring[sector] for k, sector in enumerate(sectors)])
        index, shape = (group * n + first[pair], second[pair]), (len(sectors) * bins * n, n)
        self.members = sparse.csr_array((np.ones(len(pair)), index), shape)
        self.lengths = sparse.csr_array((distance[pair], index), shape)

    def total(self, weights: sparse.csr_array, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The sum of ``weight x_i y_j`` in each bin, (T, directions, bins), for (n, T) each."""
        return np.einsum("dbnt,nt->tdb", (weights @ y).reshape(*self.shape, *y.shape), x)

    def squares(self, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The sum of half the squared differences. ``values`` are zero in the gaps."""
        halves = self.total(self.members, values**2, seen) + self.total(
            self.members, seen, values**2
        )
        return np.maximum(halves / 2 - self.total(self.members, values, values), 0.0)


def _shuffled(values: np.ndarray, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each image's values (n, T), dealt afresh to its own clear places."""
    places = np.argsort(-seen, axis=0, kind="stable")
    dealt = np.argsort(rng.random(seen.shape) - 2 * seen, axis=0)
    shuffled = np.empty_like(values)
    np.put_along_axis(shuffled, places, np.take_along_axis(values, dealt, axis=0), axis=0)
    return shuffled


def _rise(family: str, distance: np.ndarray, span: np.ndarray | float) -> np.ndarray:
    """From zero to one, in ``semivariance = nugget + partial sill x rise``."""
    return 1 - correlation(family, range_factor(family) * distance / span)


def _fit_model(family: str, table: np.ndarray, reach: float) -> np.ndarray:
    """The nugget, partial sill and range, from rows of distance, semivariance and pairs.

    Least squares with Cressie's weights, which favour the short distances.
    """
    distance, semivariance, pairs = table[:, table[1] > 0]
    if len(distance) < 3:
        return np.full(3, np.nan)
    fits, weight = [], np.sqrt(pairs) / semivariance
    for span in np.geomspace(reach / 50, 4 * reach, 200):
        rise = _rise(family, distance, span)
        parts, misfit = nnls(np.column_stack([weight, weight * rise]), weight * semivariance)
        fits.append((misfit, *parts, span))
    return np.array(min(fits)[1:])


def _some_places(source: Source, most: int, rng: np.random.Generator) -> np.ndarray:
    """The rows of at ``most`` so many, at random."""
    count = len(source.xy)
    rows = rng.permutation(count)[:most]
    if len(np.unique(source.xy[rows], axis=0)) < 3:
        raise TooFewError(
            source.label, "a variogram needs at least 3 places", "Use a larger region."
        )
    if len(rows) < count:
        log.info(
            "%s: the variogram takes a random %d of %d places.", source.label, len(rows), count
        )
    return rows


def variogram(
    source: Data,
    *,
    directions: Sequence[float] | None = None,
    bins: int = 12,
    max_km: float | None = None,
    pooled: bool = True,
    permutations: int = 99,
    model: str = "exponential",
    max_places: int = 600,
    seed: int = 0,
) -> xr.Dataset:
    """Half the mean squared difference between two values on one date, by their distance.

    Args:
        source: Images, stations or residuals.
        directions: Bearings in degrees from north, such as ``(0, 45, 90, 135)``. Each takes the
            pairs within 22.5 degrees, or less if there are over four. All pairs if unset.
        bins: Of equal width, up to ``max_km``.
        max_km: Half the lake's length if unset, or all of it for up to 30 places.
        pooled: Pool the dates, or else give each a variogram of its own.
        permutations: Shuffles of each image's values among its places. 0 gives no envelope.
        model: ``"exponential"``, ``"matern32"`` or ``"matern52"``.
        max_places: A larger source is sampled at random.
        seed: Fixes that sample and the shuffles.

    Returns:
        By ``bin``: the ``semivariance``, the mean ``distance`` in km, the number of ``pairs``,
        the ``fitted`` model, and ``lower`` and ``upper``, which hold 95% of the shuffles. Also the
        model's ``nugget``, ``partial_sill`` and ``range_km``, where correlation falls to 0.05.

    Example:
        >>> images = gf.simulate("lake").covariate[:5]
        >>> gf.explore.variogram(images, bins=8)["semivariance"].size
        8
    """
    checks.one_of("model", model, CORRELATIONS)
    bins = checks.whole("bins", bins, 1)
    permutations = checks.whole("permutations", permutations, 0)
    series = read(source)
    rng = np.random.default_rng(checks.whole("seed", seed, 0))
    rows = _some_places(series, checks.whole("max_places", max_places, 3), rng)
    bearings = None if directions is None else np.atleast_1d(np.asarray(directions, dtype=float))
    pairing = _Bins(on_plane(series)[rows], bearings, bins, checks.positive("max_km", max_km))
    seen = series.seen[rows].astype(float)
    values = np.nan_to_num(series.values[rows] - np.nanmean(series.values, dtype=float))

    def pool(sums: np.ndarray) -> np.ndarray:
        return sums.sum(axis=0, keepdims=True) if pooled else sums

    with arithmetic():
        pairs = pool(pairing.total(pairing.members, seen, seen))
        distance = pool(pairing.total(pairing.lengths, seen, seen)) / pairs
        semivariance = pool(pairing.squares(values, seen)) / pairs
        chance = [
            pool(pairing.squares(_shuffled(values, seen, rng), seen)) / pairs
            for _ in range(permutations)
        ]
    tables = np.stack([distance, semivariance, pairs], axis=2).reshape(-1, 3, bins)
    fits = np.array([_fit_model(model, table, pairing.reach) for table in tables])
    nugget, sill, span = fits.T.reshape(3, *pairs.shape[:2], 1)
    fitted = nugget + sill * _rise(model, distance, span)
    curve, single = ("time", "direction", "bin"), ("time", "direction")
    envelope: dict[str, Quantity] = {
        name: (curve, np.quantile(chance, share, axis=0), f"{name} end of the envelope", "({})2")
        for name, share in _ENVELOPE.items()
        if permutations
    }
    coords = {"time": [0]} if pooled else {}
    result = labelled(
        series, {**coords, "direction": [0] if bearings is None else bearings},
        semivariance=(curve, semivariance, "semivariance", "({})2"),
        distance=(curve, distance, "distance", "km"),
        pairs=(curve, pairs.round().astype(int), "pairs of values", "1"),
        fitted=(curve, fitted, f"{model} model", "({})2"),
        nugget=(single, nugget[..., 0], "nugget", "({})2"),
        partial_sill=(single, sill[..., 0], "partial sill", "({})2"),
        range_km=(single, span[..., 0], "effective range", "km"),
        **envelope,
    )  # fmt: skip
    return result.squeeze([*coords, *(["direction"] if bearings is None else [])], drop=True)
