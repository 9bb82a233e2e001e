"""Match the response's locations to the covariate's pixels."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from gpufusion._choices import KM_PER_UNIT
from gpufusion._errors import InputError, warn
from gpufusion._words import agreeing, counted
from gpufusion.io.crs import crs_of, reproject, with_mapping
from gpufusion.io.dates import strays
from gpufusion.io.options import option
from gpufusion.prepare.dates import Dates, describe_span, resolve_dates
from gpufusion.prepare.geometry import Geometry, spacing
from gpufusion.prepare.layer import Layer
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.source import Source, group_means, own_geometry, pool_bounds
from gpufusion.prepare.wavelengths import Wavelengths, resolve_wavelengths

log = logging.getLogger(__name__)

# Places closer than this are one place, whatever rounding their files gave them.
SAME_PLACE_KM = 1e-3
# A response grid is averaged onto the covariate's if its cells are under this many pixels wide.
_REGRID_WIDTHS = 1.5
# A site lies within a pixel up to this many widths from its centre. A square's corner is at 0.71.
_WITHIN_WIDTHS = 0.75


def _common_geometry(
    response: Source, covariate: Source, xy_units: str | None
) -> tuple[Geometry, np.ndarray]:
    """The covariate's geometry, and the response's coordinates in it."""
    systems = crs_of(response.layout), crs_of(covariate.layout)
    xy, response_units = response.xy, response.declared_units
    if all(systems) and systems[0] != systems[1]:
        xy, response_units = reproject(xy, *systems), None
        log.info("Projected %s onto the coordinates of %s.", response.label, covariate.label)
    elif response.geographic != covariate.geographic:
        raise InputError(
            f"{response.label} and {covariate.label}: one has lon and lat, the other x and y. "
            f"Give both the same kind of coordinates, or name the projection with {option('crs')}."
        )
    geometry = own_geometry(covariate, xy_units or response_units)
    if covariate.geographic:
        return geometry, geometry.near(xy, covariate.xy)
    return geometry, xy * (
        KM_PER_UNIT[response_units or geometry.units] / KM_PER_UNIT[geometry.units]
    )


def _pixel_size_km(source: Source, geometry: Geometry, xy: np.ndarray) -> float:
    """A grid cell's longer side, or the usual distance between a table's locations."""
    if not source.gridded:
        return spacing(geometry.to_km(xy))
    crs = crs_of(source.layout)
    if (
        crs
        and xy is not source.xy
        and not np.allclose(np.ptp(xy, axis=0), np.ptp(source.xy, axis=0))
    ):
        # In another projection its rows and columns no longer lie along the axes.
        geometry = Geometry("degrees" if source.geographic else source.declared_units or "m")
        xy = source.xy
    steps = [np.median(np.diff(np.unique(a))) if np.ptp(a) else 0.0 for a in xy.T]
    corners = geometry.to_km(xy[len(xy) // 2] + np.vstack([np.zeros(2), np.diag(steps)]))
    return float(np.linalg.norm(corners[1:] - corners[0], axis=1).max())


def nearest_pixels(
    xy: np.ndarray, pixel_xy: np.ndarray, geometry: Geometry, limit: float, label: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's nearest pixel and the distance to it in km. Some must lie within ``limit``."""
    tree = KDTree(geometry.to_km(pixel_xy))
    distance, pixel = tree.query(geometry.to_km(xy))
    if distance.min() <= limit:
        return pixel, distance
    if tree.query(geometry.to_km(xy[:, ::-1]))[0].min() <= max(limit, distance.min() / 100):
        pair = "latitude and longitude" if geometry.units == "degrees" else "x and y"
        raise InputError(
            f"{label}: no overlap in space, but there is with the coordinates exchanged: {pair} "
            "look swapped in one of them. Exchange the two names."
        )
    raise InputError(
        f"{label}: no overlap in space. The closest pair of locations is {distance.min():.4g} km "
        f"apart, and the limit is {limit:.3g} km. Check the coordinates, or fit with a larger "
        "--max-distance-km."
    )


def _same_pixels(first: Source, other: Source) -> bool:
    return other.layout is first.layout or other.layout.identical(first.layout)


