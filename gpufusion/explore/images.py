"""Each date's values as a smooth surface."""

import logging

import numpy as np
import xarray as xr
from scipy.linalg import block_diag, null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from gpufusion.backend.memory import require_memory
from gpufusion.bases.knots import covering_knots
from gpufusion.bases.space import range_factor
from gpufusion.explore import penalised
from gpufusion.explore.curves import spread_out
from gpufusion.explore.labels import (
    Quantity,
    TooFewError,
    arithmetic,
    enough,
    labelled,
    on_plane,
    read,
)
from gpufusion.io.read import Data
from gpufusion.prepare import checks
from gpufusion.prepare.geometry import diameter, spacing
from gpufusion.prepare.source import Source

log = logging.getLogger(__name__)

FEWEST_PLACES = 6
# Correlated residuals need dense algebra, which takes this many of an image's values.
_MOST_CORRELATED = 800
_NUGGET_SHARES = (0.02, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.0)
# With little noise, GCV would spend every function, and those under cloud would swing wildly. So
# a surface's degrees of freedom are at most the plane's and this share of the rest.
_MOST_SPENT = 0.75


def thin_plate_basis(points: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The design (n, K) of a plane and radial functions, and their bending energy (K, K)."""

    def radial(places: np.ndarray) -> np.ndarray:
        squares = cdist(places, knots, "sqeuclidean")
        return 0.5 * xlogy(squares, squares) @ free

    free = null_space(np.column_stack([np.ones(len(knots)), knots]).T)
    # Scaled to unit energy, which keeps the normal equations well conditioned.
    values, vectors = np.linalg.eigh(free.T @ radial(knots))
    free = free @ (vectors / np.sqrt(values.clip(1e-12 * values[-1])))
    design = np.column_stack([np.ones(len(points)), points, radial(points)])
    return design, block_diag(np.zeros((3, 3)), np.eye(len(values)))


def _basis(source: Source, knots: int) -> tuple[np.ndarray, np.ndarray]:
    points, knots = on_plane(source), checks.whole("knots", knots, FEWEST_PLACES)
    if len(distinct := np.unique(points, axis=0)) < FEWEST_PLACES:
        cause = f"a surface needs {FEWEST_PLACES} places, and this has {len(distinct)}"
        raise TooFewError(source.label, cause, "Use a larger region.")
    size = 32 * len(points) * min(knots, len(distinct))
    require_memory(size, "A thin-plate spline", "Use fewer knots, or coarsen the images.")
    centre, length = points.mean(axis=0), diameter(points)
    return thin_plate_basis(
        (points - centre) / length, (covering_knots(distinct, knots) - centre) / length
    )


def fit_correlated(
    points: np.ndarray, design: np.ndarray, roughness: np.ndarray, values: np.ndarray
) -> tuple[penalised.Smooth, np.ndarray]:
    """One image by restricted maximum likelihood, over a grid of ranges, nuggets and penalties.

    Returns the surface, and the residuals' effective range, nugget and partial sill.
    """
    distance, unit = cdist(points, points), penalised.penalty_unit(design, roughness)
    free, best = len(values) - 3, np.inf
    for reach in np.geomspace(2 * spacing(points), distance.max(), 10):
        spectrum, vectors = np.linalg.eigh(np.exp(-range_factor("exponential") / reach * distance))
        x, y = vectors.T @ design, values @ vectors
        for share in _NUGGET_SHARES:
            sd = np.sqrt(share + (1 - share) * spectrum.clip(0))
            whitened = penalised.statistics(x / sd[:, None], (y / sd)[None])
            path = penalised.path(whitened, roughness, unit)
            variance = np.maximum(path.penalised_squares[0], 1e-300) / free
            deviance = free * np.log(variance) + path.log_determinant[0] + 2 * np.log(sd).sum()
            deviance -= (len(roughness) - 3) * np.log(path.penalty[0])
            k = deviance.argmin()
            if deviance[k] < best:
                best = deviance[k]
                surface = penalised.solve(whitened, roughness, path.penalty[:, k])
                residual = np.array([reach, share * variance[k], (1 - share) * variance[k]])
    return surface, residual


def _correlated_images(
    points: np.ndarray, design: np.ndarray, roughness: np.ndarray, images: np.ndarray
) -> tuple[penalised.Smooth, np.ndarray]:
    surfaces, residuals = [], []
    for image in images:
        rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(image)))
        if len(rows) > _MOST_CORRELATED:
            log.info("Fitting a random %d of an image's %d values.", _MOST_CORRELATED, len(rows))
        rows = rows[:_MOST_CORRELATED]
        surface, residual = fit_correlated(points[rows], design[rows], roughness, image[rows])
        surfaces.append(surface)
        residuals.append(residual)
    return penalised.Smooth(*map(np.concatenate, zip(*surfaces, strict=True))), np.array(residuals)


def _independent_images(
    design: np.ndarray, roughness: np.ndarray, images: np.ndarray
) -> penalised.Smooth:
    return penalised.fit(design, roughness, images, "each", 3 + _MOST_SPENT * (len(roughness) - 3))


def _centred(source: Source, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The images (T, n) less their means, and those means (T, 1)."""
    images = source.values.T[kept]
    level = np.nanmean(images, axis=1, keepdims=True, dtype=float)
    return images - level, level


def thin_plate(source: Data, *, knots: int = 100, residuals: str = "independent") -> xr.Dataset:
    """Smooth each image with a thin-plate regression spline.

    Args:
        source: Images, or one image selected with a list of one date.
        knots: At most this many, spread over the water.
        residuals: ``"independent"`` chooses each image's penalty by generalised cross-validation.
            ``"exponential"`` gives the residuals that covariance and a nugget, and chooses all by
            restricted maximum likelihood. It takes about a second an image, and uses a random 800
            of its values.

    Returns:
        ``smoothed`` and ``residual`` images, and each one's effective degrees of ``freedom``; for
        exponential residuals also ``range_km``, where their correlation falls to 0.05, ``nugget``
        and ``partial_sill``. An image with under six values is NaN.

    Example:
        >>> images = gf.simulate("lake").covariate[:3]
        >>> gf.explore.thin_plate(images, knots=30)["smoothed"].shape == images.shape
        True
    """
    checks.one_of("residuals", residuals, ("independent", "exponential"))
    series = read(source)
    more: dict[str, Quantity] = {}
    kept = enough(series, series.seen.sum(axis=0) >= FEWEST_PLACES, "images", "six values")
    with arithmetic():
        design, roughness = _basis(series, knots)
        images, level = _centred(series, kept)
        if residuals == "independent":
            surfaces = _independent_images(design, roughness, images)
        else:
            surfaces, fitted = _correlated_images(on_plane(series), design, roughness, images)
            reach, nugget, sill = spread_out(fitted, kept).T
            more["range_km"] = (("time",), reach, "effective range of the residuals", "km")
            more["nugget"] = (("time",), nugget, "variance of the independent residuals", "({})2")
            more["partial_sill"] = (
                ("time",),
                sill,
                "variance of the correlated residuals",
                "({})2",
            )
    smoothed = spread_out(surfaces.coefficients @ design.T + level, kept)
    freedom = spread_out(surfaces.freedom, kept)
    return labelled(
        series, {},
        smoothed=(("time", "pixel"), smoothed, f"smoothed {series.attrs['name']}", "{}"),
        residual=(("time", "pixel"), series.values.T - smoothed, "residual", "{}"),
        freedom=(("time",), freedom, "effective degrees of freedom", "1"),
        **more,
    )  # fmt: skip


def image_pca(
    source: Data, n_components: int = 4, *, knots: int = 100, min_coverage: float = 0.5
) -> xr.Dataset:
    """Functional principal components of the images' `thin_plate` surfaces.

    A surface is a guess where its image is cloudy, so images that show less than ``min_coverage``
    of the lake are left out. `gpufusion.MMFPCA` can use them all.

    Returns:
        The ``mean`` image; each component's ``eigenimage``, of unit sum of squares; its
        ``eigenvalue`` and ``explained_variance``; and each date's ``score``.

    Example:
        >>> images = gf.simulate("lake").covariate[:20]
        >>> gf.explore.image_pca(images, 2)["eigenimage"].dims
        ('component', 'lat', 'lon')
    """
    n_components = checks.whole("n_components", n_components, 1)
    series = read(source)
    share = checks.share("min_coverage", min_coverage)
    least = max(int(np.ceil(share * len(series.xy))), FEWEST_PLACES)
    kept = enough(
        series, series.seen.sum(axis=0) >= least, "images", f"{least} values (min_coverage)", 3
    )
    with arithmetic():
        design, roughness = _basis(series, knots)
        images, level = _centred(series, kept)
        surfaces = _independent_images(design, roughness, images).coefficients
        surfaces[:, :1] += level
        pca = penalised.components(surfaces, design.T @ design, n_components)
    pca = penalised.evaluated(pca, design)
    return labelled(
        series, {"component": np.arange(len(pca.shares)) + 1},
        mean=(("pixel",), pca.mean, f"mean {series.attrs['name']}", "{}"),
        eigenimage=(("component", "pixel"), pca.functions, "eigenimage", "1"),
        score=(("time", "component"), spread_out(pca.scores, kept), "score", "{}"),
        eigenvalue=(("component",), pca.variances, "variance of the scores", "({})2"),
        explained_variance=(("component",), pca.shares, "share of the variance", "1"),
    )  # fmt: skip
