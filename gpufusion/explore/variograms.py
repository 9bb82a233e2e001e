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

log = logging.getLogger(__name__)


class _Bins:
    """Pairs of places, sorted by direction and distance."""

    def __init__(
        self, points: np.ndarray, directions: np.ndarray | None, bins: int, max_km: float | None
    ) -> None:
        first, second = np.triu_indices(n := len(points), 1)
        east, north = (points[second] - points[first]).T
        distance, bearing = np.hypot(east, north), np.degrees(np.arctan2(east, north))
        # Beyond half the extent, pairs come from the edges alone. A few stations need them all.
        self.reach = max_km or distance.max() * (0.5 if n > 30 else 1.0001)
        ring, near = (bins * distance / self.reach).astype(int), distance < self.reach
        sectors = [near]
        if directions is not None:
            off = [np.abs((bearing - one + 90) % 180 - 90) for one in directions]
            sectors = [near & (angle <= min(90 / len(off), 22.5)) for angle in off]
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


def _fit_model(family: str, table: np.ndarray, reach: float) -> np.ndarray:
    """The nugget, partial sill and range, from rows of distance, semivariance and pairs.

    Least squares with Cressie's weights, which favour the short distances.
    """
    distance, found, pairs = table[:, table[1] > 0]
    if len(distance) < 3:
        return np.full(3, np.nan)
    fits, weight = [], np.sqrt(pairs) / found
    for span in np.geomspace(reach / 50, 4 * reach, 200):
        rise = 1 - correlation(family, range_factor(family) * distance / span)
        parts, misfit = nnls(np.column_stack([weight, weight * rise]), weight * found)
        fits.append((misfit, *parts, span))
    return np.array(min(fits)[1:])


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
    own, rng = read(source), np.random.default_rng(checks.whole("seed", seed, 0))
    rows = rng.permutation(len(own.xy))[: checks.whole("max_places", max_places, 3)]
    if len(np.unique(own.xy[rows], axis=0)) < 3:
        raise TooFewError(own.label, "a variogram needs at least 3 places", "Use a larger region.")
    if len(rows) < len(own.xy):
        log.info(
            "%s: the variogram takes a random %d of %d places.", own.label, len(rows), len(own.xy)
        )
    bearings = None if directions is None else np.atleast_1d(np.asarray(directions, dtype=float))
    pairing = _Bins(on_plane(own)[rows], bearings, bins, checks.positive("max_km", max_km))
    seen = own.seen[rows].astype(float)
    values = np.nan_to_num(own.values[rows] - np.nanmean(own.values, dtype=float))

    def pool(sums: np.ndarray) -> np.ndarray:
        return sums.sum(axis=0, keepdims=True) if pooled else sums

    with arithmetic():
        pairs = pool(pairing.total(pairing.members, seen, seen))
        distance = pool(pairing.total(pairing.lengths, seen, seen)) / pairs
        found = pool(pairing.squares(values, seen)) / pairs
        chance = [
            pool(pairing.squares(_shuffled(values, seen, rng), seen)) / pairs
            for _ in range(permutations)
        ]
    tables = np.stack([distance, found, pairs], axis=2).reshape(-1, 3, bins)
    fits = np.array([_fit_model(model, table, pairing.reach) for table in tables])
    nugget, sill, span = fits.T.reshape(3, *pairs.shape[:2], 1)
    fitted = nugget + sill * (1 - correlation(model, range_factor(model) * distance / span))
    curve, single = ("time", "direction", "bin"), ("time", "direction")
    envelope: dict[str, Quantity] = {
        name: (curve, np.quantile(chance, share, axis=0), f"{name} end of the envelope", "({})2")
        for name, share in (("lower", 0.025), ("upper", 0.975))
        if permutations
    }
    coords = {"time": [0]} if pooled else {}
    result = labelled(
        own, {**coords, "direction": [0] if bearings is None else bearings},
        semivariance=(curve, found, "semivariance", "({})2"),
        distance=(curve, distance, "distance", "km"),
        pairs=(curve, pairs.round().astype(int), "pairs of values", "1"),
        fitted=(curve, fitted, f"{model} model", "({})2"),
        nugget=(single, nugget[..., 0], "nugget", "({})2"),
        partial_sill=(single, sill[..., 0], "partial sill", "({})2"),
        range_km=(single, span[..., 0], "effective range", "km"),
        **envelope,
    )  # fmt: skip
    return result.squeeze([*coords, *(["direction"] if bearings is None else [])], drop=True)