def _water(
    covariate: Source, others: Sequence[Source], geometry: Geometry, response_cells: np.ndarray
) -> np.ndarray | slice:
    """A grid's cells in its mask, or where it, another on that grid or the response has data."""
    if not covariate.gridded:
        return slice(None)
    alike = [covariate, *(other for other in others if _same_pixels(covariate, other))]
    water = np.any([source.seen.any(axis=1) for source in alike], axis=0) | covariate.masked_water
    if len(response_cells) and not water.all():
        tree = KDTree(geometry.to_km(response_cells))
        water |= tree.query(geometry.to_km(covariate.xy))[0] <= SAME_PLACE_KM
    if not water.all():
        land = counted((~water).sum(), "grid cell[s] never [has|have] a value, and [stays|stay]")
        log.info("%s empty as land.", land)
    return np.asarray(water)


def _shared_layer(other: Source) -> Layer:
    """A covariate on the first one's pixels."""
    return Layer.of(other.values, other.days, other.attrs, other.stated)


def _own_layer(
    other: Source, first: Source, geometry: Geometry, sites: np.ndarray, limit: float | None
) -> Layer:
    """A covariate on pixels of its own. ``sites`` (n, 2) are the response's."""
    units = None if first.geographic else geometry.units
    xy, seen = _common_geometry(other, first, units)[1], np.asarray(other.seen.any(axis=1))
    limit = limit or 2 * _pixel_size_km(other, geometry, xy) or 1.0
    both = f"the response and {other.label}"
    _, distance = nearest_pixels(sites, xy[seen], geometry, limit, both)
    mapped = KDTree(geometry.to_km(xy[seen])).query(geometry.to_km(first.xy))[0]
    if (distance > limit).any() or (mapped > limit).any():
        warn(
            f"{other.label}: it has no pixel within {limit:.3g} km of "
            f"{counted((distance > limit).sum(), 'site[s]')}, and of {(mapped > limit).sum()} of "
            f"the {len(mapped)} mapped places. Those rest on the other sources, and under --preset "
            "published their intervals are vast. Cut the maps with --bbox, or give the covariate "
            "that covers least first."
        )
    other, points = other.take(seen), geometry.to_km(xy[seen])
    return Layer.of(
        other.values,
        other.days,
        other.attrs,
        other.stated,
        points=points,
        reach_km=limit,
        xy=other.xy,
    )


def _over_a_year_outside(days: np.ndarray, span: tuple[int, int]) -> np.ndarray:
    return (days < span[0] - 365) | (days > span[1] + 365)


def _without_strays(response: Source, span: tuple[int, int]) -> Source:
    """Drop a few dates that lie years from all the others of both sources, as mistyped ones do.

    Kept, they would stretch the model's time axis over the empty years between.
    """
    apart = strays(response.days) & _over_a_year_outside(response.days, span)
    if not apart.any():
        return response
    warn(
        f"{response.label}: left out {counted(response.seen[:, apart].sum(), 'value[s]')} dated "
        "years from all the others and from the covariate, first "
        f"{np.datetime64(int(response.days[apart][0]), 'D')}. Correct the year."
    )
    return response.take(dates=~apart)


def _fitted_days(
    response: Source, covariates: Sequence[Source], covered: tuple[int, int], at: Dates | None
) -> tuple[np.ndarray, int, int]:
    """The days to predict on, and the fitted range. ``covered`` is the covariates' whole span."""
    sampled = response.span
    for covariate in covariates:
        span = covariate.span
        if sampled[0] > span[1] or span[0] > sampled[1]:
            raise InputError(
                f"No overlap in time: {response.label} covers {describe_span(*sampled)} and "
                f"{covariate.label} covers {describe_span(*span)}. Use sources that share a period."
            )
    far = _over_a_year_outside(response.days, covered)
    if alone := response.seen[:, far].sum():
        kept = "[It is|They are] kept, and the maps there rest on [it|them] alone. Leave [it|them]"
        warn(
            f"{response.label}: {counted(alone, 'value[s] [lies|lie]')} more than a year outside "
            f"the covariate's period, {describe_span(*covered)}. {agreeing(alone, kept)} out with "
            "--period."
        )
    days = np.unique(np.concatenate([source.days for source in (response, *covariates)]))
    start, stop = int(days[0]), int(days[-1])
    if at is not None:
        days = resolve_dates(at, start, stop)
        if outside := ((days < start) | (days > stop)).sum():
            warn(
                f"{counted(outside, 'prediction date[s] [lies|lie]')} beyond the data "
                f"({describe_span(start, stop)}). The fitted range is widened to hold "
                f"{agreeing(outside, '[it, and it is an|them, and they are] extrapolation[s]')}."
            )
    return days, min(start, int(days[0])), max(stop, int(days[-1]))


