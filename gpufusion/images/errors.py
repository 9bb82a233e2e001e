"""Joint draws of what a fill gets wrong, at a cost that does not grow with the pixels left out.

An exact draw would take a whole solve. But the variance of each error is known, and the images
settle broad scales before fine ones. So that variance is shared among the prior's own scales as a
Wiener filter would leave it, for whatever level of noise gives the right total. In the clear nearly
all goes to the pixel itself, deep in a cloud to scales up to the cloud's size, and on a day with no
image to all. The part that outlives its day is forgotten a little faster at each clear image.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from gpufusion.backend import Array, Backend
from gpufusion.backend.base import Normals
from gpufusion.bases.roots import Linear, SpaceRoot, markov_root, smooth_root
from gpufusion.bases.space import FARTHEST, correlation
from gpufusion.images.fit import ImageFit
from gpufusion.images.model import ImageModel
from gpufusion.images.prior import DAILY, LASTING, OFFSET, metrics

# Pixels that are enough to find how many others each scale reaches.
_CENTRES = 32
_NOISE_LEVELS, _RINGS = np.geomspace(1e-6, 1e8, 43), 30
# A cloud's errors are less even than noise would leave them. They are shared out as if this many
# times more were left, so that a region's interval errs on the wide side.
_MARGIN = 1.5
# Across a clear image, an error keeps at least exp(-this) of its correlation.
_MOST_FORGOTTEN = 1.5
_TINY = 1e-12
# The innermost ring holds this share of the waves that the broadest scale has.
_FIRST_RING = 0.1
# A lasting share below this is drawn as none.
_LEAST_LASTING = _TINY**0.25
# The lake's memory is sought over this many days.
_LONGEST_MEMORY = 10 * 366.0


def _areas(model: ImageModel) -> np.ndarray:
    """How many pixels move as one, at the pixel's own scale and then at each range: (1 + J,)."""
    points, ranges = model.points, model.prior.ranges
    centres = points[:: len(points) // _CENTRES + 1]
    sums = [
        [correlation("matern32", np.minimum(apart / reach, FARTHEST)).sum() for reach in ranges]
        for apart in (cdist(centre[None], points) for centre in centres)
    ]
    return np.append(1.0, np.mean(sums, axis=0))


def _sharing(variances: np.ndarray, areas: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From the part (...) of a field's variance that is left, to each scale's share (1 + J, ...).

    Noise of variance v turns a spectrum S into ``v S / (v + S)``. The shares are the mix of the
    scales' own spectra that is nearest to that, for the v that leaves the right part.
    """
    from scipy.optimize import nnls  # slow to import

    # Rings of wavenumber, each as the share of a pixel's waves that lie within it.
    edges = np.append(0.0, np.geomspace(_FIRST_RING / areas.max(), 1.0, _RINGS))
    widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    # The spectrum of a Matern 3/2 field on a plane.
    spectra = (1 + 2 / 3 * np.outer(middles, areas - 1)) ** -2.5
    spectra /= widths @ spectra
    power = spectra @ variances / variances.sum()
    parts, shares = [], []
    for noise in _NOISE_LEVELS:
        left = noise * power / (noise + power)
        parts.append(widths @ left)
        rows = np.vstack([spectra / left[:, None], np.full(len(areas), _RINGS / parts[-1])])
        sizes = np.linalg.norm(rows, axis=0)
        mix = nnls(rows / sizes, np.append(np.ones(_RINGS), _RINGS))[0] / sizes
        shares.append(mix / mix.sum())
    return lambda part: np.stack(
        [np.interp(_MARGIN * part, parts, of_scale) for of_scale in np.transpose(shares)]
    )


def _clock(
    fit: ImageFit, days: np.ndarray, lasting: float, daily: float, memory: float
) -> np.ndarray:
    """On which a lasting error's correlation is ``exp(-lag)``, as in a steady Kalman smoother."""
    clear = (fit.weights > 0).mean(axis=0)
    gap = (np.ptp(fit.days) + 1) / clear.sum()
    rate = np.sqrt(1 / memory**2 + 2 * lasting / (memory * (daily + _TINY) * gap))
    passed = np.append(0.0, np.cumsum(clear)) * min(gap * (rate - 1 / memory), _MOST_FORGOTTEN)
    either = (passed[np.searchsorted(fit.days, days, side)] for side in ("left", "right"))
    return np.asarray((days - days[0]) / memory + sum(either) / 2)


def _series(lasting: np.ndarray, slow: Linear, backend: Backend) -> Callable[[Normals, int], Array]:
    """What draws k series of unit variance, of which a share ``lasting`` (T,) is ``slow``."""
    days = len(lasting)
    kept, new = map(backend.to_device, np.sqrt([lasting, 1 - lasting]))
    if lasting.max() < _LEAST_LASTING:
        return lambda normals, k: normals((k, days))
    return lambda normals, k: kept * slow(normals((k, days))) + new * normals((k, days))


def lake_errors(fit: ImageFit, days: np.ndarray, backend: Backend) -> Callable[[Normals], Array]:
    """What draws the lake-wide error (1, T), scaled to a variance of one."""
    prior = fit.model.prior
    _, curve, _, anomaly = fit.lake(days)
    by_lag = prior.lake_curve(np.arange(_LONGEST_MEMORY))
    memory = max(float((by_lag < by_lag[0] / np.e).argmax()) or len(by_lag), 1.0)
    clock = _clock(fit, days, by_lag[0], prior.lake_variances[3], memory)
    lasting = curve / (curve + anomaly + _TINY) * ~np.isin(days, fit.days)
    series = _series(lasting, markov_root(clock, backend), backend)
    return lambda normals: series(normals, 1)


def _space_roots(model: ImageModel, pixels: np.ndarray, backend: Backend) -> list[SpaceRoot]:
    """Of the correlation among the ``pixels``, at the pixel's own scale and then at each range."""
    prior = model.prior
    roots = [SpaceRoot(len(pixels), np.empty((0, 0)), lambda weights: weights)]
    for (east, both, north, _), reach in zip(metrics(prior.stretches), prior.ranges, strict=True):
        points = model.points[pixels] / reach
        points[:, :2] = points[:, :2] @ np.linalg.cholesky([[east, both], [both, north]])
        roots.append(smooth_root("matern32", points, backend))
    return roots


class PixelErrors:
    """Of how some ``pixels`` (n,) lie above the lake. They are given the ``variance`` (n, T)."""

    def __init__(
        self, fit: ImageFit, pixels: np.ndarray, days: np.ndarray, variance: np.ndarray,
        backend: Backend,
    ) -> None:  # fmt: skip
        model, prior, areas = fit.model, fit.model.prior, _areas(fit.model)
        # With no lasting field, what outlives a day is the error in a seldom-seen pixel's offset.
        slow_variances = prior.variances[LASTING] + 1e-6 * prior.variances[OFFSET] + _TINY
        daily_variances, imaged = prior.variances[DAILY] + _TINY, np.isin(days, fit.days)
        share_slow = _sharing(slow_variances, areas)
        share_daily = _sharing(daily_variances, areas)
        share_both = _sharing(slow_variances + daily_variances, areas)
        lasts = (slow_variances / (slow_variances + daily_variances))[:, None, None]
        sizes: np.ndarray = np.empty(
            (len(areas), *variance.shape), backend.working_type(variance.size)
        )
        by_date = np.zeros((2, len(areas), len(days)))
        for rows in fit.runs(len(areas) * len(days), len(pixels)):
            whole = fit.pixel_parts(pixels[rows], days).variance + _TINY
            lasting, daily = (
                prior.at_pixels(model.roughness[pixels[rows]]).T[LASTING:, :, None] + _TINY
            )
            slow = np.maximum(whole - daily, 0.0)
            parts = np.stack(
                [
                    slow * share_slow(slow / lasting),
                    (whole - slow) * share_daily((whole - slow) / daily),
                ]
            )
            # An image shows the two fields' sum, and so settles the broad scales of both.
            both = whole[:, imaged] * share_both(whole[:, imaged] / (lasting + daily))
            parts[..., imaged] = np.stack([both * lasts, both * (1 - lasts)])
            parts *= variance[rows] / whole
            sizes[:, rows] = np.sqrt(np.maximum(parts[0] + parts[1], 0.0))
            by_date += parts.clip(0.0).sum(axis=2)
        clock = _clock(fit, days, prior.totals[LASTING], prior.totals[DAILY], prior.memory)
        slowly = markov_root(clock, backend)
        lasting_shares = by_date[0] / (by_date.sum(axis=0) + _TINY**2)
        self._series = [_series(share, slowly, backend) for share in lasting_shares]
        self._sizes = backend.to_device(sizes)
        self._spaces = _space_roots(model, pixels, backend)

    def draw(self, normals: Normals) -> Array:
        """(n, T)."""
        scales = zip(self._sizes, self._spaces, self._series, strict=True)
        return sum(
            size * space.apply(series(normals, space.size)) for size, space, series in scales
        )
