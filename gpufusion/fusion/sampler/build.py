"""Host arrays to the device constants of the shared terms."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpufusion.backend import Backend
from gpufusion.fusion.sampler.model import Pattern, Shared, Window
from gpufusion.fusion.sampler.regression import FieldRegression

# The lake-wide series is drawn this many dates at a time, to keep its cost from growing cubically.
WINDOW = 128


class PatternSpec(NamedTuple):
    name: str
    coefficients: np.ndarray  # (m,)
    regressor: np.ndarray  # (n,), scaled so that its slope is standard normal a priori


def _pattern(
    backend: Backend, spec: PatternSpec, design: np.ndarray, count: np.ndarray, basis: np.ndarray
) -> Pattern:
    values = design @ spec.coefficients
    gram_coefficients = design.T @ (values[:, None] * count)
    return Pattern(
        name=spec.name,
        coefficients=backend.to_device(spec.coefficients),
        values=backend.to_device(values),
        norms=(float(spec.coefficients @ spec.coefficients), float(values @ values)),
        gram_coefficients=backend.to_device(gram_coefficients),
        information=backend.to_device(values**2 @ count),
        regression=FieldRegression(backend, [basis, spec.regressor[None]]),
    )


def _windows(backend: Backend, covariance: np.ndarray, length: int) -> tuple[Window, ...]:
    """Runs of at most ``length`` dates. With Q the prior's precision, run w given the rest is

    ``N(-Q_ww^-1 Q_w,rest lake_rest, Q_ww^-1)``.
    """
    precision, dates = np.linalg.inv(covariance), len(covariance)
    edges = np.linspace(0, dates, math.ceil(dates / length) + 1).astype(int).tolist()
    windows = []
    for first, last in pairwise(edges):
        part = slice(first, last)
        root = np.linalg.inv(np.linalg.cholesky(precision[part, part]))
        pull = -precision[:, part] @ root.T @ root
        pull[part] = 0.0
        windows.append(Window(part, backend.to_device(pull), FieldRegression(backend, [root])))
    return tuple(windows)


def _spans(matrix: np.ndarray) -> np.ndarray:
    """The start and the stop (rows, 2) of the columns that are not zero in each row."""
    used = matrix != 0
    stop = matrix.shape[1] - used[:, ::-1].argmax(axis=1)
    return np.column_stack([used.argmax(axis=1), stop * used.any(axis=1)]).astype(float)


def make_shared(
    backend: Backend,
    *,
    design: np.ndarray,
    response: np.ndarray,
    count: np.ndarray,
    within: float,
    basis: np.ndarray,
    patterns: Sequence[PatternSpec],
    lake_covariance: np.ndarray,
    window: int = WINDOW,
) -> Shared:
    """Precompute all that depends only on where and when the response was seen.

    ``design`` is (T, m), ``response`` and ``count`` (T, n), the intercept's ``basis`` (r, n) and
    ``lake_covariance`` (T, T). ``within`` is as in `Shared`.
    """
    spectrum = np.empty((len(count), len(basis)))
    rotation = np.empty((*spectrum.shape, len(basis)))
    for t, weight in enumerate(count):
        if t and np.array_equal(weight, count[t - 1]):
            spectrum[t], rotation[t] = spectrum[t - 1], rotation[t - 1]
        else:
            spectrum[t], rotation[t] = np.linalg.eigh((basis * weight) @ basis.T)
    time_spectrum, time_rotation = np.linalg.eigh(design.T @ design)
    put = backend.to_device
    return Shared(
        design=put(design),
        functions=put(_spans(design)),
        dates=put(_spans(design.T)),
        response=put(np.nan_to_num(response)[None]),
        count=put(count),
        counts=put(count.sum(axis=1)),
        within=put(np.array([float(within)])),
        rotation=put(rotation),
        spectrum=put(np.maximum(spectrum, 0.0)),
        ones=put(((count @ basis.T)[:, None] @ rotation)[:, 0]),
        time_rotation=put(time_rotation),
        time_spectrum=put(np.maximum(time_spectrum, 0.0)),
        time_axes=put((design @ time_rotation).T),
        patterns=tuple(_pattern(backend, spec, design, count, basis) for spec in patterns),
        windows=_windows(backend, lake_covariance, window),
    )
