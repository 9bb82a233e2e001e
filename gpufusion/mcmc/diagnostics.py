"""R-hat, effective sample size and Geweke's test, and what to tell the user about them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

MAX_RHAT = 1.01
MIN_ESS = 400.0
# R-hat and ESS where a rough idea will do: for precisions, and for scores that average many values.
ROUGH_LIMITS = (1.05, 100.0)
# Some 200 quantities are tested at once, so the usual 1.96 would fail nearly every good run.
MAX_GEWEKE = 4.5

MONITORED = "monitored"


def geweke(draws: np.ndarray, inefficiency: np.ndarray) -> np.ndarray:
    """The z-score between the first tenth and the last half of ``draws`` (..., chain, draw).

    Chains are pooled. ``inefficiency`` (...) is the spectral density at zero over the variance,
    taken from the last half alone so that a drifting start cannot excuse itself.
    """
    length = draws.shape[-1]
    early, late = draws[..., : max(length // 10, 1)], draws[..., length // 2 :]
    sizes = (1 / early.shape[-1] + 1 / late.shape[-1]) / draws.shape[-2]
    variance = late.var(axis=(-2, -1), ddof=1) * inefficiency * sizes
    return (early.mean(axis=(-2, -1)) - late.mean(axis=(-2, -1))) / np.sqrt(variance)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Rank-normalise each quantity of (quantity, chain, draw).

    ArviZ does the same one quantity at a time, which would take a fifth of a small fit.
    """
    flat = draws.reshape(len(draws), -1)
    scores = np.empty(flat.shape)
    quantiles = ndtri((np.arange(flat.shape[1]) + 5 / 8) / (flat.shape[1] + 1 / 4))
    np.put_along_axis(scores, flat.argsort(axis=1), quantiles, axis=1)
    scores[np.ptp(flat, axis=1) == 0] = np.nan
    return scores.reshape(draws.shape)


def _halves(draws: np.ndarray) -> np.ndarray:
    """Each chain of (quantity, chain, draw) as two, so that a drift shows in R-hat."""
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _by_quantity(trace: Mapping[str, np.ndarray]) -> tuple[pd.Index, np.ndarray]:
    """The name of each scalar in ``trace``, and its draws: (quantity, chain, draw)."""
    names, series = [], []
    for name, values in trace.items():
        flat = np.moveaxis(np.atleast_3d(values), 2, 0)
        names += [name] if values.ndim == 2 else [f"{name}[{k}]" for k in range(len(flat))]
        series.append(flat)
    return pd.Index(names, name="quantity"), np.concatenate(series)


def summarise_independent(trace: Mapping[str, np.ndarray], nodes: float) -> pd.DataFrame:
    """`summarise`, for draws that are independent by construction, and so need no ESS estimate.

    The precisions are drawn from a few weighted nodes, and are worth no more than ``nodes``.
    """
    names, draws = _by_quantity(trace)
    halves = _halves(draws)
    half, count = halves.shape[-1], draws[0].size
    with np.errstate(divide="ignore", invalid="ignore"):
        between = halves.mean(axis=2).var(axis=1, ddof=1) / halves.var(axis=2, ddof=1).mean(axis=1)
        columns = {
            "mean": draws.mean(axis=(1, 2)),
            "sd": draws.std(axis=(1, 2), ddof=1),
            "rhat": np.sqrt((half - 1) / half + between),
            "ess": np.where(names.str.startswith(MONITORED), count, min(float(count), nodes)),
            "geweke_z": geweke(draws, np.ones(len(draws))),
        }
    return pd.DataFrame(columns, names)


def summarise(trace: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A row per scalar in ``trace``, whose arrays are (chain, draw) or (chain, draw, point)."""
    from arviz_stats.base import array_stats  # slow to import

    names, draws = _by_quantity(trace)
    halves, late = _halves(draws), draws[..., draws.shape[-1] // 2 :]
    bulk = _normal_scores(halves)
    tails = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):
        inefficiency = late[0].size / array_stats.ess(late, method="mean")
        columns = {
            "mean": draws.mean(axis=(1, 2)),
            "sd": draws.std(axis=(1, 2), ddof=1),
            "rhat": np.maximum(*(array_stats.rhat(z, method="identity") for z in (bulk, tails))),
            "ess": array_stats.ess(bulk, method="identity"),
            "geweke_z": geweke(draws, np.maximum(inefficiency, 1.0)),
        }
    return pd.DataFrame(columns, names)


def monitored_rows(table: pd.DataFrame) -> np.ndarray:
    return np.asarray(table.index.str.startswith(MONITORED))


def shortfalls(table: pd.DataFrame, rhat: float = MAX_RHAT, ess: float = MIN_ESS) -> list[str]:
    """Each limit that some row of a `summarise` table misses, in words. NaN misses them all."""
    worst_rhat, least_ess = table["rhat"].max(skipna=False), table["ess"].min(skipna=False)
    worst_z = table["geweke_z"].abs().max(skipna=False)
    checks = (
        (worst_rhat <= rhat, f"R-hat reaches {worst_rhat:.3f} (limit {rhat})"),
        (least_ess >= ess, f"ESS falls to {least_ess:.0f} (at least {ess:.0f} wanted)"),
        (worst_z <= MAX_GEWEKE, f"Geweke's |z| reaches {worst_z:.1f} (limit {MAX_GEWEKE})"),
    )
    return [] if table.empty else [message for passed, message in checks if not passed]


def warning_text(table: pd.DataFrame, warmup: int, draws: int) -> str | None:
    """What fell short and what to do, if anything did."""
    monitored = monitored_rows(table)
    remedy = (
        f"Run longer, such as with --warmup {4 * max(warmup, 250)} --draws {4 * max(draws, 250)}"
    )
    if problems := shortfalls(table[monitored]):
        return (
            f"The chains have not converged: for the fused values, {'; '.join(problems)}. "
            f"Do not rely on this result. {remedy}, or use fewer basis functions or knots."
        )
    if problems := shortfalls(table[~monitored], *ROUGH_LIMITS):
        return (
            f"The fused values have converged, but not every precision has: {'; '.join(problems)}."
            f" {remedy}, before quoting the precisions."
        )
    return None


def describe(table: pd.DataFrame) -> str:
    """One line on the monitored values and on the precisions."""
    monitored = monitored_rows(table)
    return "; ".join(
        f"{name}: R-hat <= {part['rhat'].max():.3f}, ESS >= {part['ess'].min():.0f} "
        f"(median {part['ess'].median():.0f}), Geweke |z| <= {part['geweke_z'].abs().max():.1f}"
        for name, part in (("fused values", table[monitored]), ("precisions", table[~monitored]))
        if not part.empty
    )
