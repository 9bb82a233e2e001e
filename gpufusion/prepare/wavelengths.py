"""The wavelengths that a user asks for, in nm."""

from collections.abc import Iterable

import numpy as np

from gpufusion._errors import InputError
from gpufusion._words import agreeing, counted

Wavelengths = str | float | Iterable[float]

_MOST = 100_000


def _parse(wanted: Wavelengths) -> np.ndarray:
    if not isinstance(wanted, str):
        return np.array(list(wanted) if isinstance(wanted, Iterable) else [wanted], dtype=float)
    if ":" not in wanted:
        return np.array([part for part in wanted.split(",") if part.strip()], dtype=float)
    start, stop, step = map(float, wanted.split(":"))
    if not (step > 0 and (stop - start) / step < _MOST):
        raise ValueError
    return start + step * np.arange(np.floor((stop - start) / step + 1e-9) + 1)


def read_wavelengths(wanted: Wavelengths) -> np.ndarray:
    """Sorted distinct wavelengths, from a list, a comma list or START:STOP:STEP."""
    try:
        wavelengths = np.unique(_parse(wanted).round(6))
        if not (len(wavelengths) and np.isfinite(wavelengths).all()):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read the wavelengths {wanted!r}. List them in nm, as in 443,560, or write "
            "START:STOP:STEP, as in 412:680:1."
        ) from None
    return wavelengths


def resolve_wavelengths(wanted: Wavelengths, span: tuple[float, float] | None) -> np.ndarray:
    """As `read_wavelengths`, but all must lie within ``span``."""
    if span is None:
        raise InputError(
            "Wavelengths were asked for, but the sources have no bands. Leave them out, or read "
            "the bands with a pattern such as --response-var 'Rw*'."
        )
    wavelengths = read_wavelengths(wanted)
    if len(outside := wavelengths[(wavelengths < span[0]) | (wavelengths > span[1])]):
        raise InputError(
            f"{counted(len(outside), 'wavelength[s]')}, first {outside[0]:g} nm, "
            f"{agreeing(len(outside), '[lies|lie]')} outside the range of the two sources' bands, "
            f"{span[0]:g} to {span[1]:g} nm. Choose wavelengths within it."
        )
    return wavelengths


def linear_weights(bands: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The (bands, wanted) map that interpolates linearly, and is level beyond the ends."""
    return np.stack([np.interp(wanted, bands, unit) for unit in np.eye(len(bands))])