def _prefer_namesakes(
    pixel: np.ndarray, names: np.ndarray, covariate: Source, geometry: Geometry
) -> np.ndarray:
    """Among pixels at one place, give each station the one with its own name."""
    index = {name: k for k, name in enumerate(covariate.names) if name}
    namesake = np.array(
        [index.get(name, nearest) for name, nearest in zip(names, pixel, strict=True)]
    )
    gap = geometry.to_km(covariate.xy[namesake]) - geometry.to_km(covariate.xy[pixel])
    return np.where(np.linalg.norm(gap, axis=1) <= SAME_PLACE_KM, namesake, pixel)


def _prefer_seen(
    pixel: np.ndarray, xy: np.ndarray, covariate: Source, geometry: Geometry, limit: float
) -> np.ndarray:
    """A station in water that only a mask shows, as by a pier, takes a pixel with values nearby."""
    seen = covariate.seen.any(axis=1)
    if (unseen := covariate.masked_water & ~seen)[pixel].any():
        shown = np.flatnonzero(seen)
        distance, other = KDTree(geometry.to_km(covariate.xy[shown])).query(geometry.to_km(xy))
        return np.where(unseen[pixel] & (distance <= limit), shown[other], pixel)
    return pixel


def _stand_ins(
    site_km: np.ndarray, site_pixel: np.ndarray, pixel_km: np.ndarray, reach: float
) -> np.ndarray:
    """For each pixel, the nearest site that lies within it, or -1."""
    distance = np.linalg.norm(site_km - pixel_km[site_pixel], axis=1)
    order = np.argsort(distance, kind="stable")
    order = order[distance[order] <= reach]
    pixels, first = np.unique(site_pixel[order], return_index=True)
    pixel_site = np.full(len(pixel_km), -1)
    pixel_site[pixels] = order[first]
    # A duplicate of a pixel shares the site at their common place.
    gap, site = KDTree(site_km).query(pixel_km, distance_upper_bound=SAME_PLACE_KM)
    return np.where((pixel_site < 0) & np.isfinite(gap), site, pixel_site)


def _spectral_fields(
    response: Source, covariate: Source, wavelengths: Wavelengths | None
) -> dict[str, Any]:
    """What a `Problem` holds about bands."""
    response_bands, covariate_bands = response.wavelengths, covariate.wavelengths
    if (response_bands is None) != (covariate_bands is None):
        plain, spectral = (response, covariate) if response_bands is None else (covariate, response)
        raise InputError(
            f"{spectral.label} holds spectra, and {plain.label} one variable. Read bands from "
            f"both with a pattern such as 'Rw*' in {option('var')}, or keep one band with "
            f"{option('where')}."
        )
    span = None
    if response_bands is not None and covariate_bands is not None:
        span = (
            float(min(response_bands[0], covariate_bands[0])),
            float(max(response_bands[-1], covariate_bands[-1])),
        )
    return {
        "response_wavelengths": response_bands,
        "covariate_wavelengths": covariate_bands,
        "wavelengths": response_bands
        if wavelengths is None
        else resolve_wavelengths(wavelengths, span),
        "wavelength_span": span,
    }


def _within_limit(
    response: Source, names: np.ndarray, values: np.ndarray, distance: np.ndarray, limit: float
) -> np.ndarray:
    """Which of the response's locations are near enough to a pixel. The others are warned of."""
    near = distance <= limit
    if not near.all():
        listing = "" if response.gridded else f" ({', '.join(names[~near][:10])})"
        warn(
            f"{response.label}: left out {counted((~near).sum(), 'location[s]')}{listing} with "
            f"{counted(np.isfinite(values[~near]).sum(), 'value[s]')}, more than {limit:.3g} km "
            "from any covariate pixel. Raise --max-distance-km to keep them."
        )
    log.info(
        "Matched %s within %.3g km (the farthest is %.3g km off).",
        counted(near.sum(), "response location[s] to [a pixel|pixels]"),
        limit,
        distance[near].max(),
    )
    return near


