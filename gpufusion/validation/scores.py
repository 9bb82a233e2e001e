"""Scores of predictions against held-out observations."""

import numpy as np
from scipy.special import ndtr

from gpufusion.output.maps import Z95


def score(observed: np.ndarray, mean: np.ndarray, sd: np.ndarray | None) -> dict[str, float]:
    """RMSPE, bias, 95% coverage, mean width and CRPS, of arrays (N,).

    Without ``sd`` the forecast is a point: it has no interval, and its CRPS is its absolute error.
    """
    error = mean - observed
    scores = {"rmspe": np.sqrt(np.mean(error**2)), "bias": error.mean()}
    if sd is None:
        scores |= {"coverage": np.nan, "width": np.nan, "crps": np.abs(error).mean()}
    else:
        z = error / sd
        crps = sd * (
            z * (2 * ndtr(z) - 1) + (np.sqrt(2) * np.exp(-0.5 * z**2) - 1) / np.sqrt(np.pi)
        )
        scores |= {
            "coverage": np.mean(np.abs(z) <= Z95),
            "width": 2 * Z95 * sd.mean(),
            "crps": crps.mean(),
        }
    return {name: float(value) for name, value in scores.items()}
