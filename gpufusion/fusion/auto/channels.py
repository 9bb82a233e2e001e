"""Several covariates as *channels*, each of which is taken apart as a lone covariate is.

Bands of one sensor are nearly collinear, and what they say of the water lies in their differences.
Smoothed one by one, those would be lost. So covariates that share their pixels and their gaps are
first turned into uncorrelated components. Any other covariate is a channel as it stands.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpufusion.fusion.terms import Grid
from gpufusion.io.storage import Stored
from gpufusion.prepare.components import Components
from gpufusion.prepare.gaps import on_days
from gpufusion.prepare.images import Images
from gpufusion.prepare.layer import Layer
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.spectra import Normal

# Two covariates share their gaps if this share of the values that either has are in both.
_SHARED = 0.8
# Of one sensor's components, the smoothest are kept.
MOST_CHANNELS = 12
# A covariate that only repeats others leaves a component with less than this of any one's variance.
_EMPTY = 1e-7


@dataclass(frozen=True, eq=False)
class Rotation(Stored):
    """From B covariates on the same pixels to P components, ``(values - mean) @ weights``.

    A band that is missing beside others is given its mean conditional on them.
    """

    layers: tuple[int, ...]  # which of the problem's covariates
    dates: tuple[np.ndarray, ...]  # the days of each
    mean: np.ndarray  # (B,)
    covariance: np.ndarray  # (B, B)
    weights: np.ndarray  # (B, P)

    @property
    def days(self) -> np.ndarray:
        return np.unique(np.concatenate(self.dates))

    def of(self, covariates: tuple[np.ndarray, ...]) -> np.ndarray:
        """The components (P, n, `days`), from every covariate's values at n places."""
        bands = _stacked([covariates[k] for k in self.layers], self.dates)
        components = np.full((self.weights.shape[1], *bands.shape[:2]), np.nan)
        if (seen := np.isfinite(bands).any(axis=2)).any():
            whole = Normal(self.mean, self.covariance).complete(bands[seen])
            components[:, seen] = ((whole - self.mean) @ self.weights).T
        return components


@dataclass(frozen=True, eq=False)
class Channel(Stored):
    """One of the problem's covariates, or else one of a ``rotation``'s components."""

    index: int = 0
    rotation: Rotation | None = None

    def on(self, grid: Grid) -> np.ndarray:
        """Its values (n, its days)."""
        if (rotation := self.rotation) is None:
            return grid.covariates[self.index]
        components = grid.once(rotation, lambda _: rotation.of(grid.covariates))
        return np.asarray(components[self.index])

    def pixels(self, grid: Grid) -> np.ndarray:
        """Each place's pixel in it (n,), or -1 where it has none."""
        return grid.pixels[self.index if self.rotation is None else self.rotation.layers[0]]

    def weights(self, count: int) -> np.ndarray:
        """How much of each of ``count`` covariates it holds."""
        weights = np.zeros(count)
        if self.rotation is None:
            weights[self.index] = 1.0
        else:
            weights[list(self.rotation.layers)] = self.rotation.weights[:, self.index]
        return weights

    def loadings(self, count: int) -> np.ndarray:
        """Each of ``count`` covariates' covariance with it, or one if it is that covariate."""
        if (rotation := self.rotation) is None:
            return self.weights(count)
        loadings = np.zeros(count)
        loadings[list(rotation.layers)] = rotation.covariance @ rotation.weights[:, self.index]
        return loadings


def _stacked(values: list[np.ndarray], dates: tuple[np.ndarray, ...]) -> np.ndarray:
    """(n, all their dates, B)."""
    days = np.unique(np.concatenate(dates))
    return np.stack([on_days(*series, days) for series in zip(values, dates, strict=True)], axis=2)


def _alike(first: Layer, second: Layer) -> bool:
    if not np.array_equal(first.points, second.points):  # type: ignore[arg-type]
        return False
    seen = np.isfinite(_stacked([first.values, second.values], (first.days, second.days)))
    return bool(seen.all(axis=2).sum() >= _SHARED * seen.any(axis=2).sum())


def _by_sensor(layers: Sequence[Layer]) -> list[list[int]]:
    """Their indices, in groups that share their pixels and their gaps."""
    groups: list[list[int]] = []
    for k, layer in enumerate(layers):
        for group in groups:
            if _alike(layers[group[0]], layer):
                group.append(k)
                break
        else:
            groups.append([k])
    return groups


def _fit_rotation(layers: Sequence[Layer], group: list[int], km: np.ndarray) -> Rotation:
    """Of one ``group`` of the layers, whose pixels lie at ``km``."""
    dates = tuple(layers[k].days for k in group)
    bands = _stacked([layers[k].values for k in group], dates)
    # Covariates need not share their units.
    centre, scale = np.nanmean(bands, axis=(0, 1)), np.nanstd(bands, axis=(0, 1))
    scale[scale == 0] = 1.0
    mean, loadings, variances, _ = Components.fit((bands - centre) / scale, km)
    covariance = (loadings.T * variances) @ loadings * np.outer(scale, scale)
    kept = np.flatnonzero(variances * (loadings**2).max(axis=1) > _EMPTY)[:MOST_CHANNELS]
    weights = np.linalg.inv(loadings)[:, kept] / scale[:, None]
    return Rotation(tuple(group), dates, centre + scale * mean, covariance, weights)


def make_channels(problem: Problem) -> list[tuple[Channel, Images]]:
    """Each with its images."""
    layers, channels = problem.layers, []
    for group in _by_sensor(layers):
        first = problem.images(group[0])
        if len(group) == 1:
            channels.append((Channel(group[0]), first))
            continue
        rotation = _fit_rotation(layers, group, first.km)
        stated = None
        if first.stated is not None:
            stated = np.nan_to_num(on_days(first.stated, first.days, rotation.days), nan=1.0)
        for k, values in enumerate(rotation.of(tuple(layer.values for layer in layers))):
            images = replace(first, values=values, days=rotation.days, stated=stated)
            channels.append((Channel(k, rotation), images))
    return channels