def _pooled(values: np.ndarray, site: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By each row's ``site``: the mean, the count, and the sum of squares about that mean."""
    mean, count = group_means(values, site)
    mean_square, _ = group_means((values - mean[site]) ** 2, site)
    return mean, count, np.nan_to_num(mean_square) * count


def _check_seen_at_sites(problem: Problem, others: Sequence[Source]) -> None:
    """Refuse a further covariate that has no value at any site."""
    for other, at_sites in zip(others, problem.covariates_at(problem.sites)[1:], strict=True):
        if np.isnan(at_sites).all():
            raise InputError(
                f"{other.label}: {other.attrs['name']} has no value at any of the response's "
                "locations. Check its region and variable, or leave it out."
            )


def align(
    response: Source,
    covariate: Source,
    *others: Source,
    at: Dates | None = None,
    wavelengths: Wavelengths | None = None,
    max_distance_km: float | None = None,
    xy_units: str | None = None,
    imaged: bool = False,
) -> Problem:
    """Pair each response location with its nearest water pixel within ``max_distance_km``.

    The default limit is two pixel widths. Stations at one place are pooled into one site. A
    response grid that is no coarser than the covariate's is averaged onto it. Each of the
    ``others`` is a further covariate of one variable. If ``imaged``, distances follow the water.
    """
    spectral = _spectral_fields(response, covariate, wavelengths)
    spans = np.array([source.span for source in (covariate, *others)])
    span = int(spans.min()), int(spans.max())
    response = _without_strays(response, span)
    days, start, stop = _fitted_days(response, [covariate, *others], span, at)
    geometry, xy = _common_geometry(response, covariate, xy_units)
    pixel_size = _pixel_size_km(covariate, geometry, covariate.xy)
    cell_size = _pixel_size_km(response, geometry, xy) if response.gridded else 0.0
    limit = max_distance_km or max(2 * pixel_size, cell_size) or 1.0

    seen = response.seen.any(axis=1)
    xy = xy[seen]
    values = response.values[seen]
    names = response.names[seen]
    water = _water(covariate, others, geometry, xy if response.gridded else xy[:0])
    if imaged and covariate.gridded and not response.gridded:
        covariate.warn_of_empty_places()
    covariate = covariate.take(water)
    both = f"{response.label} and {covariate.label}"
    pixel, distance = nearest_pixels(xy, covariate.xy, geometry, limit, both)
    pixel = _prefer_seen(pixel, xy, covariate, geometry, limit) if not response.gridded else pixel
    near = _within_limit(response, names, values, distance, limit)
    xy = xy[near]
    values = values[near]
    names = names[near]
    pixel = _prefer_namesakes(pixel[near], names, covariate, geometry)

    regridded = response.gridded and covariate.gridded and cell_size < _REGRID_WIDTHS * pixel_size
    site_xy, first, site = np.unique(
        covariate.xy[pixel] if regridded else xy, axis=0, return_index=True, return_inverse=True
    )
    side = response.side
    if side is not None:
        values, side = pool_bounds(values, side[seen][near], site.ravel(), response.label)
    mean, count, scatter = _pooled(values, site.ravel())
    if len(site_xy) < len(xy):
        log.info("Pooled %d response locations into %s.", len(xy), counted(len(site_xy), "site[s]"))
    if regridded:
        count, scatter = np.minimum(count, 1.0), np.zeros_like(scatter)
    if np.nanmin(mean) == np.nanmax(mean):
        raise InputError(f"{response.label}: the matched values are constant. Add more data.")
    if np.isnan(covariate.values[pixel]).all():
        raise InputError(
            f"{both}: no overlap in space, as the covariate has no value at any of the response's "
            "locations. Check its region and variable."
        )

    layers = tuple(
        _shared_layer(other.take(water))
        if _same_pixels(covariate, other)
        else _own_layer(other, covariate, geometry, site_xy, max_distance_km)
        for other in others
    )
    observed = covariate.seen.any(axis=0)
    problem = Problem(
        response=mean,
        count=count,
        scatter=scatter,
        response_days=response.days,
        site_xy=site_xy,
        site_name=names[first],
        site_pixel=pixel[first],
        covariate=covariate.values[:, observed],
        covariate_days=covariate.days[observed],
        pixel_xy=covariate.xy,
        pixel_site=_stand_ins(
            geometry.to_km(site_xy),
            pixel[first],
            geometry.to_km(covariate.xy),
            _WITHIN_WIDTHS * pixel_size or limit,
        ),
        pixel_cell=covariate.cell,
        days=days,
        layout=with_mapping(covariate.layout),
        start=start,
        stop=stop,
        xy_units=geometry.units,
        max_distance_km=float(limit),
        response_gridded=response.gridded,
        response_attrs=response.attrs,
        covariate_attrs=covariate.attrs,
        side=side,
        others=layers,
        imaged=imaged,
        detours=covariate.detours(geometry) if imaged else None,
        covariate_stated=None if covariate.stated is None else covariate.stated[:, observed],
        **spectral,
    )
    _check_seen_at_sites(problem, others)
    return problem.without(np.zeros(mean.shape, dtype=bool))
