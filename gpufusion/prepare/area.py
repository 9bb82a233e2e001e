"""The ``area`` transform: each spectrum over its integral above its least value."""

import logging
from dataclasses import replace

import numpy as np

from gpufusion._errors import InputError, warn
from gpufusion.prepare.source import Source
from gpufusion.prepare.spectra import Normal
from gpufusion.prepare.wavelengths import linear_weights

log = logging.getLogger(__name__)

# A spectrum is flat if its area is below this share of the usual one. Dividing would be all noise.
_FLAT = 0.02


def _over_area(source: Source, low: float, high: float) -> Source:
    bands = source.wavelengths
    assert bands is not None
    nodes = np.unique(np.clip(bands, low, high))
    weights = linear_weights(bands, nodes)
    used, spectra = weights.any(axis=1), source.values[source.seen]
    # A missing band would shrink the area, so the lake's other spectra stand in for it there.
    curves = Normal.fit(spectra).complete(spectra) @ weights
    area = np.trapezoid(curves - curves.min(axis=1, keepdims=True), nodes)
    sparse = np.isfinite(spectra[:, used]).sum(axis=1) < max(used.sum() / 2, 2)
    ranges = np.nanmax(spectra, axis=1) - np.nanmin(spectra, axis=1)
    flat = ~sparse & (ranges <= 1e-9 * np.nanmax(np.abs(spectra), axis=1))
    if not (sparse | flat).all():
        flat |= ~sparse & (area <= _FLAT * np.median(area[~sparse & ~flat]))
    if (dropped := sparse | flat).any():
        counts = (
            f"{flat.sum()} are flat and {sparse.sum()} have fewer than half of the bands from "
            f"{low:g} to {high:g} nm"
        )
        if dropped.all():
            raise InputError(
                f"{source.label}: no spectrum has an area: {counts}. Use no transform."
            )
        warn(f"{source.label}: the area transform leaves out {dropped.sum()} spectra: {counts}.")
    values = np.full(source.values.shape, np.nan)
    values[source.seen] = spectra / np.where(dropped, np.nan, area)[:, None]
    attrs = {"name": f"{source.attrs['name']} over its area", "units": "nm-1"}
    return replace(source, values=values, attrs=attrs).without_empty_bands()


def area_transform(sources: list[Source], chosen: list[bool]) -> list[Source]:
    """Transform the ``chosen`` sources, integrating over the span that they share."""
    spans = []
    for source in (source for source, wanted in zip(sources, chosen, strict=True) if wanted):
        if source.wavelengths is None:
            raise InputError(
                f"{source.label}: the area transform needs spectra, and this has one band. Read "
                "its bands with a pattern such as 'Rw*', or use another transform."
            )
        spans.append(source.wavelengths[[0, -1]])
    if not spans:
        return sources
    low, high = max(span[0] for span in spans), min(span[1] for span in spans)
    if low >= high:
        raise InputError(
            f"{sources[0].label} and {sources[1].label}: their bands share no span of "
            "wavelengths, so their areas would not compare. Use another transform."
        )
    log.info("Dividing each spectrum by its area from %g to %g nm.", low, high)
    return [
        _over_area(source, low, high) if wanted else source
        for source, wanted in zip(sources, chosen, strict=True)
    ]
